"""Looking at a picture before it is painted: where it shows what no frame does, and how much that shows."""
