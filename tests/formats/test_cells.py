from datetime import UTC, datetime
from math import nan
from pathlib import Path

import pytest

from controller.errors import InputError
from controller.formats.numbers import read_numbers
from controller.formats.tables import Table
from controller.formats.times import read_times

AFTERNOON = datetime(2026, 1, 15, 13, 5, tzinfo=UTC).timestamp()


def column(cells, separator=","):
    lines = {cell: line for line, cell in enumerate(cells, start=2)}
    return Table(Path("f"), separator, [], 1, ""), lines


@pytest.mark.parametrize(
    ("separator", "cells", "numbers"),
    [
        (",", ["12", "1.234", ".5", ""], [12, 1.234, 0.5, nan]),
        (",", [" 1e3 ", "+4", "n/a", "-"], [1000, 4, nan, nan]),
        (",", ["1,234", "1,234,567"], [1234, 1234567]),
        (",", ["1,234", "0.5"], [1234, 0.5]),
        (";", ["1,234", "0,5"], [1.234, 0.5]),
        (";", ["1.234", "2.345,5"], [1234, 2345.5]),
        (";", ["1.234", "9.5"], [1.234, 9.5]),
        (";", ["1\u202f234,5", "2'000", "９．５"], [1234.5, 2000, 9.5]),
        ("\t", ["1.234"], [1.234]),
    ],
)
def test_numbers(separator, cells, numbers):
    assert read_numbers(*column(cells, separator)) == pytest.approx(numbers, nan_ok=True)


@pytest.mark.parametrize(
    ("separator", "cell", "message"),
    [
        (",", "1,234", "decimal mark or a thousands separator"),
        (";", "1.234", "decimal mark or a thousands separator"),
        ("\t", "1.234", "decimal mark or a thousands separator"),
        (",", "-1", "is negative"),
        (",", "1e999", "is too large"),
        (",", "9" * 13, "is too large"),
        (",", "1.2.3", "is not a number"),
        (",", "2²", "is not a number"),
        (",", "#DIV/0!", "is not a number"),
    ],
)
def test_a_doubtful_count_is_refused_with_its_line(separator, cell, message):
    with pytest.raises(InputError, match=f"f:3: .*{message}"):
        read_numbers(*column(["7", cell], separator), counts=True)


@pytest.mark.parametrize(
    "cell",
    [
        "2026-01-15T13:05:00Z",
        "2026-01-15t13:05:00.000z",
        "2026-01-15 13:05",
        "2026-01-15 13:05:00 UTC",
        "2026-01-15 14:05:00 +0100 ",
        "2026-01-15T18:35:00+05:30",
        "2026/1/15 13:05",
        "20260115T130500Z",
        "202601151305",
        "20260115130500",
        "15.01.2026 13:05",
        "15/01/2026 13:05",
        "1/15/2026 1:05:00 PM",
        "15 Jan 2026 13:05",
        "January 15, 2026, 1:05 pm",
        "15/Jan/2026:08:05:00 -0500",
        "1768482300",
        "1768482300,0",
        "1768482300000",
        "1768482300000000000",
        "1.768482300e+09",
    ],
)
def test_times(cell):
    assert read_times(*column([cell])) == [AFTERNOON]


def test_other_dates_show_whether_the_day_comes_first():
    for cells in (["12/01/2026", "13/01/2026"], ["01/12/2026", "01/13/2026"]):
        earlier, later = read_times(*column(cells))
        assert later - earlier == 86400


def test_serial_days_of_a_spreadsheet_are_not_seconds():
    assert read_times(*column(["46037.54514", "46037.54583"])) == [AFTERNOON, AFTERNOON + 60]
    assert read_times(*column(["46037", "46038"])) == [46037, 46038]


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("01/02/2026 13:05", "day or the month first"),
        ("15/01/26", "no four-digit year"),
        ("1.76848E+09", "a spreadsheet has rounded"),
        ("2026-02-30", "is not a time"),
        ("2026-01-15 13:05 CET", "is not a time"),
        ("1026-01-15", "not between the years"),
    ],
)
def test_a_doubtful_time_is_refused_with_its_line(cell, message):
    with pytest.raises(InputError, match=f"f:2: .*{message}"):
        read_times(*column([cell]))
