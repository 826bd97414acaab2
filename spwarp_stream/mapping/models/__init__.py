"""The families of cameras that the adjustment fits."""
