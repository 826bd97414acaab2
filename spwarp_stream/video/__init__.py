"""Makes wide video: a clip played on its panorama (``play``), or the cameras of a rig side by side (``rig``).

In: sources, and a layout or the options to make one. Out: an image for each moment, with its time.

All decisions are taken at the nodes of a coarse ``Lattice`` over the picture: where each frame is read, the colour
that is added to it, and its opacity. ``painting`` interpolates those, so a full-size pixel costs only a lookup.
Colours are in grey levels, 0..255, whatever the depth of the frames. A still picture imports nothing from here.
"""
