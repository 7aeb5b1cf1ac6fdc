"""Delimited text: its delimiter, its header and its cells."""

from __future__ import annotations

import csv
import io
import itertools
import re
import warnings
from collections import Counter
from dataclasses import dataclass
from typing import Any

import pandas as pd

from fdalag.dataset.limits import MAX_VALUES, check_size
from fdalag.readers import vocabulary
from fdalag.readers.options import Options, Source
from fdalag.readers.tables.formats import spaced
from fdalag.readers.tables.formats.header import (
    ROWS_SEARCHED,
    Header,
    describe_header,
    find_header,
    holds_values,
    shape_of,
    units_by_name,
)
from fdalag.readers.tables.table import Table, clean_names

_DELIMITERS = (",", ";", "\t", "|", " ")
_HEAD_BYTES = 1 << 21
_SEVERAL_NUMBERS = re.compile(r"[-+]?[\d.]+(\s+[-+]?[\d.]+)+")
# Before 3.1, pandas rounds the 17th digit correctly only on request, and slowly.
_ROUNDS_WELL = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
_EXACT_BYTES = 1 << 22


@dataclass(frozen=True)
class _Layout:
    """The first rows of a file as one delimiter splits them."""

    delimiter: str
    header: Header
    rows: list[list[str]]
    lines: list[int]  # how many lines come before each row, and before the end

    @property
    def body(self) -> list[list[str]]:
        return [row for row in self.rows[self.header.first_data_row :] if any(row)]


def read_delimited(raw: bytes, source: Source, options: Options) -> Table:
    """A table from UTF-8 text whose lines end in a line feed."""
    head = _first_lines(raw)
    layout = _sniff(head, source, options)
    delimiter, header = layout.delimiter, layout.header
    if not layout.body:
        raise source.error("The table has a header but no rows.")
    skipped = layout.lines[header.first_data_row]
    heading = "" if header.row is None else head[layout.lines[header.row]]
    aligned = delimiter == " " and spaced.between_gutters([heading, *head[skipped:]])
    quoted = head[skipped].lstrip().startswith('"')
    columns = clean_names(header.cells if aligned else _headings(layout, quoted))
    body = raw[sum(map(len, itertools.islice(io.BytesIO(raw), skipped))) :]
    if len(raw) * len(columns) > MAX_VALUES:
        check_size(raw.count(b"\n") * len(columns), source.title, "Split the table.")
    units = [] if header.units_row is None else layout.rows[header.units_row]
    if delimiter != ",":
        source.note(f"Columns are separated by {delimiter!r}.")
    if delimiter == " ":
        if header.units_row is not None:
            line = head[header.units_row]
            units = spaced.under_headings(line, heading, head[skipped:], len(columns))
        if not spaced.has_width(body, len(columns)):
            full = (shape_of(row) for row in layout.body if len(row) == len(columns))
            shape = header.body if len(header.body) == len(columns) else next(full, header.body)
            lines = body.decode().split("\n")
            body = spaced.with_tabs(lines, heading, shape, len(columns), skipped + 1, source)
            delimiter = "\t"
    frame = _parse(body, skipped, delimiter, columns, source, options)
    if delimiter != " " and _usual_width(layout.body) == len(columns):
        _check_short_rows(body, delimiter, frame, source)
    preamble = layout.rows[: header.first_data_row if header.row is None else header.row]
    table = Table(frame, True, units_by_name(columns, units), preamble)
    return describe_header(table, header, layout.lines[len(preamble)] + 1, source)


def _first_lines(raw: bytes) -> list[str]:
    """Enough lines to hold the header, however many remarks come first."""
    lines = io.StringIO(raw[:_HEAD_BYTES].decode(errors="ignore"), newline="\n")
    head = list(itertools.islice(lines, ROWS_SEARCHED))
    while len(head) < 20 * ROWS_SEARCHED and any(line.startswith("#") for line in head[-50:]):
        if not (more := list(itertools.islice(lines, ROWS_SEARCHED))):
            break
        head += more
    return head


def _split(head: list[str], delimiter: str) -> tuple[list[list[str]], list[int]]:
    if delimiter == " ":
        return list(map(spaced.split, head)), list(range(len(head) + 1))
    # A quotation mark in a remark must not swallow the lines below it.
    lines = (ln.replace('"', "") if ln[0] == "#" and ln.count('"') % 2 else ln for ln in head)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        numbered = [(row, reader.line_num) for row in reader]
    except csv.Error:
        return [], []
    return [row for row, _ in numbered], [0, *(line for _, line in numbered)]


def _sniff(head: list[str], source: Source, options: Options) -> _Layout:
    """The delimiter under which most rows are data below a header."""
    layouts: list[_Layout] = []
    for delimiter in _DELIMITERS:
        settled = any(each.delimiter in ",;" and each.header.size > 200 for each in layouts)
        if delimiter == " " and settled and layouts[0].header.known:
            break
        if any(delimiter in line or delimiter == " " in line.expandtabs() for line in head):
            rows, lines = _split(head, delimiter)
            if (header := find_header(rows, options, delimiter == " ")) is not None:
                layouts.append(_Layout(delimiter, header, rows, lines))
    if not layouts:
        raise source.error("No table was found: it needs a header and at least two columns.")
    most = max(layout.header.size for layout in layouts)

    def merit(layout: _Layout) -> tuple[float, ...]:
        header, first = layout.header, next(iter(layout.body), [])
        unsplit = layout.delimiter != "," and any(
            _SEVERAL_NUMBERS.fullmatch(cell.strip()) and len(cell.split()) == len(name.split())
            for cell, name in zip(first, header.cells, strict=False)
        )
        values = sum(kind in "ndc" for kind in header.body) / len(header.body)
        return (
            *(
                2 * header.size >= most or not layout.body,
                header.row is not None and bool(header.known or values),
                not unsplit,
            ),
            *(layout.delimiter != " ", header.known, values, len(header.cells)),
        )

    return max(layouts, key=merit)


def _usual_width(rows: list[list[str]]) -> int:
    return Counter(map(len, rows)).most_common(1)[0][0]


def _count(rows: list[list[str]]) -> bool:
    """Whether the rows start with rising whole numbers of a few digits, as row numbers do."""
    numbers = [int(row[0]) for row in rows if re.fullmatch(r"[0-9]{1,7}", row[0])]
    return len(numbers) == len(rows) and numbers == sorted(numbers)


def _headings(layout: _Layout, quoted: bool) -> list[str]:
    """The header's cells, with a blank for each column that it leaves out."""
    cells, shape = list(layout.header.cells), layout.header.body
    body = [row for row in layout.body if holds_values(shape_of(row))] or layout.body
    lacking = _usual_width(body) - len(cells)
    one_heading = len(vocabulary.find(cells, vocabulary.TIME)) < 2
    split_stamp = layout.delimiter == " " and lacking > 0 and "dc" in shape and one_heading
    # R's `write.table` gives the column of row names no heading.
    distinct = len({row[0] for row in body}) == len(body)
    if layout.delimiter == " " and not quoted:  # a name with a space also makes one more field
        distinct = distinct and ((shape[0] == "w" and "ww" not in shape) or _count(body))
    if lacking == 1 + split_stamp and distinct and any(row[-1] for row in body):
        cells.insert(0, "")
    if split_stamp:
        cells.insert(shape.index("dc") + 1, "time of day")
    if not any(any(row[len(cells) :]) for row in layout.body):
        cells += [""] * (max(map(len, layout.body)) - len(cells))
    return cells


def _text_columns(
    body: bytes, delimiter: str, columns: list[str], options: Options
) -> tuple[set[str], set[str]]:
    """Labels and numbers with decimal commas stay text. The second set is what pandas is told."""
    labels = {*vocabulary.find(columns, vocabulary.SUBJECT)}
    labels.update(vocabulary.every_given(columns, (*options.subject, *options.select)))
    timed = vocabulary.find(columns, vocabulary.TIME) or vocabulary.given(columns, options.time)
    if not timed:
        labels.add(columns[0])  # it may hold the subjects of a wide table
    comma_digits = delimiter != "," and b"," in body and re.search(rb"\d,\d", body) is not None
    text = [name for name in columns if comma_digits or options.decimal == "," or name in labels]
    # pandas is quicker on columns that it finds to be text by itself.
    cells = body[:2000].decode(errors="ignore").strip().partition("\n")[0].split(delimiter)
    pairs = (
        zip(columns, cells, strict=False) if delimiter != " " and b'"' not in body[:2000] else ()
    )
    wordy = [name for name, cell in pairs if re.fullmatch(r"[A-Za-z]+[-_]?\d+", cell)]
    return set(text), set(text) - set(wordy)


def _parse(
    body: bytes, skipped: int, delimiter: str, columns: list[str], source: Source, options: Options
) -> pd.DataFrame:
    """The cells below the header, numbered by their lines."""
    text, forced = _text_columns(body, delimiter, columns, options)
    if b"#" in body:  # a remark among the rows is one cell, whatever it holds
        body = re.sub(rb"(?m)^#[ #].*", b"#", body)
    rest = body.lstrip(b"\r\n")
    skipped += body.count(b"\n", 0, len(body) - len(rest))
    # pandas takes the table's width from the first line, so it gets one that is right.
    line = rest[: rest.find(b"\n")]
    fits = (
        delimiter != " " and b'"' not in line and line.count(delimiter.encode()) == len(columns) - 1
    )
    first = b"" if fits else delimiter.join(map(str, range(len(columns)))).encode() + b"\n"
    exact = {"float_precision": "round_trip"}
    try:
        frame = _read_csv(
            first + rest,
            sep=r"\s+" if delimiter == " " else delimiter,
            header=0 if first else None,
            names=columns,
            index_col=False,
            dtype=dict.fromkeys(forced, str),
            keep_default_na=False,
            na_values={name: ["", "NA", "NaN", "nan"] for name in columns if name not in text},
            skip_blank_lines=False,
            skipinitialspace=delimiter != "\t" and b" " in rest,
            **({} if _ROUNDS_WELL or len(body) > _EXACT_BYTES else exact),
        )
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        found = re.search(r"line (\d+)", str(error))
        if "EOF inside" in str(error):
            raise source.error("A quotation mark is never closed. Is the file cut short?") from None
        number = skipped + (int(found[1]) - bool(first) if found else 1)
        raise source.error(
            f"Line {number} has more than the header's {len(columns)} fields. If another table "
            "starts there, give it its own file. Otherwise put quotation marks around cells that "
            f"contain {delimiter!r}, such as numbers with a decimal comma."
        ) from None
    frame.index += skipped + 1
    return frame


def _read_csv(raw: bytes, **settings: Any) -> pd.DataFrame:
    with warnings.catch_warnings():
        warnings.simplefilter("error", pd.errors.ParserWarning)
        warnings.simplefilter("error", pd.errors.DtypeWarning)
        try:
            return pd.read_csv(io.BytesIO(raw), **settings)
        except pd.errors.DtypeWarning:  # pieces are quicker, but these disagree on a column's type
            return pd.read_csv(io.BytesIO(raw), low_memory=False, **settings)


def _check_short_rows(body: bytes, delimiter: str, frame: pd.DataFrame, source: Source) -> None:
    """pandas pads a line that has too few fields, as the last line of a cut file does."""
    width = frame.shape[1]
    if not ((ends := frame.iloc[:, -1]).isna() | (ends == "")).any():
        return
    if b'"' not in body and body.count(delimiter.encode()) == len(frame) * (width - 1):
        return
    text = io.StringIO(body.decode().lstrip("\r\n"), newline="")
    try:
        sizes = [len(row) for row in csv.reader(text, delimiter=delimiter, skipinitialspace=True)]
    except csv.Error:
        raise source.error("A cell is far too long. Is a quotation mark never closed?") from None
    short = [place for place, size in enumerate(sizes) if 1 < size < width]
    if short == [len(sizes) - 1] and not body.endswith(b"\n"):
        raise source.error(f"The file is cut short in line {frame.index[-1]}. Copy it again.")
    if short:
        source.warn(
            f"Line {frame.index[0] + short[0]} has fewer than the header's {width} fields "
            f"({len(short):,} in all). The last columns of such lines were read as missing."
        )
