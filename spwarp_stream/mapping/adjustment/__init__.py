"""The line-aware bundle adjustment, for any camera model."""
