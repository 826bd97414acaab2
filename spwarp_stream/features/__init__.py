"""Keypoints, corners, line segments, and matching them."""
