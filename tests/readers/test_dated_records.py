"""Dates as agencies, loggers and spreadsheets write them."""

from datetime import datetime, timedelta

import pytest

from lod_fenicsx.errors import InputError
from lod_fenicsx.readers.curves import CurveFile, read_curve
from lod_fenicsx.readers.dates import Calendar

pytestmark = pytest.mark.filterwarnings("error")

START = datetime(2024, 1, 12, 11)
MOMENTS = [START + timedelta(hours=13 * k) for k in range(4)]
NAMES = {"x": "date", "y": "rain"}


def read(folder, text, start="2024-01-12T11:00", unit="hour", **keys):
    (folder / "r.txt").write_text(text)
    calendar = Calendar(datetime.fromisoformat(start), unit)
    x, y = read_curve(CurveFile(file="r.txt", **keys), folder, is_law=False, calendar=calendar)
    return x.tolist(), y.tolist()


def rows(row, head="", moments=MOMENTS):
    return "\n".join([head, *(one.strftime(row).format(k + 1) for k, one in enumerate(moments))])


FORMS = {
    "tabs with blanks inside": (rows("%Y-%m-%d %H:%M\t20\t{}", "date\ttemp\train mm"), NAMES),
    "blanks, one name for the date": (rows("%Y-%m-%d %H:%M {} 20", "date rain temp"), NAMES),
    "blanks, a name for each part": (rows("%m/%d/%Y %I:%M %p {}", "date time half rain"), NAMES),
    "blanks, no name for PM": (rows("%m/%d/%Y %I:%M %p {}", "date time rain"), NAMES),
    "two-digit years": (rows("%d.%m.%y %H:%M;{}"), {}),
    "American two-digit years": (rows("%m/%d/%y %H:%M,{}"), {}),
    "a spreadsheet's days": (rows("%d-%b-%y %H:%M,{}"), {}),
    "compact with a clock": (rows("%Y%m%d,%H:%M,{}"), {}),
    "newest first": ("\n".join(rows("%Y-%m-%dT%H:%M,{}").split()[::-1]), {}),
    "serial numbers": (
        "".join(f"{45303 + (11 + 13 * k) / 24:.6f},{k + 1}\n" for k in range(4)),
        {},
    ),
    "an offset": (rows("%Y-%m-%d %H:%M:%S +0100,{}", "date,rain"), {"start": "2024-01-12T10:00Z"}),
    "USGS": (
        rows(
            "USGS\t01646500\t%Y-%m-%d %H:%M\tEST\t{}\tP",
            "# U.S. Geological Survey\nagency_cd\tsite_no\tdatetime\ttz_cd\t69928_00060\tcd\n"
            "5s\t15s\t20d\t6s\t14n\t10s",
        ),
        {"x": "datetime", "y": "69928_00060", "start": "2024-01-12T16:00Z"},
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_form(tmp_path, form):
    text, keys = FORMS[form]
    assert read(tmp_path, text, **keys) == ([0, 13, 26, 39], [1, 2, 3, 4])


@pytest.mark.parametrize("month", ["%Y-%m", "%b %Y", "%B %Y", "%b-%y", "%m/%Y", "%Y%m"])
def test_months(tmp_path, month):
    text = rows(month + ",{}", moments=[datetime(2024, k, 1) for k in (1, 2, 3)])
    assert read(tmp_path, text, "2024-01-01", "day")[0] == [0, 31, 60]


def test_years_of_two_digits_lie_near_the_start(tmp_path):
    assert read(tmp_path, "31.12.49,1\n01.01.50,2\n", "1949-12-31", "day")[0] == [0, 1]


def test_the_end_of_a_day(tmp_path):
    assert read(tmp_path, "2024-01-12 23:00,1\n2024-01-12 24:00,2\n")[0] == [12, 13]


def test_the_repeated_hour_of_autumn_needs_zones(tmp_path):
    clocks = "01:00{0}", "02:00{0}", "02:00{1}", "03:00{1}"
    text = "".join(f"2024-10-27 {clock},{k}\n" for k, clock in enumerate(clocks))
    with pytest.raises(InputError, match=r"line 3.*repeat in autumn"):
        read(tmp_path, text.format("", ""))
    assert read(tmp_path, text.format(" CEST", " CET"), "2024-10-26T23:00Z")[0] == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (rows("%y-%m-%d,{}"), {}, "the year could be first or last"),
        (rows("%Y-%m-%d %H:%M +0100,{}"), {}, "time zone"),
        (rows("%Y-%m-%d %H:%M XYZT,{}"), {}, "is no date"),
        (rows("%Y-%m-%d %H:%M 20 {}", "date temp rain mm"), NAMES, "one name for each column"),
        (rows("%b %d %H:%M,{}"), {}, "is no date"),
    ],
)
def test_refusal(tmp_path, text, keys, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text, **keys)
