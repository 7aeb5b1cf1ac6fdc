"""Delimited text: its encoding, its delimiter and its header."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import re
import warnings
from collections import Counter
from typing import Any

import pandas as pd

from fdalag.dataset.limits import MAX_VALUES, check_size
from fdalag.readers import vocabulary
from fdalag.readers.options import Options, Source
from fdalag.readers.tables.header import ROWS_SEARCHED, Header, Table, clean_names, find_header

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [
    *(f"cp{page}" for page in range(1250, 1259)),
    "cp874",
    "cp932",
    "cp949",
    "cp950",
    "gbk",
]
_DELIMITERS = (",", ";", "\t", "|", " ")
_HEAD_BYTES = 1 << 21
# Before 3.1, pandas rounds the 17th digit correctly only on request, and slowly.
_ROUNDS_WELL = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
_EXACT_BYTES = 1 << 22
_NOT_A_TABLE = "This is not a table, a NetCDF file or an R data file."


def read_delimited(raw: bytes, source: Source, options: Options) -> Table:
    raw = _as_utf8(raw, source, options.encoding).rstrip(b"\x1a")
    if raw.count(b"\r", 0, 4096) > raw.count(b"\n", 0, 4096):
        raw = re.sub(rb"\r*\n|\r", b"\n", raw)
    if not raw or raw.isspace():
        raise source.error("The file is empty.")
    head = raw[:_HEAD_BYTES].decode(errors="ignore")
    if re.search(r"[\x00-\x08]", head[:4096]) or re.match(r"\s*(<[!?h]|[{\[]\s*[\"{]|%PDF)", head):
        raise source.error(_NOT_A_TABLE)
    delimiter, header, rows, lines = _sniff(head, source, options)
    body = rows[header.first_data_row :]
    if not any(map(any, body)):
        raise source.error("The table has a header but no rows.")
    cells = list(header.cells)
    width = Counter(len(row) for row in body if any(row)).most_common(1)[0][0]
    if width == len(cells) + 1 and _has_row_names(body):
        cells.insert(0, "")
    elif not any(any(row[len(cells) :]) for row in body):
        cells += [""] * (max(map(len, body)) - len(cells))
    columns = clean_names(cells)
    skipped = lines[header.first_data_row - 1]
    start = sum(len(line) for line in itertools.islice(io.BytesIO(raw), skipped))
    if len(raw) * len(columns) > MAX_VALUES:
        check_size(raw.count(b"\n") * len(columns), source.title, "Split the table.")
    comma_digits = delimiter != "," and re.search(rb"\d,\d", raw[start:]) is not None
    as_text = comma_digits or options.decimal == ","
    frame = _parse(raw, start, skipped, delimiter, columns, as_text, source, options)
    if delimiter != " " and width == len(columns):
        _check_short_rows(raw[start:], delimiter, frame, source)
    if delimiter != ",":
        source.note(f"Columns are separated by {delimiter!r}.")
    if any(map(any, rows[: header.row])):
        source.note(f"The header is on line {lines[header.row]}; the lines above were skipped.")
    return Table(frame, True, dict(zip(columns, header.units, strict=False)))


def _as_utf8(raw: bytes, source: Source, encoding: str | None) -> bytes:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), encoding)
    if encoding is None and (head := raw[:2000]).count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if encoding is None:
        try:
            raw.isascii() or raw.decode()
            return raw
        except UnicodeDecodeError:
            encoding = _guess_code_page(raw, source)
    try:
        return raw.decode(encoding).lstrip("\ufeff").encode()
    except LookupError:
        raise source.error(f"Unknown encoding {encoding!r}.") from None
    except UnicodeError:
        raise source.error(
            f"This is not complete {encoding} text. If it is a table, name its encoding=."
        ) from None


def _guess_code_page(raw: bytes, source: Source) -> str:
    if re.search(rb"[\x00-\x08]", raw[:4096]):
        raise source.error(_NOT_A_TABLE)
    lines = list(itertools.islice((ln for ln in io.BytesIO(raw) if not ln.isascii()), 500))
    sample = b"".join(lines)
    undecoded = sample.decode(errors="replace").count("\ufffd")
    if len(re.findall(rb"[\xc2-\xc5\xd0\xd1][\x80-\xbf]", sample)) >= max(undecoded, 1):
        raise source.error("The file mixes UTF-8 with another encoding. Save it again as UTF-8.")
    # Western text has accents here and there; other scripts have whole words of high bytes.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        source.note("The text is not UTF-8 and was read as cp1252; encoding= overrides that.")
        return "cp1252"
    import charset_normalizer

    best = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    if best is None:
        raise source.error("The text is not UTF-8. Name its encoding=, such as 'cp1250'.")
    source.warn(f"The text is not UTF-8 and was read as {best.encoding}; encoding= overrides that.")
    return best.encoding


def _sniff(
    head: str, source: Source, options: Options
) -> tuple[str, Header, list[list[str]], list[int]]:
    """The delimiter, the header, the first rows, and the line on which each of them ends."""
    found = {}
    first_lines = list(itertools.islice(io.StringIO(head, newline="\n"), ROWS_SEARCHED))
    for delimiter in _DELIMITERS:
        texts = [f"{line.strip()}\n" for line in first_lines] if delimiter == " " else first_lines
        reader = csv.reader(texts, delimiter=delimiter, skipinitialspace=True)
        try:
            numbered = [(row, reader.line_num) for row in reader]
        except csv.Error:
            continue
        rows = [row for row, _ in numbered]
        if (header := find_header(rows, options)) is None:
            continue
        below = [len(row) for row in rows[header.row + 1 :] if any(row)]
        fitting = sum(0 <= count - len(header.cells) <= 1 for count in below) / max(len(below), 1)
        score = (fitting > 0.5, header.known, delimiter != " ", -header.row, fitting)
        found[score, len(header.cells)] = (delimiter, header, rows, [n for _, n in numbered])
    if not found:
        raise source.error("No table was found: it needs a header and at least two columns.")
    return found[max(found)]


def _has_row_names(body: list[list[str]]) -> bool:
    """R's `write.table` gives the column of row names no header."""
    rows = [row for row in body if any(row)]
    return any(row[-1] for row in rows) and len({row[0] for row in rows}) == len(rows)


def _parse(
    raw: bytes,
    start: int,
    skipped: int,
    delimiter: str,
    columns: list[str],
    as_text: bool,
    source: Source,
    options: Options,
) -> pd.DataFrame:
    labels = {*vocabulary.find(columns, vocabulary.SUBJECT)}
    labels.add(vocabulary.given(columns, options.subject) or "")
    if not vocabulary.find(columns, vocabulary.TIME) and not vocabulary.given(
        columns, options.time
    ):
        labels.add(columns[0])  # it may hold the subjects of a wide table
    text = [name for name in columns if as_text or name in labels]
    # pandas takes the table's width from the first line, so it gets one that is right.
    first = delimiter.join(map(str, range(len(columns)))).encode()
    blank = re.compile(rb"[\r\n]*").match(raw, start)
    assert blank is not None
    exact = {"float_precision": "round_trip"}
    try:
        frame = _read_csv(
            b"".join((first, b"\n", memoryview(raw)[blank.end() :])),
            sep=r"\s+" if delimiter == " " else delimiter,
            header=0,
            names=columns,
            index_col=False,
            dtype=dict.fromkeys(text, object),
            keep_default_na=False,
            na_values={name: ["", "NA", "NaN", "nan"] for name in columns if name not in text},
            skip_blank_lines=False,
            skipinitialspace=delimiter != "\t",
            **({} if _ROUNDS_WELL or len(raw) > _EXACT_BYTES else exact),
        )
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        line = re.search(r"line (\d+)", str(error))
        if "EOF inside" in str(error):
            raise source.error("A quotation mark is never closed. Is the file cut short?") from None
        number = skipped + blank[0].count(b"\n") + (int(line[1]) - 1 if line else 1)
        raise source.error(
            f"Line {number} has more than the header's {len(columns)} fields. Put quotation marks "
            f"around cells that contain {delimiter!r}, such as numbers with a decimal comma."
        ) from None
    frame.index += skipped + blank[0].count(b"\n") + 1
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
