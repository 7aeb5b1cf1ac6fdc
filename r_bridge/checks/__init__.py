"""The cross-checks: fdalag beside fdapace, refund and mgcv, which rpy2 runs."""
