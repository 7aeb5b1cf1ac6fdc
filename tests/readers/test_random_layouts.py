"""A known table, written in a random ordinary layout, is read back equal or else refused."""

import warnings

import numpy as np
import pandas as pd
import pytest

from fdalag.errors import DataError
from fdalag.readers import curves, to_frame

DATES = {
    "date": ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y%m%d", "%d-%b-%Y", "%Y%j"],
    "Sampled": ["%Y-%m-%d", "%Y/%m/%d", "%d %B %Y"],
    "year,month,day": ["%Y,%m,%d", "%Y,%b,%d"],
    "YYYY,MM,DD": ["%Y,%m,%d"],
    "Day,Mnth,Year": ["%d,%m,%Y"],
    "Month,Day,Year": ["%m,%d,%Y"],
    "year,doy": ["%Y,%j"],
}
CLOCKS = {"time": ["%H:%M", "%H:%M:%S", "%I:%M %p"], "hour,minute": ["%H,%M"], "hh,mm": ["%H,%M"]}
STAMPS = ["%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%S", "%Y%m%d%H%M", "%d.%m.%Y %H:%M", "%Y%m%d %H%M"]
NOTES = [
    "Field data",
    "# Station 12, opened on 1999-01-05",
    "Latitude,52.1",
    "Year,2001",
    "Site,Elm Row",
    "",
    "Rain is in mm for each day and site since 1990",
    "name,lat,lon,height\nElm,52.1,4.5,12\n",
]


def known_table(rng):
    """Up to three sites with two variables, of which the second has gaps."""
    start = pd.Timestamp("1995-01-01") + pd.Timedelta(days=int(rng.integers(9000)))
    unit = str(rng.choice(["D", "min"]))
    labels = [[], ["A", "B", "C"], ["7", "12"], ["Elm Row", "Oak"]][rng.integers(4)]
    pieces = []
    for label in labels or [None]:
        steps = rng.integers(1, 40 if unit == "D" else 900, rng.integers(3, 30)).cumsum()
        piece = pd.DataFrame({"site": label, "time": start + pd.to_timedelta(steps, unit)})
        piece["rain"] = rng.uniform(0, 8, len(piece)).round(2)
        piece["temp"] = (rng.uniform(-5, 8, len(piece)).round(1) + 0.05).round(2)
        piece.loc[1:, "temp"] = piece["temp"][1:].mask(rng.random(len(piece) - 1) < 0.2)
        pieces.append(piece)
    return pd.concat(pieces, ignore_index=True), unit == "min", bool(labels)


def time_columns(times, with_clock, rng):
    def pick(choices):
        return list(choices)[rng.integers(len(choices))]

    ahead = int(rng.choice([0, 0, 2, -5])) * with_clock
    local = (times + pd.Timedelta(hours=ahead)).dt
    if with_clock and rng.random() < 0.5:
        head, spelling = pick(["time", "datetime", "TIMESTAMP"]), pick(STAMPS)
    else:
        head = pick(DATES)
        spelling = pick(DATES[head])
        if with_clock:
            clock = pick(CLOCKS)
            head, spelling = f"{head},{clock}", f"{spelling},{pick(CLOCKS[clock])}"
    cells = zip(head.split(","), spelling.split(","), strict=True)
    columns = {name: local.strftime(each) for name, each in cells}
    return columns | ({"tz": f"UTC{ahead:+}"} if ahead else {})


def written(table, with_clock, with_sites, rng):
    delimiter = str(rng.choice([",", ";", "\t", "|", " ", "aligned"]))
    mark = "," if delimiter in ";\t" and rng.random() < 0.4 else "."
    gap = rng.choice(["NA", "-", "NaN", "" if delimiter != " " else "NA"])
    numbers = {
        name: [gap if np.isnan(x) else f"{x:.2f}".replace(".", mark) for x in table[name]]
        for name in ("rain", "temp")
    }
    blocks = [time_columns(table["time"], with_clock, rng), numbers]
    blocks += [{"site": table["site"]}] * with_sites
    blocks += [{"rain_flag": rng.choice(["A", "E"], len(table))}] * (rng.random() < 0.3)
    frame = pd.DataFrame({k: v for i in rng.permutation(len(blocks)) for k, v in blocks[i].items()})
    frame = frame.sample(frac=1, random_state=rng) if rng.random() < 0.3 else frame
    rows = [list(frame.columns), *frame.to_numpy().tolist()]
    if rng.random() < 0.3 and delimiter != " ":
        rows.insert(1, [{"rain": "mm", "temp": "degC"}.get(name, "") for name in rows[0]])
    quoted = rng.random() < 0.5
    rows = [[f'"{cell}"' if quoted and " " in cell else cell for cell in row] for row in rows]
    if delimiter == "aligned":
        widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
        justify = str.rjust if rng.random() < 0.5 else str.ljust
        lines = ["".join(map(justify, row, widths)) for row in rows]
    else:
        lines = [delimiter.join(row) for row in rows]
    notes = [NOTES[k] for k in rng.choice(len(NOTES), rng.integers(4), replace=False)]
    notes = [note.replace(",", delimiter if len(delimiter) == 1 else "  ") for note in notes]
    footer = ["", "End of data"] * (rng.random() < 0.2)
    text = "\n".join([*notes, *lines, *footer, ""]).replace("\n", rng.choice(["\n", "\r\n"]))
    return text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"]))


def outcome(seed, path):
    """None if the table of this seed is read back equal, and the message if it is refused."""
    rng = np.random.default_rng(seed)
    table, with_clock, with_sites = known_table(rng)
    path.write_bytes(written(table, with_clock, with_sites, rng))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            data = curves(path)
    except DataError as error:
        return str(error)
    for name in ("rain", "temp"):
        expected = table.dropna(subset=name).assign(site=table["site"].fillna("all"))
        read = to_frame(data, name).astype({"subject": str})
        assert sorted(read.values.tolist()) == sorted(
            expected[["site", "time", name]].values.tolist()
        )
    return None


@pytest.mark.parametrize("first_seed", [0, 100])
def test_equal_or_refused_and_mostly_read(tmp_path, first_seed):
    refusals = [outcome(seed, tmp_path / "a.txt") for seed in range(first_seed, first_seed + 100)]
    assert refusals.count(None) >= 85, refusals
