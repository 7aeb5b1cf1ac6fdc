"""The usual names of columns and dimensions, as `names.bare` writes them."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np

from fdalag.core.samples import Array
from fdalag.dataset import names

_ENDINGS = ("", "s", "id", "name", "code", "no", "nr", "number")


def _spellings(*kinds: str) -> tuple[str, ...]:
    return tuple(kind + ending for kind in kinds for ending in _ENDINGS)


_INDIVIDUALS = ("core", "tree", "patient", "participant", "individual", "animal", "series", "curve")
_PLACES = ("well", "gauge", "station", "plot", "site", "location", "basin", "catchment", "cell")
_NOUNS = (  # which do not make a column the subject by themselves
    *("stem", "plant", "species", "bird", "chick", "nest", "brood", "person", "child", "mother"),
    *("birth", "district", "city", "county", "region", "country", "hospital", "field", "farm"),
    *("lake", "river", "island", "population", "stand", "town", "year", "day"),
)
SURE_SUBJECT = ("subject", "subjectid", "subjects", "subj")
SUBJECT = (*SURE_SUBJECT, "id", *_spellings(*_INDIVIDUALS, *_PLACES), "name")
STATION = (*_spellings("station", "weatherstation", "stn", "gauge"), "stationsid", "staid")
DATE = ("datetime", "timestamp", "date", "dates", "datum", "validtime", "yyyymmdd", "yyyymm")
TIME = ("time", "times", *DATE)
PARTS = {
    "year": ("year", "yr", "yyyy", "yy", "jahr", "annee", "année", "año", "ano", "jaar"),
    "month": ("month", "mon", "mo", "mnth", "mth", "monat", "mois", "mes", "maand"),
    "day": ("day", "dd", "dy", "da", "dayofmonth", "dom", "jj", "jour", "dia", "día", "dag"),
    "doy": ("doy", "dayofyear", "yday", "julianday", "jday"),
    "hour": ("hour", "hr", "hh", "hhmm", "hrmn", "hourofday", "stunde", "heure", "hora", "uur"),
    "minute": ("minute",),
    "second": ("second",),
}
# These name the time only if nothing better does.
WEAK_TIME = (
    *(name for part in PARTS.values() for name in part),
    *("years", "months", "weeks", "week", "days", "hours", "minutes", "seconds", "t"),
)
ZONE = ("tz", "tzcd", "timezone", "timezonecode", "tzone", "utcoffset", "gmtoffset")
LATITUDE = ("lat", "latitude", "lats", "navlat", "xlat", "decimallatitude")
LONGITUDE = ("lon", "longitude", "long", "lng", "lons", "navlon", "xlong", "decimallongitude")
LEVEL = (
    *("level", "lev", "plev", "levels", "pressurelevel", "isobaricinhpa", "depth", "height", "z"),
    *("member", "members", "memberid", "number", "ensemble", "ens", "realization", "expver"),
    *("step", "band", "layer", "model", "scenario"),
)
# Columns of a table in which each row says what it measures.
VARIABLE = (
    *_spellings("variable", "parameter", "param", "element", "var", "characteristic"),
    *("measure", "measurement", "quantity", "analyte", "pollutant", "datatype", "key", "parmcd"),
)
VALUE = ("value", "values", "val", "result", "datavalue", "resultmeasurevalue", "reading", "wert")
UNIT = ("unit", "units", "uom", "unitofmeasure", "unitname")
MISSING = frozenset(
    (
        *("", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "nat", "null", "none", "nil", "missing"),
        *("nd", "n.d.", "no data", "nodata", "<na>", "\\n", "-", "--", "---", ".", "..", "?"),
        *(
            "\u2013",
            "\u2014",
            "***",
            "****",
            "--:--",
            "#n/a",
            "#na",
            "#nv",
            "#null!",
            "(blank)",
            "(null)",
        ),
    )
)
_FLAG = re.compile(r"(?i)flags?\d*$|(^|[\W_])(qc|qa|cd|attributes|qualifiers?)$|^(q|qc|flag)[\W_]")


def find(offered: Iterable[object], usual: Iterable[str]) -> list[str]:
    """The offered names that are among the usual ones, the most usual first."""
    rank = {name: place for place, name in reversed(list(enumerate(usual)))}
    found = [str(name) for name in offered if names.bare(name) in rank]
    return sorted(found, key=lambda name: rank[names.bare(name)])


def every_given(offered: Iterable[object], asked: Iterable[str]) -> list[str]:
    """The offered names that the user asked for, in the order of asking."""
    offered = list(offered)
    return list(dict.fromkeys(filter(None, (names.match(name, offered) for name in asked))))


def noun_for(name: str) -> str | None:
    """What a column of labels stands for, if its name says so: "tree" for "Tree_ID"."""
    nouns = (*_INDIVIDUALS, *_PLACES, *_NOUNS)
    return next((noun for noun in nouns if names.bare(name) in _spellings(noun)), None)


def given(offered: Iterable[object], asked: Iterable[str]) -> str | None:
    """The first offered name that the user asked for."""
    return next(iter(every_given(offered, asked)), None)


def words(name: str) -> list[str]:
    """The words of a name such as `obs_year`, `Start Date` or `sampleDate`, in lower case."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def is_flag(name: str) -> bool:
    """Whether this is how a column of quality flags is named."""
    return _FLAG.search(name) is not None


def are_years(numbers: Array) -> bool:
    """Whether whole numbers end in a recent year, and cannot be the numbers of rows."""
    if numbers.dtype.kind not in "fiu" or not len(numbers) or np.any(np.floor(numbers) != numbers):
        return False
    return bool(numbers.min() > 1 and 1500 <= numbers.max() <= 2300)
