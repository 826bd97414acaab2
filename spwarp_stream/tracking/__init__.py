"""Frame to frame. In: prepared frames, in order. Out: keyframes for the map, and the other frames' poses."""
