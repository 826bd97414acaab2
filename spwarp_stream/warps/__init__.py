"""Decides where each keyframe's pixels go on the canvas.

In: the cameras and links of one scene, from ``mapping``.
Out: one ``Grid`` of vertices per keyframe, in canvas pixels, for ``render`` to sample.

``placement`` chooses the projection and puts each keyframe on it. ``fit`` then corrects parallax and
enlargement with the warp that was asked for: APAP, the quasi-homography, or the mesh. "The paper" is
Liao and Li, Single-Perspective Warps in Natural Image Stitching.
"""
