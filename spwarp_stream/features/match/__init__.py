"""Matching two images: by descriptors, by spots, by correlation, or near a known motion."""
