"""Travel past near things, as narrow pieces of many frames."""
