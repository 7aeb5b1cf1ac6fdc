"""Lag functional linear models: over which stretch of the past does X act on Y?"""

from fdalag.errors import FdalagError, FdalagWarning

__version__ = "0.1.0"

__all__ = [
    "FdalagError",
    "FdalagWarning",
]
