"""Scanners and grids, in NumPy only."""
