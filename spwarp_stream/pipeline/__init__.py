"""The stages in order. In: a source and options, or a layout. Out: a picture with the layout that made it."""
