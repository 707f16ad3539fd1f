"""The components that are fitted to a history."""
