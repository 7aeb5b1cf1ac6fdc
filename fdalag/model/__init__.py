"""Labelled fits, their results and the model file."""
