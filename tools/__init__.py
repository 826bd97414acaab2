"""Scripts for developing the library. Run them from the project's root, as ``python -m tools.NAME``."""
