"""Shipped example data; each folder holds its licence."""
