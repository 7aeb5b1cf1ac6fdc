"""Damages small tables at random, and reports any error of `curves` that is not an `FdalagError`.

    python benchmarks/fuzz_tables.py [--seconds 60] [--seed 0]

Each failure is printed once, with the seed that repeats it. The exit code is 1 if there were any.
"""

import argparse
import random
import re
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path

import fdalag

TABLES = {
    "long.csv": "well,date,head,by\nA,2001-03-04,1.5,x\nA,2001-03-25,-2,y\nB,2001-04-03,4,x\n",
    "commas.csv": "Title;;\n\nid;Datum;y\n;;mm\n7;14.03.2001 10:30;1,5\n7;15.03.2001 11:30;2,5\n",
    "parts.txt": "#YY MM DD hh mm x\n#yr mo dy hr mn m/s\n2001 03 14 09 30 1.5\n2001 3 15 0 0 2\n",
    "aligned.txt": " yyyy  mm  tmax  rain\n           degC    mm\n 2001   1  11.0  51.0*\n"
    " 2001   2        52.0\n 2001   3  13.0  53.0  Provisional\n",
    "zones.tsv": "time\ttz\tx\n2021-10-31 02:00\tCEST\t1\n2021-10-31 02:00\tCET\t2\n",
    "local.csv": "date,time,x\n2021-10-31,1:30 AM,0\n2021-10-31,02:30,1\n2021-10-31,02:30,2\n",
    "digits.csv": "site,TIMESTAMP_START,x\na,200103140930,1\na,200103141000,2\n",
    "days.csv": "year,doy,hour,x\n2001,73,930,1\n2001,366,1400,2\n2002,1,2400,3\n",
    "months.csv": "PARAMETER,YEAR,JAN,FEB,MAR\nT,2001,1,2,3\nT,2002,4,5,6\nP,2001,7,8,9\n",
    "calendar.csv": f"year,month,{','.join(map(str, range(1, 32)))}\n2001,2{',1' * 31}\n",
    "by_time.csv": "tree,X2001,X2002,X2003,age\na,1,2,,5\nb,3,NA,4,6\n",
    "by_tree.csv": '"",101,102\n"2001",3,1\n"2002",,2\n',
    "tidy.csv": "plot,tree,day,variable,value,unit\nA,1,1,t,1.5,K\nA,1,1,p,2,mm\nB,1,1,t,3,K\n",
    "rings.rwl": "ELM00A  1988   100   101\nELM00A  1990   107   999\nB       1990  1500 -9999\n",
    "index.crn": "ELM   1990" + "1100  5" * 2 + "9990  0" * 8 + "\n",
}
PIECES = (
    *",;\t| \n\r\"'#-+.:/TZe09",
    *(
        "",
        "NA",
        "inf",
        "-9999",
        "1e400",
        "9" * 20,
        "0000",
        "9999-12-31",
        "0001-01-01",
        "2001-02-30",
    ),
    *("24:00", "25:61", "+99:00", "UTC+1", "BST", "Europe/Berlin", "Mar", "2001Q1", "1,234", "1.5"),
    *("date", "year", "day", "month", "time", "id", "name", "value", "depth", "lat", "lon", "tz"),
    *("\u00b2", "\u0663", "\uff11", "\u2212", "\ufeff", "\u2028", "\x00", "\x0c", "\n\n", "\u00e9"),
)
OPTIONS = {
    "timezone": ["Europe/Berlin", "+01:00", "nowhere"],
    "calendar": ["360_day", "noleap", "julian"],
    "dayfirst": [True, False],
    "decimal": [",", "."],
    "wide": ["w"],
    "subject": ["year", ["plot", "tree"], "column 1", "x"],
    "time": ["column 1", ["year", "doy"], ["date", "time"], "x"],
    "select": [{"variable": "t"}, {"x": 1}],
    "variables": [["x"]],
    "missing": [[1, "x"]],
    "reference_day": ["09-30"],
    "splice": ["last"],
}


def damaged(text: str, rng: random.Random) -> str:
    """The text with a few cells, separators or lines replaced, removed or repeated."""
    for _ in range(rng.choice([0, 1, 1, 2, 3, 6])):
        parts = re.findall(rng.choice([r"(?s).", r"\w+|\W", r"[^,;\s]+|[,;\s]", r".*\n|.+"]), text)
        if not parts:
            break
        place = rng.randrange(len(parts))
        old, new = parts[place], rng.choice(PIECES)
        parts[place] = rng.choice([new, new, "", old * 2, old + new, rng.choice(parts)])
        text = "".join(parts)
    return text


def attempt(seed: int, folder: Path) -> tuple[str, str] | None:
    """Where reading failed, and a report; None if it gave data or an `FdalagError`."""
    rng, paths, texts = random.Random(seed), [], []
    name = rng.choice(list(TABLES))
    for number in range(rng.choice([1, 1, 1, 2])):
        name = rng.choice([name, rng.choice(list(TABLES))])
        texts.append(damaged(TABLES[name], rng))
        paths.append(folder / f"{number}{name}")
        paths[-1].write_bytes(texts[-1].encode())
    names = rng.sample(list(OPTIONS), rng.choice([0, 0, 1, 1, 2]))
    options = {name: rng.choice(OPTIONS[name]) for name in names}
    try:
        fdalag.curves(*paths, **options)
    except fdalag.FdalagError:
        pass
    except Exception as error:
        own = [f for f in traceback.extract_tb(error.__traceback__) if "fdalag" in f.filename]
        where = f"{Path(own[-1].filename).name}:{own[-1].lineno}"
        return where, f"seed {seed}, {where}, {error!r:.150}\n    {texts} {options}"
    return None


def main(seconds: float, first_seed: int) -> int:
    warnings.simplefilter("error")  # NumPy's and pandas's warnings count as failures
    warnings.simplefilter("ignore", fdalag.FdalagWarning)
    failures, seed, end = set(), first_seed, time.process_time() + seconds
    with tempfile.TemporaryDirectory() as folder:
        while time.process_time() < end:
            if (failure := attempt(seed, Path(folder))) and failure[0] not in failures:
                failures.add(failure[0])
                print(failure[1])
            seed += 1
    print(f"{seed - first_seed:,} inputs, {len(failures)} places of failure")
    return int(bool(failures))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60, help="of CPU time")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    sys.exit(main(arguments.seconds, arguments.seed))
