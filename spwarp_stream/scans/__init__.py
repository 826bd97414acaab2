"""Passes and scrolls: something slides through a frame that stands still."""
