"""Text files that are mostly numbers."""
