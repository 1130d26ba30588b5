"""Random requests, written in each format, are read back."""

import io
import json
import re
from collections import Counter
from datetime import UTC
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.agents.access.log_settings import Logs
from controller.agents.access.sources.logs import summary
from controller.agents.access.sources.logs.importer import Importer
from controller.errors import InputError
from tests.agents.log_writers import ENTRIES, WRAPPERS, WRITERS, Hit
from tests.support.fuzz import damaged

START = 1767657480
"""Two minutes before a midnight."""
RULES = [
    {"content": "images", "host": "img.example"},
    {"content": "video", "prefix": "/v/"},
    {"content": "other"},
]
HITS = st.lists(
    st.builds(
        Hit,
        st.integers(START, START + 300),
        st.sampled_from(["img.example", "IMG.Example", "www.example"]),
        st.sampled_from(["/", "/v/1.ts", "/v/a%20b?c=d", "/x/v/"]),
        st.integers(0, 10**10),
    ),
    min_size=1,
    max_size=6,
)
HIT = Hit(START, "www.example", "/v/1", 70)


@pytest.fixture
def imported(tmp_path):
    def imported(data):
        (tmp_path / "log").write_bytes(data)
        importer = Importer(Logs(rules=RULES), 60, UTC, sizes=True)
        importer.read("paris", str(tmp_path / "log"))
        return importer

    return imported


def assert_counts(importer, hits):
    requests, sizes = Counter(), Counter()
    for hit in hits:
        by_path = "video" if hit.path.startswith("/v/") else "other"
        key = hit.at("%Y-%m-%dT%H:%M:00Z"), by_path if hit.host == "www.example" else "images"
        requests[key] += 1
        sizes[key] += hit.size
    importer.write(trace := io.StringIO())
    rows = [row.split(",") for row in trace.getvalue().splitlines()[1:]]
    assert importer.skipped == {}
    assert Counter({(row[0], row[2]): int(row[3]) for row in rows}) == requests
    assert Counter({(row[0], row[2]): int(row[4]) for row in rows}) == sizes


@pytest.mark.parametrize("name", WRITERS)
@settings(max_examples=8)
@given(HITS, st.sampled_from(["\n", "\r\n", "\r"]), st.sampled_from(["utf-8", "utf-16", "cp1252"]))
def test_requests_are_read_back_inside_any_wrapper(imported, name, hits, end, encoding):
    lines = "\n".join(map(WRITERS[name], hits)).split("\n")
    log = end.join(wrap(line) for wrap in WRAPPERS for line in lines)
    importer = imported(log.encode(encoding))
    assert_counts(importer, hits * len(WRAPPERS))
    assert list(importer.formats) == [name.partition("/")[0]]


@pytest.mark.parametrize("case", [str.upper, str.lower])
@pytest.mark.parametrize("name", ENTRIES)
def test_the_case_of_keys_does_not_count(imported, name, case):
    entry = json.loads(WRITERS[name](HIT), object_hook=lambda o: {case(k): o[k] for k in o})
    assert_counts(imported(json.dumps(entry).encode()), [HIT])


@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize("around", [lambda entries: entries, lambda entries: {"records": entries}])
def test_entries_in_one_long_json_document(imported, around, indent):
    document = around([ENTRIES["Azure/Front Door"](HIT)] * 2000)
    assert_counts(imported(json.dumps(document, indent=indent).encode()), [HIT] * 2000)


def test_a_w3c_row_with_a_cell_too_many_is_not_guessed_at(imported):
    importer = imported(b"#Fields: date time cs(Referer) cs-uri-stem\n2026-01-05 10:00:00 a /b /v/")
    assert not importer.requests().total() and "#Fields" in next(iter(importer.skipped))


@pytest.mark.parametrize(
    ("name", "marks"),
    [
        ("Cloudflare", {"ClientRequestSource": "edgeWorkerFetch"}),
        ("Cloudflare", {"WorkerSubrequest": True}),
        ("Fastly", {"fastly_is_edge": 0}),
    ],
)
def test_a_cdn_s_own_requests_are_no_demand(imported, name, marks):
    entry = ENTRIES[name](HIT) | {"ClientRequestSource": "eyeball"}
    importer = imported(f"{json.dumps(entry)}\n{json.dumps(entry | marks)}".encode())
    assert importer.requests().total() == len(importer.skipped) == 1


def test_squid_s_queries_between_caches_are_no_demand(imported):
    line = f"{START}.1 0 192.0.2.1 UDP_MISS/000 70 ICP_QUERY http://www.example/v/1 - NONE/- -"
    assert not imported(line.encode()).requests().total()


COMMON = HIT.at('192.0.2.1 - - [%d/%b/%Y:%H:%M:%S +0000] "GET /v/1 HTTP/1.1" 200 70')


@pytest.mark.parametrize("key", ["log", "message"])
def test_a_shipper_s_path_is_that_of_the_log(imported, key):
    assert_counts(imported(json.dumps({"path": "/srv/edge.txt", key: COMMON}).encode()), [HIT])


def test_lines_that_syslog_has_folded_count_in_full(imported):
    prefix = "Jan  5 23:58:00 edge nginx: "
    importer = imported(f"{prefix}{COMMON}\n{prefix}message repeated 7 times: [ {COMMON}]".encode())
    assert_counts(importer, [HIT] * 8)
    assert "lines: 2 read, 0 skipped" in summary.understood(importer, [])


@pytest.mark.parametrize("day", ["2026-01-05", "05-Jan-2026"])
def test_w3c_rows_without_a_date_cross_midnight(imported, day):
    hits = [HIT._replace(time=START + after) for after in (0, 130, 110, 140, 7200, 90_000)]
    hits.insert(-1, HIT._replace(time=START + 60_000))
    rows = "".join(hit.at("%H:%M:%S /v/1 70\n") for hit in hits)
    log = f"#Date: {day} 00:00:00\n#Fields: time cs-uri-stem sc-bytes\n{rows}"
    assert_counts(imported(log.encode()), hits)


def test_a_w3c_log_in_local_time_takes_the_given_zone(tmp_path):
    (log := tmp_path / "log").write_text(
        "#Fields: date time tz cs-uri\n2026-01-06 00:58:00 CET /v/"
    )
    importer = Importer(Logs(rules=RULES), 60, ZoneInfo("Europe/Paris"))
    importer.read("paris", str(log))
    assert importer.span()[0] == START


SAMPLES = [write(HIT) for write in WRITERS.values()]
SAMPLES.append(json.dumps([ENTRIES["Google Cloud"](HIT)] * 2, indent=1))


@settings(max_examples=400)
@given(st.sampled_from(SAMPLES).flatmap(damaged))
def test_a_damaged_log_gives_a_trace_or_a_reason(imported, tmp_path, data):
    try:
        importer = imported(data)
    except InputError as error:
        assert str(error).startswith(f"{tmp_path}/log: ")
        return
    outliers = importer.remove_outliers()
    if counted := importer.requests().total():
        importer.write(io.StringIO())
        *_, last = *summary.doubts(importer, outliers), *summary.understood(importer, outliers)
        assert last == f"requests counted: {counted}"
    else:
        assert summary.why_nothing(importer).startswith("no request was counted")


def test_no_pattern_repeats_a_group_possessively():
    """Python before 3.11.5, as in Debian 12, keeps what a failed last repeat has consumed."""
    sources = Path(summary.__file__).parent.glob("*.py")
    assert [path.name for path in sources if re.search(r"\)[*+?]\+", path.read_text("utf-8"))] == []
