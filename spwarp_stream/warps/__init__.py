"""The warps of the paper. Each ends as one grid of vertices per keyframe."""
