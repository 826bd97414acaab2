"""A clip played on its panorama."""
