"""The k best labelings."""
