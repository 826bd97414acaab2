"""Reading videos, photos and arrays, and writing pictures.

In: what the user names or passes. Out: a ``Source``, which yields checked, upright frames one by one.
The other way, ``write_picture`` takes pixels and metadata, and writes a file whole or not at all.
``ArrayStore`` holds arrays in between, on disk once they outgrow memory.
"""
