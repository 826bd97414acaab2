"""What each frame shows that is not the scene: overlays, borders and subjects."""
