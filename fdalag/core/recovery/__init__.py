"""Whole curves from a predictor's observations, for the spline estimator."""
