"""Keyframes, the links between them, and the cameras that explain the links."""
