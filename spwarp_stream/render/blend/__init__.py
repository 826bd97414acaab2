"""Mixing frames across their seams."""
