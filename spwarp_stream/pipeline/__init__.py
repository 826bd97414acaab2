"""The stages: ``ingest``, then on a ``snapshot`` the ``choice`` of motion, its reconstruction and ``composition``.

In: a source and options, or a layout. Out: a picture with the layout that made it.
"""
