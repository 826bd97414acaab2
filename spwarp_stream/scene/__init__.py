"""The types that the stages share: records, the archive of pixels, the trajectory, and the layout with its file."""
