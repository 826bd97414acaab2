"""The frame, and operations on one image at a time.

In: arrays of pixels, or a video's YUV planes. Out: RGB pixels, smaller copies, and blurred grey pyramids in 0..255.
``Frame`` is the form in which every source reaches the layers above.
"""
