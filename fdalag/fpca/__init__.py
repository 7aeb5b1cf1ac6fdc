"""Functional principal components and local-linear smoothers, with labels."""
