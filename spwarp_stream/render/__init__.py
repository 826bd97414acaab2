"""Makes the panorama's pixels.

In: ``PlacedFrames``, which holds each keyframe's image and the grid that maps it onto the canvas.
Out: a ``Composite``, which holds the image, its mask, the crop and the seams. A ``Compositor`` does the work.

Exposure, seams, blend weights and the crop are found on a coarse canvas. The full-size image is then
sampled strip by strip. Colours are in grey levels, 0..255, whatever the depth of the frames.
"""
