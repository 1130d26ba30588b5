import gzip
from math import nan

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.base.names import Names
from controller.errors import InputError
from controller.formats import tables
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
    def read(data, period=60, names=NAMES):
        (tmp_path / "f").write_bytes(data if isinstance(data, bytes) else data.encode())
        return read_trace(tmp_path / "f", names, period)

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
        (series((0, 1), (300, 1), (600, 1)), "5m apart, but sample_period is 1m"),
        (series(*((60 * n, 1) for n in range(9)), (510, 1)), "f:11: this time falls between"),
        (series((0, ""), (60, "")), "no row has a number"),
    ],
)
def test_a_fault_names_its_line_and_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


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
