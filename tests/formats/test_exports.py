"""Traces from Prometheus and Grafana."""

import json

import numpy as np
import pytest
from hypothesis import given, settings

from controller.base.names import Names
from controller.errors import InputError
from controller.formats.trace import read_trace, survey_trace
from tests.support.fuzz import damaged

NAMES = Names(("oslo", "rome"), (), ("video",))
START = 1767571200


def prometheus(*series):
    result = [
        {"metric": labels, "values": [[START + 60 * at, str(v)] for at, v in enumerate(values)]}
        for labels, values in series
    ]
    return json.dumps({"status": "success", "data": {"resultType": "matrix", "result": result}})


def wide(header, *rows):
    return header + "".join(f"\n2026-01-05 00:0{at}:00,{row}" for at, row in enumerate(rows))


RANGE = prometheus(({"pop": "oslo", "job": "edge"}, [5, 1200]), ({"access_node": "rome"}, [0, 1]))
WIDE = wide('"Time","oslo","rome"', "5 req/s,0 req/s", "1.20K req/s,60 req/min")
SERIES = "sep=;\nSeries;Time;Value\n" + "".join(
    f'"{node} - video";"2026-01-05T01:0{at}:00+01:00";{count}\n'
    for node, counts in (("oslo", (300, 72000)), ("rome", (0, 60)))
    for at, count in enumerate(counts)
)
EXPORTS = {
    "range": (RANGE, None),
    "promtool": (json.dumps(json.loads(RANGE)["data"]["result"], indent=2), None),
    "counters": (
        prometheus(
            ({"__name__": "hits_total", "node": "oslo"}, [9, 309, 72309]),
            ({"__name__": "hits_total", "node": "rome"}, [7, 7, 67]),
        ),
        None,
    ),
    "increase": (prometheus(({"a": "oslo"}, [300, 72000]), ({"a": "rome"}, [0, 60])), "counts"),
    "wide": (WIDE, None),
    "wide-tabs": (WIDE.replace(",", "\t").replace("Time", "TIME").replace("req", "Req"), None),
    "wide-legends": (WIDE.replace("oslo", "OSLO").replace("rome", "Video (Rome)"), None),
    "wide-labels": (
        wide('Time,"{pop=""oslo"", content=""video""}",rome/video', "5,0", "1.2 K,1"),
        "rates",
    ),
    "series": (SERIES, "counts"),
}


@pytest.fixture
def read(tmp_path):
    def read(data, values=None, names=NAMES):
        (tmp_path / "f").write_bytes(data if isinstance(data, bytes) else data.encode())
        return read_trace(tmp_path / "f", names, 60, values)

    return read


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("export", EXPORTS)
def test_each_export_gives_the_same_rates(read, export, encoding):
    text, values = EXPORTS[export]
    trace = read(text.replace("\n", "\r\n").encode(encoding), values)
    assert trace.start == START
    np.testing.assert_allclose(trace.rates[:, :, 0], [[5, 0], [1200, 1]])


def test_prometheus_s_values_are_said_to_be_taken_for_rates(read, caplog):
    read(RANGE)
    assert "read as requests a second" in caplog.text and "--trace-values" in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        prometheus(({"__name__": "cdn_request_count", "pop": "oslo"}, [600, 660, 540])),
        wide("time,node,content,requests_total", *(f"oslo,video,{n}" for n in (600, 660, 540))),
    ],
    ids=["prometheus", "csv"],
)
def test_counts_that_are_named_like_totals_are_asked_about(read, text):
    with pytest.raises(InputError, match="but keep falling; give --trace-values"):
        read(text)
    np.testing.assert_allclose(read(text, "counts").rates[:, 0, 0], [10, 11, 9])


def test_without_a_config_the_legends_give_the_names(tmp_path):
    (tmp_path / "f").write_text(SERIES)
    names, trace = survey_trace(tmp_path / "f", None, "counts")
    assert (names, trace.period) == (NAMES, 60)


@pytest.mark.parametrize(
    ("text", "values", "message"),
    [
        (SERIES, None, "could be counts or rates; give --trace-values"),
        (wide("Time,oslo", 5, 6), None, "could be counts or rates"),
        (WIDE, "counts", "says that it has rates, not counts"),
        (WIDE.replace("5 req/s", "5"), None, "f:2: '5' has no unit"),
        (WIDE.replace("5 req/s", "5 MB/s"), None, "f:2: '5 MB/s' is not a number"),
        (WIDE.replace("5 req/s", "5 B"), None, "f:2: '5 B' is not a number"),
        (WIDE.replace("oslo", "olso"), None, "did you mean 'oslo'"),
        (WIDE.replace("oslo", "oslo images"), None, "unknown access node or content 'images'"),
        (WIDE.replace("oslo", "video"), None, "does not name one access node"),
        (prometheus(({"pop": "oslo"}, [1, 2, 3, 4, 5])), None, "running total"),
        (prometheus(*(({"pop": "oslo", "pod": p}, [1]) for p in "ab")), None, "add them up"),
        (prometheus(), None, "no series"),
        (RANGE.replace("values", "value"), None, "not the answer to a range query"),
        ('{"status": "error", "error": "timed out"}', None, "an error: 'timed out'"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_doubt_or_a_fault_is_named(read, text, values, message):
    with pytest.raises(InputError, match=message):
        read(text, values)


@settings(max_examples=300)
@given(damaged(RANGE) | damaged(WIDE) | damaged(SERIES))
def test_a_damaged_export_gives_rates_or_a_clear_error(read, tmp_path, data):
    try:
        rates = read(data, "rates").rates
    except InputError as error:
        assert str(error).startswith(f"{tmp_path}/f:")
    else:
        assert 0 <= np.nanmin(rates) <= np.nanmax(rates) < np.inf
