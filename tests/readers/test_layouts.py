"""Files as stations, loggers and laboratories write them. All values are invented."""

import bz2
import io
import lzma
import struct
import zipfile

import numpy as np
import pandas as pd
import pytest

from fdalag.errors import DataError, FdalagWarning
from fdalag.readers import curves, to_frame

pytestmark = pytest.mark.filterwarnings("error::fdalag.errors.FdalagWarning")

DAYS = [pd.Timestamp(f"2001-03-{day}") for day in (14, 15, 16)]
RAIN = "date,rain\n2001-03-14,0.5\n2001-03-15,0\n2001-03-16,2.5\n"


@pytest.fixture
def read(tmp_path):
    def read(content, name="field.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return curves(tmp_path / name, **options)

    return read


def series(data, name="rain"):
    return to_frame(data, name).iloc[:, 1:].values.tolist()


def each_day(line, head=""):
    return head + "".join(
        line.format(day=day, rain=rain) + "\n" for day, rain in ((14, 0.5), (15, 0.0), (16, 2.5))
    )


HEADERS = {
    "a Series": RAIN.replace("date", ""),
    "a quoted blank corner": each_day('"2001-03-{day}",{rain}', '"","rain"\n'),
    "keys and values above": "Station,Elm\nLat,52.1\nLon,4.5\nHeight,3\nYear,2001\n" + RAIN,
    "padded keys above": each_day("2001-03-{day},{rain},A", "Lat,52,\nLon,4,\nwhen,rain,by\n"),
    "a block of details": "station,lat,lon,name\n7,52.1,4.5,Elm\n\n" + RAIN,
    "a dated block of details": each_day(
        "B1,{day}-03-2001,{rain},,",
        "Titel:,,,,\nDatum:,18-01-2021,,,\n\nLocatie,X,Y,Begin,Eind\nB1,1,2,14-01-2001,28-02-2001\n"
        "\nLocatie,Peildatum,rain,Opmerking,\n",
    ),
    "many remarks": '# a 3" gauge, year 2001, day by day\n' * 700 + RAIN,
    "a header in a remark": each_day(
        "  7,200103{day},{rain}", "# Rain\n# STN,YYYYMMDD,  rain\n#\n"
    ),
    "remarks between": RAIN.replace("2001-03-15", "# moved, by 3, metres\n2001-03-15"),
    "a repeated header": RAIN.replace("2001-03-16", "date,rain\n2001-03-16"),
    "a logger": each_day(
        '"2001-03-{day} 00:00:00",{day},{rain}',
        '"TOA5","Elm","CR1","1234","Std.1"\n"TIMESTAMP","RECORD","rain"\n"TS","RN","mm"\n'
        '"","","Tot"\n',
    ),
    "a numbered logger": each_day(
        "{day},03/{day}/2001 12:00:00 AM,{rain}",
        '"Plot Title: 7"\n"#","Date Time, GMT+00:00",rain\n',
    ),
    "field widths": each_day("X\t2001-03-{day}\t{rain}", "by\tdatetime\train\n5s\t20d\t14n\n"),
    "a ruled line": each_day("2001-03-{day}  {rain}", "date        rain\n----------  ----\n"),
    "spaces and tabs": each_day("2001 03 {day}\t{rain}\t1", "52.1\n8\nYear Mnth Day\train\tx\n"),
    "spaces over tabs": each_day("2001 03 {day}\t{rain}\t1", "Year Mnth Day rain x\n"),
    "two remarks as header": each_day(
        "2001 03 {day} 00 00 {rain}", "#YY  MM DD hh mm rain\n#yr  mo dy hr mn mm/h\n"
    ),
    "a stamp with a space": each_day("2001-03-{day} 00:00  {rain}", "time  rain\n"),
    "a unit after a space": each_day("2001-03-{day}  {rain}", "date  rain (mm)\n"),
    "a blank among spaces": "date        snow  rain\n2001-03-14   1.0   0.5\n"
    "2001-03-15         0.0\n2001-03-16   3.0   2.5\n",
    "a name with a space": "place    date        rain\nElm      2001-03-14   0.5\n"
    "Elm Row  2001-03-15   0.0\nElm      2001-03-16   2.5\n",
    "marked values": RAIN.replace("0.5", "0.5*").replace("2.5", "2.5#"),
    "bzip2": bz2.compress(RAIN.encode()),
    "xz": lzma.compress(RAIN.encode()),
}
PARTS = {
    "YYYY,MM,DD": "2001,3,{day}",
    "Year,Mnth,Day": "2001,03,{day}",
    "Y,M,D": "2001,3,{day}",
    "d,m,y": "{day},3,2001",
    "Jahr,Monat,Tag": "2001,3,{day}",
    "year,maaned,day": "2001,3,{day}",
    "day,which,year": "{day},March,2001",
    "LOCAL_YEAR,LOCAL_MONTH,LOCAL_DAY": "2001,3,{day}",
    "Y,Month,D": "2001,3,{day}",
    "year,month,giorno": "2001,3,{day}",
    "date": "{day}032001",
    "date,day": "2001-03,{day}",
    "MESS_DATUM": "200103{day}",
    "time": "200103{day}00",
    "TIMESTAMP_START": "200103{day}0000",
    "timestamp": "200103{day}000000000",
    "Datum": "200103{day}00:00",
    "when": "200103{day}T0100+0100",
    "datetime": "{day}MAR2001:00:00:00",
}
FILES = HEADERS | {
    head: each_day(line + ",{rain}", f"{head},rain\n") for head, line in PARTS.items()
}


@pytest.mark.parametrize("form", FILES)
def test_every_layout_gives_the_same_rain(read, form):
    assert series(read(FILES[form])) == [[DAYS[0], 0.5], [DAYS[1], 0], [DAYS[2], 2.5]]


def test_a_zip_archive_of_one_table(read):
    def zipped(*names):
        with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
            for name in names:
                archive.writestr(name, RAIN)
        return buffer.getvalue()

    assert series(read(zipped("a.csv"), "a.zip"))[2] == [DAYS[2], 2.5]
    with pytest.raises(DataError, match=r"'a\.csv', 'b\.csv'\. Unpack"):
        read(zipped("a.csv", "b.csv"), "a.zip")


def test_monthly_station_text_keeps_its_units_in_place(read):
    data = read(
        "Elm\nLocation: 100E 200N, Lat 52.1 Lon -4.5, 133 metres amsl\nA star marks an estimate.\n"
        "   yyyy  mm   tmax      af    rain     sun\n"
        "              degC    days      mm   hours\n"
        "   2001   1   11.0       1    51.0     ---\n"
        "   2001   2   12.0*      2    52.0   102.0#\n"
        "   2001   3   13.0       0    53.0   103.0#  Provisional\n"
    )
    assert series(data) == [[pd.Timestamp(2001, month, 1), 50 + month] for month in (1, 2, 3)]
    assert [data[name].attrs["units"] for name in data] == ["degC", "days", "mm", "hours"]
    assert data["tmax"].values.tolist() == [11, 12, 13]


def test_a_data_row_never_becomes_a_header(read):
    with pytest.warns(FdalagWarning, match="no header"):
        data = read(each_day("{day};2001.03.{day} 00:00;{rain}"))
    assert series(data, "column 3") == [[DAYS[0], 0.5], [DAYS[1], 0], [DAYS[2], 2.5]]
    for text in ("1,0.5\n2,0.7\n3,0.1\n", "a,1,2.5\na,2,3.5\nb,1,0.5\n"):
        with pytest.raises(DataError, match="no header"):
            read(text)
    assert read("id,dose,sex\na,NA,m\nb,40,f\n")["sex"].values.tolist() == ["m", "f"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (RAIN + "\ndate,snow\n2001-03-17,1\n2001-03-18,2\n", "Another table .* row 6"),
        ("date a b\n2001-03-14 1 2\n2001-03-15 3\n2001-03-16 4 5\n", "Line 3 has 2 fields"),
        (each_day("3,{day},2001,{rain}", "Md,day,year,rain\n"), r"'Md' may be the month"),
        (each_day("3,{day},{rain}", "MM,DD,rain\n"), "may be 'DD', 'MM'"),
        (
            "id,year,month,dekad,x\n"
            + "a,2001,1,1,.5\na,2001,1,2,.6\na,2001,2,1,.7\na,2001,2,2,.8\n",
            "'dekad' looks like",
        ),
        (b"GRIB\x00\x00\x00\x02", "GRIB.*cdo"),
        (b"II*\x00\x08\x00", "TIFF"),
        (b"\x0e\x03\x13\x01\x00", "HDF4"),
        (b"SQLite format 3\x00", "SQLite"),
        ("ZZ000000001200101PRCP" + "   40  7" * 31 + "\n", "GHCN"),
    ],
)
def test_what_cannot_be_read_is_named(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content)


def test_parts_can_be_named(read):
    text = each_day("3,{day},2001,{rain}", "b,c,a,rain\n")
    assert series(read(text, time=["a", "b", "c"]))[0] == [DAYS[0], 0.5]
    assert series(read("date,rain\n2001073,0.5\n2001074,1\n"))[0] == [DAYS[0], 0.5]


@pytest.mark.parametrize(
    ("head", "lines"),
    [
        ("date,time", ("20010314,930", "20010314,1400", "20010315,930")),
        ("year,doy,hour", ("2001,73,930", "2001,73,1400", "2001,74,930")),
        ("year,month,day,time", ("2001,3,14,930", "2001,3,14,1400", "2001,3,15,930")),
        ("Datum,Uhrzeit", ("14.03.2001,09:30", "14.03.2001,14:00", "15.03.2001,09:30")),
        ("date,hr,min", ("2001-03-14,9,30", "2001-03-14,14,0", "2001-03-15,9,30")),
        ("date,time", ("2001-03-14,10:30 CET", "2001-03-14,15:00 CET", "2001-03-15,10:30 CET")),
        ("time (UTC+1)", ("2001-03-14 10:30", "2001-03-14 15:00", "2001-03-15 10:30")),
        ("time\nUTC-1", ("2001-03-14 08:30", "2001-03-14 13:00", "2001-03-15 08:30")),
        ("# Time zone: EST\ntime", ("2001-03-14 04:30", "2001-03-14 09:00", "2001-03-15 04:30")),
        (
            "time,utc_offset",
            ("2001-03-14 15:00,5.5", "2001-03-14 13:00,-1", "2001-03-15 09:30,0"),
        ),
        (
            "time,z",
            ("2001-03-14 18:30,Asia/Tokyo", "2001-03-14 14:00,UTC", "2001-03-15 10:30,CET"),
        ),
    ],
)
def test_times_of_day_and_zones_wherever_they_are_stated(read, head, lines):
    head = head.replace("time\nUTC-1", "time,rain\nUTC-1,mm") + ",rain" * ("UTC-1" not in head)
    data = read("\n".join([head, *(f"{line},{k}.5" for k, line in enumerate(lines))]))
    assert [f"{time:%d %H:%M}" for time, _ in series(data)] == ["14 09:30", "14 14:00", "15 09:30"]


def test_measurements_that_are_named_like_parts_of_a_time(read):
    data = read("year,month,day,h\n2001,3,14,7\n2001,3,15,9\n")
    assert series(data, "h") == [[DAYS[0], 7], [DAYS[1], 9]]
    data = read("date,hour,mm\n2001-03-14,0,2\n2001-03-15,0,0\n")
    assert series(data, "mm") == [[DAYS[0], 2], [DAYS[1], 0]]
    assert read("2001,2002,tree\n1,2,a\n3,4,b\n")["field"].values.tolist() == [[1, 2], [3, 4]]


def test_the_time_of_sunrise_is_not_the_time_of_a_daily_value(read):
    text = each_day("2001-03-{day},06:{day},{rain}", "date,sunrise,rain\n")
    assert series(read(text))[0] == [DAYS[0], 0.5]


def test_a_zone_that_is_unclear_is_named(read):
    text = "time,tz,rain\n2001-07-01 01:00,BST,1\n"
    with pytest.raises(DataError, match=r"'BST'.*timezone="):
        read(text)
    assert series(read(text, timezone="Europe/London"))[0][0] == pd.Timestamp("2001-07-01")
    with pytest.warns(FdalagWarning, match="mentions the zone 'MEZ'"):
        read("Alle Zeiten in MEZ\ntime,rain\n2001-07-01 01:00,1\n")


def test_written_midnights_are_moved_and_dates_are_not(read):
    stamp = pd.Timestamp("2001-03-13 23:00")
    midnights = each_day("2001-03-{day} 00:00,{rain}", "time,rain\n")
    assert series(read(midnights, timezone="Europe/Berlin"))[0][0] == stamp
    frame = pd.DataFrame({"time": DAYS, "rain": 1.0})
    assert series(curves(frame, timezone="Europe/Berlin"))[0][0] == stamp
    with pytest.warns(FdalagWarning, match="timezone=.* had no effect"):
        assert series(read(RAIN, timezone="Europe/Berlin"))[0][0] == DAYS[0]


@pytest.mark.parametrize("step", ["h", "20min"])
@pytest.mark.parametrize("order", ["recorded", "newest first", "by the clock", "by time"])
@pytest.mark.parametrize("zone", ["Europe/Berlin", "Europe/Dublin", "America/New_York"])
def test_the_hour_that_occurs_twice(step, order, zone):
    utc = pd.date_range("2021-10-30", "2021-11-08", freq=step)
    local = utc.tz_localize("UTC").tz_convert(zone).tz_localize(None)
    one = pd.DataFrame({"time": local, "rain": np.sin(np.arange(len(utc)))})
    frame = pd.concat([one.assign(site="a"), one.assign(site="b")])
    frame = {
        "recorded": frame,
        "newest first": frame[::-1],
        "by the clock": frame.sort_values(["site", "time"], kind="stable"),
        "by time": frame.sort_index(kind="stable"),
    }[order]
    data = curves(frame, timezone=zone)
    assert (data["time"].values == utc).all()
    assert (data["rain"].values == one["rain"].values).all()


def test_clock_changes_that_cannot_be_settled():
    def logged(*hours, day="2021-10-31"):
        times = [pd.Timestamp(day) + pd.Timedelta(hours=hour) for hour in hours]
        return curves(pd.DataFrame({"time": times, "x": 0.5}), timezone="Europe/Berlin")

    with pytest.raises(DataError, match="order of the rows"):
        logged(3, 2, 0, 2, 1, 4)
    with pytest.raises(DataError, match=r"skip it in spring.*timezone='\+01:00'"):
        logged(1, 2, 3, day="2021-03-28")
    with pytest.warns(FdalagWarning, match="only once here"):
        logged(1, 2, 3)


@pytest.mark.parametrize("spelling", ["%Y-%m-%dT%H:%M:%S%z", "%d.%m.%Y %H:%M %Z", "unpadded"])
def test_a_long_record_of_stamps_that_all_differ(read, spelling):
    utc = pd.date_range("2021-10-20", periods=2500, freq="10min")
    local = utc.tz_localize("UTC").tz_convert("Europe/Berlin")
    unpadded = [f"{t.month}/{t.day}/{t.year} {t.hour}:{t.minute:02}" for t in utc]
    written = unpadded if spelling == "unpadded" else local.strftime(spelling)
    data = read(pd.DataFrame({"time": written, "x": 0.5}).to_csv(index=False))
    assert (data["time"].values == utc).all()


def test_the_year_9999_is_a_missing_date(read):
    with pytest.warns(FdalagWarning, match="no 'date' were left out; the first is row 5"):
        assert len(series(read(RAIN + "9999-12-31,4\n"))) == 3


def test_years_as_row_names(read):
    chronology = [[1990, 1.1], [1991, 0.9]]
    assert series(read('"","std"\n"1990",1.1\n"1991",0.9\n'), "std") == chronology
    assert series(curves(pd.DataFrame({"std": [1.1, 0.9]}, [1990, 1991])), "std") == chronology
    data = read('"",Jan,Feb,Mar\n"1990",1,2,3\n"1991",4,5,6\n', "rain.csv")
    assert series(data)[4] == [pd.Timestamp("1991-02-01"), 5]
    assert series(read(RAIN.replace("date,rain", ",0"), "rain.csv"))[0] == [DAYS[0], 0.5]


def test_a_row_a_month_and_a_column_a_day(read):
    head = "year,month," + ",".join(f"d{day}" for day in range(1, 32))
    february = "2001,2," + ",".join(map(str, [*range(1, 29), -99, -99, -99]))
    data = read(f"{head}\n{february}\n2001,3,{','.join(map(str, range(29, 60)))}\n", wide="rain")
    assert series(data) == [[t, k] for k, t in enumerate(pd.date_range("2001-02", "2001-03-31"), 1)]


@pytest.mark.parametrize("blank", [59, 365])
def test_the_short_years_of_a_table_of_366_days(blank):
    rows = [np.insert(np.arange(365.0), blank, np.nan), np.arange(365.0, 731)]
    data = curves(pd.DataFrame(rows, [2003, 2004], range(1, 367)), wide="rain")
    assert series(data) == [[t, k] for k, t in enumerate(pd.date_range("2003", "2004-12-31"))]


def test_numbered_columns_with_any_prefix(read):
    text = "child,pm25_1,pm25_2,o3_1,o3_2,sex\na,1,2,3,4,f\nb,5,6,7,8,m\n"
    data = read(text, wide="exposure", subject="child")
    assert data["pm25"].values.tolist() == [[1, 2], [5, 6]]
    assert data["o3"].values.tolist() == [[3, 4], [7, 8]]
    data = read("id,pm25_1,pm25_2,a,b,c\nx,1,2,3,4,5\n", wide="dust")
    assert series(data, "dust") == [[1, 1], [2, 2]]


def test_twenty_flag_columns_take_one_line(read):
    head = "date," + ",".join(f"x{k},x{k}_flag" for k in range(20))
    data = read(each_day("2001-03-{day}" + ",{rain},A" * 20, head + "\n"))
    assert len(data) == 20
    assert data.attrs["fdalag_notes"].count("_flag") == 3


RINGS = """ELM    1 Invented elms                                    ULSP
ELM    2 Nowhere      Elm                  10M  5200 00400    __    1987 2001
ELM    3 Model-made
ELM00A  1987   100     0   999
ELM00A  1990   107  -999   999
ELMLONG11998  1500   999
ELMLONG12000  2000 -9999
OLD    -1001   250
OLD    -1000   999
"""


@pytest.mark.parametrize("name", ["elm.rwl", "elm.txt"])
def test_ring_widths_in_the_tucson_format(read, name):
    data = read(RINGS, name)
    assert data["width"].attrs["units"] == "mm"
    assert to_frame(data, "width").values.tolist() == [
        *(["ELM00A", year, mm] for year, mm in ((1987, 1), (1988, 0), (1989, 9.99), (1990, 1.07))),
        *(["ELMLONG1", year, mm] for year, mm in ((1998, 1.5), (1999, 0.999), (2000, 2))),
        ["OLD", -1001, 2.5],
    ]


def test_faults_in_tucson_files(read):
    with pytest.raises(DataError, match="'A' stops on line 1 without"):
        read("A       1990   100   101\n", "a.rwl")
    with pytest.raises(DataError, match="1990 a second time on line 2"):
        read("A       1990   100   999\n" * 2, "a.rwl")


def test_a_chronology_in_the_tucson_format(read):
    lines = "ELM   1988" + "9990  0" * 8 + "1100  5 900 12\nELM   1990" + "1000101" + "9990  0" * 9
    data = read("ELM    1 Invented elms\n" + lines + "\n", "elm.crn")
    assert series(data, "index") == [[1988, 1.1], [1989, 0.9], [1990, 1]]
    assert data["samples"].values.tolist() == [5, 12, 101]
    kinds = "".join(f"{line}  {kind}\n" for kind in ("std", "res") for line in lines.splitlines())
    assert series(read(kinds, "elm.crn"), "index_res") == series(data, "index")


def test_long_integers_from_r(read):
    def head(kind, size, flags=0):
        return struct.pack(">ii", kind | flags, size)

    def chars(text):
        return head(9, len(text), 0x40000) + text.encode()

    def texts(*items):
        return head(16, len(items)) + b"".join(map(chars, items))

    def attrs(named):
        pairs = (struct.pack(">ii", 0x402, 1) + chars(key) + item for key, item in named.items())
        return b"".join(pairs) + struct.pack(">i", 254)

    def integer64(*values):
        return (
            head(14, 2, 0x300) + struct.pack(">2q", *values) + attrs({"class": texts("integer64")})
        )

    frame = head(19, 2, 0x300) + integer64(2**55 + 1, 2**55 + 2) + integer64(7, -(2**63))
    rows = head(13, 2) + struct.pack(">ii", -(2**31), -2)
    frame += attrs({"names": texts("id", "y"), "row.names": rows, "class": texts("data.frame")})
    data = read(b"X\n" + struct.pack(">iii", 2, 0x040200, 0x020300) + frame, "a.rds")
    assert data["subject"].values.tolist() == [2**55 + 1, 2**55 + 2]
    np.testing.assert_equal(data["y"].values, [7, np.nan])


@pytest.mark.parametrize("kind", ["c", "pyarrow", "table", "parquet", "feather"])
def test_arrow_data(read, tmp_path, kind):
    pytest.importorskip("pyarrow")
    import pyarrow.csv

    text = each_day("7,2001-03-{day},{rain}", "id,date,rain\n")
    table = pyarrow.csv.read_csv(io.BytesIO(text.encode()))
    if kind in ("c", "pyarrow"):
        table = pd.read_csv(io.StringIO(text), engine=kind, dtype_backend="pyarrow")
    elif kind != "table":
        getattr(table.to_pandas(), f"to_{kind}")(table := tmp_path / "data")
    assert to_frame(curves(table), "rain").equals(to_frame(read(text), "rain"))


@pytest.mark.parametrize("with_arrow", [True, False])
def test_polars_frames(read, monkeypatch, with_arrow):
    polars = pytest.importorskip("polars")
    if not with_arrow:
        monkeypatch.setattr("fdalag.readers.tables.formats.frames.find_spec", lambda name: None)
    frame = polars.read_csv(RAIN.encode(), try_parse_dates=True)
    assert series(curves(frame)) == series(curves(frame.lazy())) == series(read(RAIN))
