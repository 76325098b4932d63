"""Links that follow regions and plans."""
