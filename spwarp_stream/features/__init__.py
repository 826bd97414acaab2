"""Keypoints, corners and line segments, and matching them between two frames.

In: a ``Frame``. ``PreparedFrame`` makes its small grey pyramid for tracking and, for a keyframe, its ``Features``.
Out: for two frames' features, a ``TwoViewGeometry``, which holds matched points and lines and their homography.
``PlaceIndex`` proposes which earlier frames to try. Positions are in each frame's own pixels.
"""
