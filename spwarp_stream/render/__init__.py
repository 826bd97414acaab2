"""Makes the panorama's pixels.

In: ``PlacedFrames``, which holds each keyframe's image and the grid that maps it onto the canvas.
Out: a ``Composite``, which holds the image, its mask, the crop and the seams.

Exposure, seams and the crop are found on a coarse canvas, as a ``Draft`` that can be inspected. The full-size image
is then sampled strip by strip. Colours are in grey levels, 0..255, whatever the depth of the frames.
"""
