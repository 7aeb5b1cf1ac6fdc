"""The limits on size, checked before memory is asked for."""

from fdalag.errors import DataError

MAX_VALUES = 1_000_000_000
MAX_TABLE_BYTES = 2_000_000_000
MAX_SHEET_CELLS = 50_000_000


def check_size(values: float, what: str, remedy: str) -> None:
    if values > MAX_VALUES:
        raise DataError(
            f"{what} would hold {int(values):,} values in memory; the limit is {MAX_VALUES:,}. "
            f"{remedy}"
        )
