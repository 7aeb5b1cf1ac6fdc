"""Spreadsheets, read with python-calamine."""

from __future__ import annotations

import io
import re
import zipfile
import zlib

import pandas as pd

from fdalag.dataset.limits import MAX_SHEET_CELLS, MAX_TABLE_BYTES
from fdalag.readers.options import Options, Source
from fdalag.readers.subjects import label_text
from fdalag.readers.tables.formats.frames import choose
from fdalag.readers.tables.formats.header import (
    ROWS_SEARCHED,
    describe_header,
    find_header,
    units_by_name,
)
from fdalag.readers.tables.table import Table, clean_names


def read_workbook(raw: bytes, source: Source, options: Options) -> Table:
    """The sheet that was asked for, or else the only one that holds a table."""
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
        margin = min((_margin(row) for row in rows if _margin(row) < len(row)), default=0)
        rows = [row[margin:] for row in rows]
        texts = [[label_text(cell) for cell in row] for row in rows[:ROWS_SEARCHED]]
        if (header := find_header(texts, options)) is not None:
            tables[name] = (name, header, rows, texts)
    if not options.sheet:
        named = {name: found for name, found in tables.items() if found[1].row is not None}
        tables = {name: found for name, found in named.items() if found[1].known} or named or tables
    name, header, rows, texts = choose(tables, "sheet", source, options)
    if len(sheets) > 1:
        source.note(f"Sheet {name!r} was read.")
    columns = clean_names(header.cells)
    frame = pd.DataFrame(rows[header.first_data_row :], columns=columns, dtype=object)
    frame.index += header.first_data_row + 1
    units = units_by_name(columns, [] if header.units_row is None else texts[header.units_row])
    table = Table(frame, True, units, texts[: header.row or 0])
    return describe_header(table, header, (header.row or 0) + 1, source)


def _margin(row: list) -> int:
    """The number of empty cells with which a row starts."""
    return next((place for place, cell in enumerate(row) if cell != ""), len(row))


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
