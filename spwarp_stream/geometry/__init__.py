"""Homographies, cameras, projection surfaces and the vertex grid. Nothing here sees a pixel's value.

In: matched points and lines, and frames' sizes. Out: maps of points, which are a homography between two frames, a
``Camera`` from a frame to rays, a ``Surface`` from rays to the canvas, and a ``Grid`` from a frame to the canvas.
Transforms are named ``a_from_b``. Thresholds are in mil, thousandths of a frame's diagonal.
"""
