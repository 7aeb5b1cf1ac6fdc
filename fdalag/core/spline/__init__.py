"""The penalised spline estimator on lag moments, with its search and inference."""
