"""What a driver is, which ones there are, and running one to its end."""
