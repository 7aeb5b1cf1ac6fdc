"""The spline estimator: a mixed model of terms, fitted from cross-products."""
