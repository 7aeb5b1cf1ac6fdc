"""Grids, and sites on them."""
