"""Making the frames agree in light, within the range of one image."""
