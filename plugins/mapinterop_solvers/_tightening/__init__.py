"""Tightening the relaxation: clusters on frustrated cycles, added to the dual while it runs."""
