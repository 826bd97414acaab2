"""From grids and pixels to a picture: exposure, seams, blending and crop."""
