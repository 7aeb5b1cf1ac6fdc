"""Kernel smoothers and functional principal components."""
