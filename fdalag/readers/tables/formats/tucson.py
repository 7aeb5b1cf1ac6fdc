"""Tree rings in the Tucson decadal format: ring widths (.rwl) and chronologies (.crn).

Each line has a label, a year, and the values from that year to the end of its decade. A series
of widths ends in 999 if its unit is 0.01 mm, or in -9999 if it is 0.001 mm. A chronology has an
index times 1000 and a number of samples for each year, and 9990 where there is none.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from fdalag.dataset import names
from fdalag.readers.options import Options, Source
from fdalag.readers.tables.table import Table

_PER_MILLIMETRE = {999: 100, -9999: 1000}
_NO_INDEX = 9990
_HEADER_LINES = 3
_WIDTHS = re.compile(r"(.{7}(?=-\d{4})|.{8})( *-?\d{1,4})((?:[- \d]{5}\d){1,11})(?: +[^\d\s].*)?")
_LOOSE_WIDTHS = re.compile(r"(\S+?)\s*(-?\d{1,4})((?:\s+-?\d+){1,11})(?:\s+[^\d\s].*)?")
_INDICES = re.compile(r"(.{5}(?=-\d{4})|.{6})( *-?\d{1,4})((?:[- \d]{3}\d[ \d]{3}){1,10})(.*)")


class _Decade(NamedTuple):
    line: int
    label: str
    year: int
    values: list[int]


def is_tucson(raw: bytes, suffix: str) -> bool:
    """Whether the name says so, or the first series runs decade by decade to its end mark."""
    lines = raw[:50_000].decode(errors="ignore").splitlines()
    if suffix == ".crn":
        return any(_INDICES.fullmatch(line.ljust(80)) for line in lines[:50])
    if suffix != ".rwl" and not any(_decade(0, line) for line in lines[: _HEADER_LINES + 1]):
        return False
    decades = [found for line in lines if (found := _decade(0, line))]
    if suffix == ".rwl" or len(decades) < max(2, len(lines) - _HEADER_LINES - 1):
        return suffix == ".rwl" and bool(decades)
    first = [each for each in decades if each.label == decades[0].label]
    steps = itertools.pairwise(first)
    joined = all(b.year % 10 == 0 and a.year + len(a.values) == b.year for a, b in steps)
    return len(first) > 1 and joined and first[-1].values[-1] in _PER_MILLIMETRE


def read_tucson(raw: bytes, suffix: str, source: Source, options: Options) -> Table:
    """A long table of widths in millimetres, or of a chronology's indices."""
    lines = [line.rstrip() for line in raw.decode().split("\n")]
    name = options.wide_name(source.title)
    if name is not None:
        source.used.add("wide")
    if suffix == ".crn":
        return _chronologies(lines, name or "index", source)
    name = name or "width"
    frame = pd.DataFrame(_rings(lines, source), columns=["line", "subject", "year", name])
    if (again := frame.duplicated(["subject", "year"])).any():
        line, label, year, _ = frame[again].iloc[0]
        raise source.error(
            f"Series {label!r} has the year {year} a second time on line {line}. Give each series "
            "its own label."
        )
    source.note(f"Ring widths in the Tucson format were read as {name!r}, in millimetres.")
    return Table(frame.set_index("line"), True, {name: "mm"})


def _decade(number: int, line: str) -> _Decade | None:
    """Fixed columns come first, since a label may run into its year."""
    if (found := _WIDTHS.fullmatch(line.rstrip())) and found.end(2) == 12:
        cells = re.findall(".{6}", found[3])
    elif found := _LOOSE_WIDTHS.fullmatch(line.strip()):
        cells = found[3].split()
    if not found or not all(re.fullmatch(r" *-?\d{1,9}", cell) for cell in cells):
        return None
    return _Decade(number, found[1].strip(), int(found[2]), list(map(int, cells)))


def _rings(lines: list[str], source: Source) -> Iterator[tuple[int, str, int, float]]:
    """The line, the series, the year and the width of each ring."""
    decades = []
    for number, line in enumerate(lines, 1):
        if found := _decade(number, line):
            decades.append(found)
        elif not line or line.startswith("#") or re.match(r".{7}[123] ", line):
            continue  # a remark, or one of the three numbered lines of a header
        elif decades or re.match(r".{8}\d{4}[ \d]{6}", line):
            raise source.error(
                f"Line {number} is not a label, a year and ring widths in the Tucson format. "
                "Correct it."
            )
    series: list[_Decade] = []
    absent = 0
    for decade, following in itertools.zip_longest(decades, decades[1:]):
        series.append(decade)
        ends = decade.year + len(decade.values)
        same = following is not None and following.label == decade.label
        adjoins = following is not None and following.year == ends  # then 999 is a width
        if same and decade.values[-1] != -9999 and (adjoins or decade.values[-1] != 999):
            continue
        # Some programs fill the last decade with zeros after the end mark.
        last = np.trim_zeros(decade.values, "b")
        if not last or last[-1] not in _PER_MILLIMETRE:
            raise source.error(
                f"Series {decade.label!r} stops on line {decade.line} without the Tucson end mark "
                "that gives its unit. Add 999 for hundredths of a millimetre, or -9999 for "
                "thousandths."
            )
        series[-1] = decade._replace(values=last[:-1])
        for line_number, label, year, values in series:
            for ahead, value in enumerate(values):
                absent += value < 0
                width = value / _PER_MILLIMETRE[last[-1]] if value >= 0 else np.nan
                yield line_number, label, year + ahead, width
        series = []
    if absent:
        source.note(f"{absent:,} negative width(s) were read as missing.")


def _chronologies(lines: list[str], name: str, source: Source) -> Table:
    """One chronology serves all subjects. Several of one site are variables; sites are subjects."""
    rows: list[tuple[object, ...]] = []
    for number, line in enumerate(lines, 1):
        found = _INDICES.fullmatch(line.ljust(80))
        if found is None or found.end(2) != 10 or found[4][:2].strip(" ").isdecimal():
            if rows and re.match(r".{6}[- \d]{3}\d[ \d]{14}", line):
                raise source.error(f"Line {number} is not a decade of a Tucson chronology.")
            continue
        cells, year = re.findall("(.{4})(.{3})", found[3]), int(found[2])
        first = year - year % 10 if len(cells) == 10 else year  # a full line starts its decade
        for ahead, (index, samples) in enumerate(cells):
            if not re.fullmatch(r" *-?\d+ +\d* *", f"{index} {samples}"):
                raise source.error(f"Line {number} is not a decade of a Tucson chronology.")
            if int(index) != _NO_INDEX:
                key = (number, found[1].strip(), names.plain(found[4]), first + ahead)
                rows.append((*key, int(index) / 1000, float(samples.strip() or "nan")))
    frame = pd.DataFrame(rows, columns=["line", "subject", "kind", "year", name, "samples"])
    frame = frame.set_index("line")
    if frame["kind"].nunique() > 1:
        frame["kind"] = f"{name}_" + frame["kind"].replace("", "std")
        frame = frame.rename(columns={"kind": "variable", name: "value"})
    single = [key for key in ("subject", "kind") if key in frame and frame[key].nunique() < 2]
    source.note("A chronology in the Tucson format was read, with its indices divided by 1000.")
    return Table(frame.drop(columns=single), True)
