"""Cross-checks against the R packages fdapace, refund, mgcv and dlnm.

Importing this starts no R, so the R package can use `service` from inside its own.
"""

from .checks.checking import CrossCheck, crosscheck, replay

__all__ = ["CrossCheck", "crosscheck", "replay"]
