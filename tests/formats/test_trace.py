import gzip
from math import nan

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.base.names import Names
from controller.errors import InputError
from controller.formats import tables, trace_rows
from controller.formats.trace import read_trace
from tests.support.fuzz import damaged

NAMES = Names(("zürich", "no"), ("ams",), ("010",))
HEADER = "time,access_node,content,requests\n"
ROWS = [
    "2026-01-05T00:00:00Z,zürich,010,600\n",
    "2026-01-05T00:00:00Z,no,010,0\n",
    "2026-01-05T00:01:00Z,zürich,010,1.5\n",
    "2026-01-05T00:01:00Z,no,010,120\n",
]
CLEAN = HEADER + "".join(ROWS)
START = 1767571200


@pytest.fixture
def read(tmp_path):
    def read(data, period=60, names=NAMES, values=None):
        (tmp_path / "f").write_bytes(data if isinstance(data, bytes) else data.encode())
        return read_trace(tmp_path / "f", names, period, values)

    return read


def series(*rows):
    return HEADER + "".join(f"{START + time},no,010,{count}\n" for time, count in rows)


def each_row(change):
    return "".join(f"{change(line.split(','))}\n" for line in CLEAN.splitlines())


SAVED = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    "excel": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "unicode-text": CLEAN.replace(",", "\t").encode("utf-16"),
    "german": ("sep=;\n" + CLEAN.replace(",", ";").replace(".", ",")).encode("cp1252"),
    "title": "Requests by time, all nodes\n\n" + CLEAN,
    "header": " Time ,Access Node,CONTENT,Requests\n" + "".join(ROWS),
    "synonyms": "timestamp,node,content,count\n" + "".join(ROWS),
    "blank-rows": CLEAN.replace("\n", "\n\n,,,\n  \n"),
    "bare-separators": CLEAN + ",,,\n",
    "remarks": f"```\n{CLEAN}# the end\n```",
    "unsorted": HEADER + "".join(reversed(ROWS)),
    "no-last-line-end": CLEAN.strip(),
    "joined": CLEAN + CLEAN,
    "zoneless": CLEAN.replace("T", " ").replace("Z", ""),
    "offset": CLEAN.replace("T00", "T01").replace("Z", "+01:00"),
    "unix": CLEAN.replace("2026-01-05T00:00:00Z", str(START)),
    "quoted": each_row(lambda cells: ",".join(f'"{cell}"' for cell in cells)),
    "spaced": each_row(" , ".join),
    "reversed-columns": each_row(lambda cells: ",".join(reversed(cells))),
    "more-columns": each_row(lambda cells: ",".join(["x", *cells, ""])),
}


@pytest.mark.parametrize("way", SAVED)
def test_every_way_of_saving_gives_the_same_trace(read, way):
    trace = read(SAVED[way])
    assert (trace.start, trace.period) == (START, 60)
    assert trace.rates.tolist() == [[[10], [0]], [[0.025], [2]]]


@pytest.mark.parametrize(
    ("rows", "rates"),
    [
        pytest.param([(0, 60), (60, 0), (180, 60)], [1, 0, nan, 1], id="gap"),
        pytest.param([(0, 60), (60, ""), (120, 60)], [1, nan, 1], id="blank"),
        pytest.param([(0, 30), (30, 90), (60, 30), (90, 30)], [2, 1], id="finer-step"),
        pytest.param([(0, 30), (30, 30), (90, 60)], [1, 2], id="part-of-a-sample"),
        pytest.param([(0, 60), (61, 120), (119.5, 180), (180, 0)], [1, 2, 3, 0], id="jitter"),
        pytest.param(
            [(0, 120), (120, 240), (360, 0)], [1, 1, 2, 2, nan, nan, 0, 0], id="longer-step"
        ),
    ],
)
def test_rows_become_samples(read, rows, rates):
    np.testing.assert_array_equal(read(series(*rows)).rates[:, 1, 0], rates)


def test_a_series_with_no_rows_has_no_demand_but_shares_the_gaps(read, caplog):
    rates = read(series((0, 60), (60, 60), (180, 60))).rates
    np.testing.assert_array_equal(rates[:, 0, 0], [0, 0, nan, 0])
    assert "no rows for access node zürich" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "f: the file is empty"),
        (HEADER, "f:1: there are no rows"),
        ("".join(ROWS), "f:1: no header found"),
        (CLEAN.replace("content", "title"), "f:1: the header has no column 'content'"),
        (CLEAN.replace("zürich,010,1", "zurich,010,1"), "f:4: .*did you mean 'zürich'"),
        (CLEAN.replace("1.5", "1,5"), "f:4: the header has 4 cells, but this row 5"),
        (CLEAN.replace("600\n", "600,").replace(",010,0", "\n010,0"), "f:2: the header has 4"),
        (CLEAN.replace("1.5", '"1.5'), "f:4: a quote is left open"),
        (CLEAN.replace("120", "-3"), "f:5: '-3' is negative"),
        (CLEAN + "Total,,,721.5\n", "f:6: 'Total' is not a time"),
        (CLEAN + ROWS[0].replace("600", "7"), "f:6: line 2 gives another count"),
        (CLEAN + ROWS[0].replace("2026", "2016"), "f:6: this time is 3,653 days from the rest"),
        (series((0, 1), (90, 1), (180, 1)), "apart, but sample_period is 1m"),
        (series(*((60 * n, 10**7 + 90 * n) for n in range(5))), "running total.*--trace-values"),
        (series(*((60 * n, 1) for n in range(9)), (510, 1)), "f:11: this time falls between"),
        (series((0, ""), (60, "")), "no row has a number"),
    ],
)
def test_a_fault_names_its_line_and_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("times", "step"),
    [
        (["20260105", "20260106", "20260107"], 86400),
        (["2026010500", "2026010501", "2026010502"], 3600),
        (["202601050000", "202601050001", "202601050002"], 60),
        (["2026010500.0", "2026010501.0", "2026010502.0"], 3600),
        (["20260105000000000", "20260105000100000", "20260105000200000"], 60),
    ],
)
def test_dates_of_digits_alone(read, times, step):
    trace = read(HEADER + "".join(f"{time},no,010,{10 * step}\n" for time in times))
    assert (trace.start, trace.step, len(trace.rates)) == (START, step, 3 * step / 60)
    np.testing.assert_allclose(trace.rates[:, 1], 10)


@pytest.mark.parametrize(("first", "year"), [(2601051000, 2052), (46027, 1970), (202601, 1970)])
def test_a_number_that_makes_an_odd_unix_time_is_a_warning(read, caplog, first, year):
    read(series((0, 1), (60, 1)))
    assert "Unix time" not in caplog.text
    read(HEADER + "".join(f"{first + n},no,010,1\n" for n in range(3)))
    assert f"f:2: '{first}' is read as Unix time, which is {year}-" in caplog.text


def test_one_impossible_date_does_not_turn_the_others_into_unix_time(read):
    with pytest.raises(InputError, match="f:4: '2026010524' is not a time"):
        read(HEADER + "".join(f"20260105{hour},no,010,1\n" for hour in (22, 23, 24)))


@pytest.mark.parametrize(("dense", "sparse"), [(10, 60), (10, 40), (60, 120), (20, 120)])
def test_a_series_with_a_step_of_its_own(read, caplog, dense, sparse):
    text = series(*((time, 3 * dense) for time in range(0, 360, dense)))
    text += "".join(f"{START + time},zürich,010,{5 * sparse}\n" for time in range(0, 360, sparse))
    np.testing.assert_allclose(read(text).rates[:, :, 0], [[5, 3]] * 6)
    assert "the step of 010 at zürich differs" in caplog.text


def test_a_step_that_changes_midway_is_a_warning(read, caplog):
    read(series(*((time, 1) for time in [*range(0, 120, 10), *range(120, 400, 60)])))
    assert "f:14: from here the rows of 010 at no are 6 steps apart" in caplog.text


@pytest.mark.parametrize(
    ("heading", "values", "numbers", "rates"),
    [
        ("requests", "rates", [1, 2, 3], [1, 2, 3]),
        ("rate", None, [1, 2, 3], [1, 2, 3]),
        ("requests", "totals", [600, 660, 780, 30, 90], [1, 2, nan, 1]),
        ("requests_total", None, [600, 660, 780], [1, 2]),
        ("requests", "counts", [600_000, 600_060, 600_120, 600_180], [10000, 10001, 10002, 10003]),
    ],
)
def test_rates_and_running_totals(read, heading, values, numbers, rates):
    text = series(*((60 * at, n) for at, n in enumerate(numbers))).replace("requests", heading)
    np.testing.assert_array_equal(read(text, values=values).rates[:, 1, 0], rates)


def test_a_ramp_is_read_as_counts_with_a_warning(read, caplog):
    assert read(series(*((60 * n, 60 * n) for n in range(6)))).rates[5, 1, 0] == 5
    assert "looks like a running total" in caplog.text


def test_bytes_become_bytes_a_second(read):
    assert read(CLEAN).bytes is None
    rows = f"{START},no,010,1,3e13\n{START + 30},no,010,1,9e13\n{START + 60},no,010,1,\n"
    trace = read(HEADER.replace("\n", ",bytes\n") + rows)
    np.testing.assert_array_equal(trace.bytes[:, 1, 0], [2e12, nan])
    assert trace.bytes[0, 0, 0] == 0 and trace.first(1).bytes.shape == (1, 2, 1)


def test_blank_lines_are_no_rows_and_count_towards_no_limit(read, monkeypatch):
    monkeypatch.setattr(trace_rows, "MAX_ROWS", 4)
    with pytest.raises(InputError, match="there are no rows"):
        read(gzip.compress((HEADER + "\n" * 5_000_000).encode(), 1))
    assert read(CLEAN.replace("\n", "\n" * 100_000)).rates.shape == (2, 2, 1)
    with pytest.raises(InputError, match="over the limit of 4 rows"):
        read(CLEAN + CLEAN)


def test_a_trace_too_large_for_memory_is_refused(read):
    names = Names(("no", *map(str, range(999))), ("ams",), ("010", *map(str, range(999))))
    with pytest.raises(InputError, match="over the limit of 250,000,000 values"):
        read(series((0, 1), (60, 1), (60_000, 1)), names=names)


@given(
    counts=st.lists(st.none() | st.integers(0, 10**6), min_size=2, max_size=40),
    block=st.integers(1, 200),
    random=st.randoms(),
)
def test_values_and_lines_do_not_depend_on_where_blocks_end(
    read, monkeypatch, counts, block, random
):
    monkeypatch.setattr(tables, "_BLOCK", block)
    counts = [1, 1, *counts, 1]
    endings = [",\n"] * 4 + [",\n\n", ',"two\nlines"\n', "\n", ",\n# remark\n"]
    rows = [
        f"{START + 60 * at},no,010,{'' if count is None else count}{random.choice(endings)}"
        for at, count in enumerate(counts)
    ]
    random.shuffle(rows)
    text = HEADER.replace("\n", ",note\n") + "".join(rows)
    np.testing.assert_array_equal(read(text).rates[:, 1, 0], np.array(counts, float) / 60)
    with pytest.raises(InputError, match=f"f:{len(text.splitlines()) + 1}: unknown content"):
        read(f"{text}{START},no,other,1,\n")


@settings(max_examples=300)
@given(damaged(CLEAN) | damaged(series((0, 1), (30, 2), (60, 3), (90, 4))))
def test_a_damaged_trace_gives_rates_or_a_clear_error(read, tmp_path, data):
    try:
        rates = read(data).rates
    except InputError as error:
        assert str(error).startswith(f"{tmp_path}/f:")
    else:
        assert rates.shape[1:] == (2, 1)
        assert 0 <= np.nanmin(rates) <= np.nanmax(rates) < np.inf
