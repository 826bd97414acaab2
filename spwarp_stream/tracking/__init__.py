"""From frame to frame.

In: prepared frames, in order. Out: a ``FrameRecord`` for each from ``frame_meter``, and from ``selection`` the
keyframes for the map and the other frames' poses.
"""
