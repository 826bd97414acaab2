"""Reading videos, stills and arrays, and writing pictures."""
