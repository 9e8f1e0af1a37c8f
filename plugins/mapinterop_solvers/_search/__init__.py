"""Local search for labelings."""
