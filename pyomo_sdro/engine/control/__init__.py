"""What a run is told, what it has found, and how it ends."""
