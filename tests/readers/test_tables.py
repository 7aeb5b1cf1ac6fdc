import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from fdalag.errors import DataError, FdalagWarning
from fdalag.readers import curves, to_frame
from fdalag.readers.inspection import describe
from fdalag.readers.sources import read_alike, reading_options
from fdalag.readers.writing import write_csv

pytestmark = pytest.mark.filterwarnings("error::fdalag.errors.FdalagWarning")

CLEAN = """well,date,head
007,2001-03-04,1.5
007,2001-03-25,-2.25
NA,2001-04-03,1234.5
Zürich,2001-12-31,4.0
"""
EXPECTED = [
    ["007", pd.Timestamp("2001-03-04"), 1.5],
    ["007", pd.Timestamp("2001-03-25"), -2.25],
    ["NA", pd.Timestamp("2001-04-03"), 1234.5],
    ["Zürich", pd.Timestamp("2001-12-31"), 4.0],
]


@pytest.fixture
def read(tmp_path):
    def read(content, *others, **options):
        path = tmp_path / "field.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return curves(path, *others, **options)

    return read


def rows(data, name="head"):
    return to_frame(data, name).values.tolist()


def dated(spelling):
    text = CLEAN
    for _, date, _ in EXPECTED:
        text = text.replace(f"{date:%Y-%m-%d}", f'"{date.strftime(spelling)}"')
    return text


FORMS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "cp1252": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "spaces": CLEAN.replace(",", "   "),
    "padding": CLEAN.replace(",", " , "),
    "title": "Heads, in metres, 2001\n\n" + CLEAN,
    "padded title": "Heads,,\n,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "trailing commas": CLEAN.replace("\n", ",\n").replace("head,", "head"),
    "footer": CLEAN + "\nSource: our own\n",
    "units row": CLEAN.replace("head\n", "head\n,,m\n"),
    "case": CLEAN.replace("well,date,head", " Well ID,DATE ,Head (m)"),
    "row names": "".join(f"{n}," * bool(n) + f"{r}\n" for n, r in enumerate(CLEAN.splitlines())),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"').replace("-2.25", "\u22122.25"),
    "missing": CLEAN
    + "".join(f"007,2002-01-0{n + 1},{m}\n" for n, m in enumerate(["", "n/a", "-", "#N/A"])),
    "unsorted": "\n".join(CLEAN.splitlines()[i] for i in (0, 4, 2, 3, 1)),
    "parts": CLEAN.replace("date", "year,month,day")
    .replace("1-", "1,")
    .replace("3-", "3,")
    .replace("4-", "4,")
    .replace("2-", "2,"),
    "day of year": dated("%Y,%j").replace('"', "").replace("date", "year,doy"),
    **{
        spelling: dated(spelling)
        for spelling in (
            *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%Y%m%d", "%d-%b-%Y", "%d%b%Y"),
            *("%A, %B %d, %Y", "%Y-%m-%dT00:00:00Z", "%Y-%m-%d 01:00+01:00", "%Y-%m-%d 02:00 CEST"),
            "%m/%d/%Y 12:00 AM",
        )
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_like_the_clean_file(read, form):
    assert rows(read(FORMS[form])) == EXPECTED


def test_a_table_round_trips_through_netcdf(read, tmp_path):
    data = read(CLEAN, pd.DataFrame({"well": ["007", "NA", "Zürich"], "soil": ["a", None, "b"]}))
    data.to_netcdf(tmp_path / "a.nc")
    xr.testing.assert_identical(curves(tmp_path / "a.nc"), data)


def test_a_workbook_with_notes_and_a_margin(tmp_path):
    frame = pd.DataFrame(EXPECTED, columns=["well", "date", "head"])
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"About": ["Heads"]}).to_excel(book, sheet_name="notes", index=False)
        frame.to_excel(book, sheet_name="heads", index=False, startrow=2, startcol=1)
    assert rows(curves(tmp_path / "a.xlsx")) == EXPECTED


def test_r_files():
    # CLEAN, saved by R with a factor and a Date; `instants` has POSIXct in Europe/Berlin instead.
    folder = Path(__file__).parent
    assert rows(curves(folder / "heads.rds")) == EXPECTED
    assert rows(curves(folder / "heads.rda", sheet="instants")) == EXPECTED
    with pytest.raises(DataError, match=r"sheet=.*'heads', 'instants'"):
        curves(folder / "heads.rda")


def test_ambiguous_dates_need_an_option(read):
    text = "id,date,head\na,03/04/2001,1\na,05/04/2001,2\n"
    with pytest.raises(DataError, match=r"'03/04/2001' \(row 2\).*dayfirst=True"):
        read(text)
    assert rows(read(text, dayfirst=True))[0][1] == pd.Timestamp("2001-04-03")
    assert rows(read(text, dayfirst=False))[0][1] == pd.Timestamp("2001-03-04")


def test_ambiguous_numbers_need_an_option(read):
    text = 'id,time,head\na,0.5,"1,234"\na,1.5,17\n'
    with pytest.raises(DataError, match=r"'1,234' in column 'head', row 2.*decimal="):
        read(text)
    assert rows(read(text, decimal=","))[0][2] == 1.234
    assert rows(read(text, decimal="."))[0][2] == 1234
    with pytest.raises(DataError, match="ambiguous"):
        read("id;time;head\na;0,5;1.234\na;1,5;17\n")


def test_a_stray_word_is_reported_with_its_row(read):
    with pytest.warns(FdalagWarning, match="'dry' in column 'head', row 5"):
        data = read("Title\n" + CLEAN.replace("1234.5", "dry"))
    assert rows(data) == [*EXPECTED[:2], EXPECTED[3]]


def test_a_sentinel_is_warned_of_and_can_be_declared(read):
    text = CLEAN.replace("1234.5", "-9999")
    with pytest.warns(FdalagWarning, match=r"missing=\[-9999\]"):
        read(text)
    assert len(rows(read(text, missing=[-9999]))) == 3


def test_times_of_day_and_zones(read):
    text = "date,time,x\n2021-07-01,1:30 PM,1\n2021-12-01,13:30,2\n"
    assert [str(row[1]) for row in rows(read(text, timezone="Europe/Berlin"), "x")] == [
        "2021-07-01 11:30:00",
        "2021-12-01 12:30:00",
    ]
    text = "time,x\n2021-10-31T02:30+02:00,1\n2021-10-31T02:30+01:00,2\n"
    assert [row[1].hour for row in rows(read(text), "x")] == [0, 1]


def test_dates_far_from_today_and_on_model_calendars(read):
    assert read("date,x\n0850-01-01,1\n2500-01-01,2\n")["time"].dt.year.values.tolist() == [
        850,
        2500,
    ]
    text = "date,x\n2001-02-29,1\n2001-02-30,2\n"
    with pytest.raises(DataError, match="calendar="):
        read(text)
    assert read(text, calendar="360_day")["time"].dt.day.values.tolist() == [29, 30]


def test_ids_of_digits_keep_their_zeros_and_their_length(read):
    ids = ["007", "07", "12345678901234567890", "1e3", "7"]
    data = read("id,time,y\n" + "".join(f"{label},0,1\n" for label in ids))
    assert data["subject"].values.tolist() == ids


def test_ids_of_digits_stay_numbers_above_a_footer_and_after_pandas_made_them_floats(read):
    assert read("id,time,y\n2.0,0,1\n10.0,0,2\nEnd of data\n")["subject"].values.tolist() == [2, 10]


def test_invisible_differences_do_not_split_a_subject(read):
    data = read("id,time,y\nS\u00fcd 1,0,1\nSu\u0308d\u00a01,1,2\n")
    assert data["subject"].values.tolist() == ["S\u00fcd 1"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id,time,y\nB1,0,1\nb1,1,2\n", "differ only in case"),
        ("id,1,2\na,0,1\nTotal,0,1\n", "'Total' was read as a subject"),
        ("id,time,y\na,0,1 mm\na,1,2 mm\n", "'1 mm' in row 2"),
        ("id,time,y\na,0,1\n,1,2\n", "no 'id' were left out; the first is row 3"),
        ("id,time,x,y\na,0,1,2\na,1,2\na,2,1,2\n", "Line 3 has fewer"),
    ],
)
def test_likely_slips_are_warned_of(read, content, message):
    with pytest.warns(FdalagWarning, match=message):
        read(content)


def test_counts_of_seconds_are_not_mistaken_for_dates(read):
    assert read("time,y\n1801010100,1\n1801010101,2\n")["time"].dtype == float


def test_awkward_names_survive_netcdf(read, tmp_path):
    data = read(
        "id,date,time,y,y_count,rain mm/h\na,2001-01-01,3,1,2,3\na,2001-01-05,4,2,3,5\n",
        time="date",
    )
    data.to_netcdf(tmp_path / "a.nc")
    xr.testing.assert_identical(curves(tmp_path / "a.nc"), data)
    assert [rows(data, name)[1][2] for name in ("y_count", "rain mm/h", "time_column")] == [3, 5, 4]


def test_later_data_are_read_with_the_recorded_options(read):
    recorded = reading_options(
        read("bore,when,y\na,03/04/2001,1\n", subject="bore", time="when", dayfirst=True)
    )
    later = pd.DataFrame({"subject": ["b"], "when": ["05/06/2001"], "y": [2]})
    assert rows(read_alike(later, recorded), "y") == [["b", pd.Timestamp("2001-06-05"), 2]]


def test_age_is_a_covariate_in_a_table_of_subjects(read):
    assert read("id,age,sex\na,30,m\nb,40,f\n")["age"].values.tolist() == [30, 40]


def test_a_row_a_year_and_a_column_a_day(read):
    frame = pd.DataFrame(np.arange(730).reshape(2, 365), [2001, 2002]).rename(
        columns=lambda k: f"X{k + 1}"
    )
    text = frame.to_csv(index_label="year")
    assert rows(read(text, wide="temp"), "temp")[366] == ["all", pd.Timestamp("2002-01-02"), 366]
    assert rows(read(text, wide="temp", subject="year"), "temp")[365] == [2002, 1, 365]


def test_a_wide_data_frame_may_have_its_years_as_the_index():
    widths = pd.DataFrame({"a": [1.0, 2], "b": [3.0, 4]}, index=[2001, 2002])
    assert rows(curves(widths, wide="width"), "width")[2] == ["b", 2001, 3]


def test_extra_columns(read):
    data = read(
        "tree,time,y,fold,plot,remark\n1,0,5,0,07,ok\n1,1,6,0,07,wet\n2,0,7,1,8,\n2,1,9,1,8,ok\n"
    )
    assert data["fold"].values.tolist() == [0, 1]
    assert data["plot"].values.tolist() == ["07", "8"]
    assert rows(data, "remark") == [[1, 0, "ok"], [1, 1, "wet"], [2, 1, "ok"]]


def test_one_new_subject_with_no_rain_still_has_a_curve(read):
    data = read("id,time,rain,temp\na,0,0,5\na,1,0,6\na,2,0,7\n")
    assert data["rain"].values.tolist() == [[0, 0, 0]]


def test_ids_meet_across_sources_and_strangers_are_reported(read):
    other = pd.DataFrame({"subject": [7.0, 8.0], "soil": ["clay", "sand"]})
    with pytest.warns(FdalagWarning, match="lacks 1 subject") as caught:
        data = read("id,time,y\n7,0,1\nx,0,2\n", other)
    assert [str(each.message)[-4:] for each in caught if each.category is FdalagWarning] == [
        "'8'.",
        "'x'.",
    ]
    assert dict(rows(data, "soil")) == {"7": "clay", "8": "sand"}


def test_trees_get_the_weather_of_their_plot(read):
    weather = pd.DataFrame({"plot": list("aaabbb"), "time": [0, 1, 2] * 2, "x": range(6)})
    data = read("tree,plot,time,y\n1,b,2,5\n2,a,2,6\n3,b,2,7\n", weather)
    assert data["x"].values[:, 0].tolist() == [3, 0, 3]


def test_wide_tables_read_like_the_long_one(read):
    long = rows(read("tree,year,width\na,2001,1\na,2002,2\nb,2001,3\nb,2003,4\n"), "width")
    for text in (
        "tree,2001,2002,2003\na,1,2,\nb,3,NA,4\n",
        '"",X2001,X2002,X2003\nb,3,,4\na,1,2,\n',
        "year,b,a\n2001,3,1\n2002,,2\n2003,4,\n",
        "tree,w_2001,w_2002,w_2003\na,1,2,\nb,3,NA,4\n",
    ):
        assert rows(read(text, wide="width"), "width") == long
    trees = pd.DataFrame({"tree": ["a", "b"], "age": [5, 9]})
    assert rows(read("year,b,a\n2001,3,1\n2002,,2\n2003,4,\n", trees), "field") == long


def test_a_column_for_each_month(read):
    data = read("Year,Jan,Feb,Mar,Annual\n2001,1,2,3,6\n2002,4,5,6,15\n", wide="rain")
    assert rows(data, "rain")[4] == ["all", pd.Timestamp("2002-02-01"), 5]


def test_a_yearly_response_needs_its_reference_day(read):
    climate = pd.DataFrame({"date": pd.date_range("2000-01-01", periods=900), "x": range(900)})
    text = "tree,year,width\na,2000,1\na,2001,2\n"
    with pytest.raises(DataError, match="reference_day="):
        read(text, climate)
    data = read(text, climate, reference_day="09-30")
    assert rows(data, "width")[1] == ["a", pd.Timestamp("2001-09-30"), 2]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (CLEAN.encode() + b"S\xfcd,2001-01-01,1\n", "mixes UTF-8"),
        ("well,date,head\n", "no rows"),
        (CLEAN[:-8], "cut short"),
        (CLEAN + 'a,2001-01-01,"4\n', "never closed"),
        (CLEAN + "a,2001-01-01,1,5\n", "Line 6 has more|no header"),
        (CLEAN + "a,soon,1\n", "'soon' in column 'date', row 6"),
        (CLEAN + "a,2001-02-30,1\n", r"'2001-02-30' \(row 6\) does not exist"),
        (CLEAN.replace("4.0", "inf"), "'head' is infinite for subject 'Zürich'"),
        ("well,date,head,head\na,1,2,3\n", "Two columns are named 'head'"),
        ("bore,time,y\na,0,1.5\na,1,2\nb,0,3\nb,1,4\n", "subject='bore'"),
        ("a,b\n1,2\n", "subject= and time="),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR", "not a table"),
        (b"PK\x03\x04 cut", "cut short"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cut short"),
        ('{"well": 1, "head": 2}', "not a table"),
    ],
)
def test_bad_files_get_one_line(read, content, message):
    with pytest.raises(DataError, match=message) as caught:
        read(content)
    assert "\n" not in str(caught.value)


def test_a_misspelt_column_is_refused(read):
    with pytest.raises(DataError, match="Did you mean 'well'"):
        read(CLEAN, subject="wel")


@given(
    st.lists(
        st.text("=+-@'\",; aé0\n", min_size=1).filter(lambda t: t == t.strip()),
        min_size=1,
        unique=True,
    )
)
def test_written_ids_cannot_run_and_come_back(tmp_path_factory, ids):
    path, ids = tmp_path_factory.mktemp("csv") / "out.csv", [*ids, "=1+1"]
    write_csv(pd.DataFrame({"subject": ids, "time": 0.1, "y": -np.arange(len(ids)) / 3}), path)
    written = pd.read_csv(path, dtype=str, keep_default_na=False)["subject"]
    assert not written.str.match(r"[=+\-@]").any()
    assert {row[0]: row[2] for row in rows(curves(path), "y")} == {
        label: -place / 3 for place, label in enumerate(ids)
    }


def test_inspection_shows_what_was_understood(tmp_path):
    (tmp_path / "a.csv").write_text(FORMS["%d/%m/%Y"], encoding="utf-8")
    text = describe(tmp_path / "a.csv")
    for fact in ("Subjects: 3", "sparse, 4 values", "2001-03-04 to 2001-12-31", "day first"):
        assert fact in text
