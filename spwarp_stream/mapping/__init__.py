"""The map. In: described keyframes. Out: the links between them, and cameras adjusted to explain those links."""
