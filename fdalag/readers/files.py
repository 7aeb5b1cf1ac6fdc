"""Telling files apart by their content, and reading spreadsheets and R data."""

from __future__ import annotations

import glob
import gzip
import io
import os
import re
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from fdalag.dataset import names
from fdalag.dataset.limits import MAX_SHEET_CELLS, MAX_TABLE_BYTES
from fdalag.errors import DataError
from fdalag.readers import vocabulary
from fdalag.readers.options import Options, Source
from fdalag.readers.subjects import label_text
from fdalag.readers.tables.delimited import read_delimited
from fdalag.readers.tables.header import ROWS_SEARCHED, Table, clean_names, find_header

T = TypeVar("T")
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_R_DATA = re.compile(rb"RD[XAB][23]\n|[XB]\n\x00|A\n[23]\n|BZh\d1AY|\xfd7zXZ")


def expand(path: str | os.PathLike[str]) -> list[Path]:
    """The file of this name, or else the files that it matches as a pattern."""
    text = os.path.expanduser(os.fspath(path))
    found = [text] if os.path.exists(text) else sorted(glob.glob(text))
    if not found:
        raise DataError(f"{text[:300]!r}: no such file.")
    return [Path(each) for each in found]


def holds_arrays(path: Path) -> bool:
    """Whether this is NetCDF or Zarr, and not a table."""
    if path.is_dir():
        return True
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(4)
    return start in (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


def read_table(path: Path, source: Source, options: Options) -> Table:
    raw = _read_bytes(path, source)
    suffix = path.suffix.lower()
    if not raw:
        raise source.error("The file is empty.")
    if raw.startswith(_WORKBOOKS):
        return _read_workbook(raw, source, options)
    if _R_DATA.match(raw):
        return _read_r(raw, source, options)
    if suffix in (".nc", ".nc4", ".xlsx", ".rds", ".rda", ".rdata"):
        raise source.error(f"The content is not that of a {suffix} file, or it is cut short.")
    return read_delimited(raw, source, options)


def table_of(frame: pd.DataFrame | pd.Series, wide: bool = False) -> Table:
    """A DataFrame as a table; an index that is named or holds dates or text becomes a column."""
    frame = frame.to_frame() if isinstance(frame, pd.Series) else frame
    labelled = frame.index.dtype.kind in "MmOf" or any(frame.index.names)
    if wide and all(dtype.kind in "fi" for dtype in frame.dtypes):  # then any index may be meant
        keys = (*vocabulary.SUBJECT, *vocabulary.TIME, *vocabulary.WEAK_TIME)
        labelled = labelled or not vocabulary.find(frame.columns, keys)
    if labelled and not set(frame.index.names) <= set(frame.columns):
        titles = [name or "" for name in frame.index.names]
        frame = frame.reset_index(names=titles, allow_duplicates=True)
    elif labelled:
        frame = frame.reset_index(drop=True)
    columns = clean_names([label_text(name) for name in frame.columns])
    return Table(frame.set_axis(columns, axis=1))


def _read_bytes(path: Path, source: Source) -> bytes:
    too_large = source.error(f"A table may have {MAX_TABLE_BYTES:,} bytes at most. Use NetCDF.")
    if path.stat().st_size > MAX_TABLE_BYTES:
        raise too_large
    raw = path.read_bytes()
    if not raw.startswith(b"\x1f\x8b"):
        return raw
    try:
        with gzip.open(io.BytesIO(raw)) as file:  # measure first, so that a bomb takes no memory
            if file.seek(MAX_TABLE_BYTES + 1) > MAX_TABLE_BYTES:
                raise too_large
        return gzip.decompress(raw)
    except (OSError, EOFError, zlib.error):
        raise source.error("The compressed file is damaged or cut short.") from None


def _choose(parts: dict[str, T], kind: str, source: Source, options: Options) -> T:
    name = names.match(options.sheet, parts) if options.sheet else None
    if name is None and len(parts) == 1 and (not options.sheet or kind != "sheet"):
        (name,) = parts
    if not parts:
        raise source.error(f"It has no {kind} with a header and at least two columns.")
    if name is None:
        raise source.error(f"Choose a {kind} with sheet=. There are {names.listing(parts)}.")
    return parts[name]


def _read_workbook(raw: bytes, source: Source, options: Options) -> Table:
    import python_calamine

    try:
        if raw.startswith(b"PK"):
            _check_extent(raw, source)
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
        sheets = {
            name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            for name in book.sheet_names
        }
    except (python_calamine.CalamineError, zipfile.BadZipFile, zlib.error, EOFError):
        raise source.error("This is not a workbook, or it is damaged or cut short.") from None
    tables = {}
    for name, rows in sheets.items():
        texts = [[label_text(cell) for cell in row] for row in rows[:ROWS_SEARCHED]]
        if (header := find_header(texts, options)) is not None:
            tables[name] = (name, header, rows)
    if not options.sheet:
        tables = {name: found for name, found in tables.items() if found[1].known} or tables
    name, header, rows = _choose(tables, "sheet", source, options)
    if len(sheets) > 1:
        source.note(f"Sheet {name!r} was read.")
    columns = clean_names(header.cells)
    frame = pd.DataFrame(rows[header.first_data_row :], columns=columns, dtype=object)
    frame.index += header.first_data_row + 1
    return Table(frame, True, dict(zip(columns, header.units, strict=False)))


def _check_extent(raw: bytes, source: Source) -> None:
    """A sheet is loaded as a full rectangle, so one far-off cell can ask for all memory."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_TABLE_BYTES:
            raise source.error(f"A table may have {MAX_TABLE_BYTES:,} bytes at most.")
        for member in archive.namelist():
            if not member.startswith("xl/worksheets/"):
                continue
            cells = re.findall(rb'<c r="([A-Z]{1,3})(\d+)"[^>/]*>', archive.read(member))
            letters = max({c for c, _ in cells}, key=lambda c: (len(c), c), default=b"")
            width = sum((letter - 64) * 26**place for place, letter in enumerate(letters[::-1]))
            if cells and width * int(cells[-1][1]) > MAX_SHEET_CELLS:
                raise source.error(
                    f"A sheet reaches to {letters.decode()}{int(cells[-1][1])}; the limit is "
                    f"{MAX_SHEET_CELLS:,} cells. Delete stray cells outside the table."
                )


def _read_r(raw: bytes, source: Source, options: Options) -> Table:
    import rdata

    classes: dict[Any, Any] = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": lambda days, _: _r_dates(days, 86400.0),
        "POSIXct": lambda seconds, attrs: _r_instants(seconds, attrs, source),
    }
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about classes, such as tibbles, that add nothing
            parsed = rdata.parser.parse_data(raw)
            content = rdata.conversion.convert(parsed, classes, default_encoding="utf-8")
    except Exception:  # the parser has no error type of its own
        raise source.error(
            "This R file is damaged, or holds more than plain columns, such as a matrix from "
            "scale(). Save a plain data frame, or a CSV file."
        ) from None
    objects = content if isinstance(content, dict) else {"": content}
    frames = {}
    for name, value in objects.items():
        if isinstance(value, xr.DataArray) and value.ndim == 2:
            value = value.to_pandas().rename_axis(index=None, columns=None)
        if isinstance(value, pd.DataFrame):
            frames[str(name)] = value
    return table_of(_choose(frames, "data frame", source, options))


def _r_dates(amounts: Any, seconds: float) -> np.ndarray:
    ticks = np.round(np.ma.filled(np.ma.asarray(amounts, float), np.nan) * seconds * 1e6)
    return ticks.astype("datetime64[us]")


def _r_instants(seconds: Any, attrs: dict[str, Any], source: Source) -> np.ndarray:
    if str(np.ravel(attrs.get("tzone", ""))[0]) not in ("UTC", "GMT"):
        source.note("Times with a zone were converted to UTC.")
    return _r_dates(seconds, 1.0)
