"""The orders in which factors and nodes are updated, and how threads share them."""
