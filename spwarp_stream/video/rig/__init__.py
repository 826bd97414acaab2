"""Cameras that are fixed to each other, joined into one wide video."""
