"""Uncertainty: independent units, cross-validation, draws, bands and tests."""
