"""The usual names of columns and dimensions, as `names.bare` writes them."""

from __future__ import annotations

from collections.abc import Iterable

from fdalag.dataset import names

_KINDS = (  # individuals before the places that hold them
    *("core", "tree", "patient", "participant", "individual", "animal", "series", "curve"),
    *("well", "gauge", "station", "plot", "site", "location", "basin", "catchment", "cell"),
)
_ENDINGS = ("", "s", "id", "name", "code", "no", "nr", "number")
SURE_SUBJECT = ("subject", "subjectid", "subjects", "subj")
SUBJECT = (*SURE_SUBJECT, "id", *(kind + ending for kind in _KINDS for ending in _ENDINGS), "name")
DATE = ("datetime", "timestamp", "date", "dates", "datum", "validtime", "yyyymmdd", "yyyymm")
TIME = ("time", "times", *DATE)
PARTS = {
    "year": ("year", "yr", "yyyy"),
    "month": ("month", "mon", "mo"),
    "day": ("day", "dd", "dy", "dayofmonth"),
    "doy": ("doy", "dayofyear", "yday", "julianday", "jday"),
    "hour": ("hour", "hr", "hh"),
    "minute": ("minute",),
    "second": ("second",),
}
# These name the time only if nothing better does.
WEAK_TIME = (
    *(name for part in PARTS.values() for name in part),
    *("years", "months", "weeks", "week", "days", "hours", "minutes", "seconds", "t"),
)
LATITUDE = ("lat", "latitude", "lats", "navlat", "xlat", "decimallatitude")
LONGITUDE = ("lon", "longitude", "long", "lng", "lons", "navlon", "xlong", "decimallongitude")
LEVEL = (
    *("level", "lev", "plev", "levels", "pressurelevel", "isobaricinhpa", "depth", "height", "z"),
    *("member", "members", "memberid", "number", "ensemble", "ens", "realization", "expver"),
    *("step", "band", "layer", "model", "scenario"),
)
MISSING = frozenset(
    (
        *("", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "nat", "null", "none", "nil", "missing"),
        *("nd", "n.d.", "no data", "nodata", "<na>", "\\n", "-", "--", "---", ".", "..", "?"),
        *("\u2013", "\u2014", "#n/a", "#na", "#nv", "#null!", "(blank)", "(null)"),
    )
)


def find(offered: Iterable[object], usual: Iterable[str]) -> list[str]:
    """The offered names that are among the usual ones, the most usual first."""
    rank = {name: place for place, name in reversed(list(enumerate(usual)))}
    found = [str(name) for name in offered if names.bare(name) in rank]
    return sorted(found, key=lambda name: rank[names.bare(name)])


def given(offered: Iterable[object], asked: Iterable[str]) -> str | None:
    """The first offered name that the user asked for."""
    offered = list(offered)
    return next(filter(None, (names.match(name, offered) for name in asked)), None)
