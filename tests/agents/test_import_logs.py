import gzip
from datetime import UTC

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.agents.access.log_settings import Logs
from controller.agents.access.sources.logs.importer import Importer
from controller.base.names import Names
from controller.cli import main
from controller.errors import InputError
from controller.formats.trace import read_trace
from tests.support.servers import cli

MAP = "--map", "/v/=video", "--map", "/i/=images"
TRACE = """\
time,access_node,content,requests
2026-01-05T12:00:00Z,paris,images,0
2026-01-05T12:00:00Z,paris,video,2
2026-01-05T12:00:10Z,paris,images,0
2026-01-05T12:00:10Z,paris,video,0
2026-01-05T12:00:20Z,paris,images,1
2026-01-05T12:00:20Z,paris,video,0
"""
SUMMARY = """\
format: common
time: 2026-01-05T12:00:00Z to 2026-01-05T12:00:30Z, in samples of 10s
lines: 3 read, 0 skipped
  /v/=video: 2 requests
  /i/=images: 1 request
requests counted: 3
"""


def line(clock, path):
    return f'192.0.2.1 - - [05/Jan/2026:{clock} +0000] "GET {path} HTTP/1.1" 200 5 "-" "café"\n'


LOG = line("12:00:09", "/v/1") + line("12:00:25", "/i/1") + line("12:00:00", "/v/2")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*words, **files):
        for name, data in files.items():
            (tmp_path / name).write_bytes(data if isinstance(data, bytes) else data.encode())
        try:
            status = main(["import-logs", *words])
        except SystemExit as refusal:
            status = refusal.code
        return status, *capsys.readouterr()

    return run


@pytest.mark.parametrize(
    "data",
    [
        LOG.encode(),
        LOG.rstrip().encode("utf-8-sig"),
        LOG.replace("\n", "\r\n\r\n").encode("utf-16"),
        LOG.replace("\n", "\r").encode("cp1252"),
        bytes(300_000) + LOG.encode(),
        gzip.compress(LOG[:100].encode()) + gzip.compress(LOG[100:].encode()),
    ],
    ids=["plain", "bom", "utf-16", "cp1252", "hole", "gzip"],
)
def test_the_same_trace_however_the_log_was_saved(run, data):
    assert run("paris=log", *MAP, log=data) == (0, TRACE, SUMMARY)


def test_standard_input():
    assert cli("import-logs", "--node", "paris", "-", *MAP, input=LOG).stdout == TRACE


def test_skipped_lines_are_reported_by_reason(run):
    log = "junk\n" + LOG + line("12:00:01", "/other") + "x" * 300_000 + "\nmore junk\n"
    status, trace, report = run("paris=log", *MAP, log=log)
    assert (status, trace) == (0, TRACE)
    assert "skipped 2 lines: not a request in a known format; first at log:1: 'junk'" in report
    assert "skipped 1 line: no rule gives a content for its host and path; first at log:5" in report
    assert "skipped 1 line: longer than 64 KB; first at log:6" in report


def test_simulate_reads_the_trace_with_a_missing_log_as_a_gap(run, tmp_path):
    config = "logs: {rules: [{prefix: /v/, content: video}], json_keys: {path: p}}"
    json = '{"at": "2026-01-05T12:00:11Z", "p": "/v/1"}'
    flags = "--config", "config", "--json-key", "time=at", "-o", "trace.csv.gz"
    files = {"a": LOG, "b": line("14:00:00", "/v/1"), "c": json, "config": config}
    assert run("--node", "paris", "b", "a", "oslo=c", *flags, **files)[:2] == (0, "")

    trace = read_trace(tmp_path / "trace.csv.gz", Names(("paris", "oslo"), (), ("video",)), 10)
    paris, oslo = trace.rates[:, :, 0].T
    np.testing.assert_equal([*paris[:4], paris[720]], [0.2, 0, 0, np.nan, 0.1])
    np.testing.assert_equal(oslo[:3], [np.nan, 0.1, np.nan])


def test_haproxy_s_backends_are_contents_when_nothing_is_mapped(run):
    log = "".join(
        f"lb haproxy[1]: ::1:5 [05/Jan/2026:13:00:00.250] in {where} 0/0/0/1/1 200 9 - - ---- "
        '1/1/0/0/0 0/0 "GET / HTTP/1.1"\n'
        for where in ("video/ams", "video/<NOSRV>", "in/<NOSRV>")
    )
    _, trace, _ = run("paris=log", "--timezone", "Europe/Paris", "--period", "100ms", log=log)
    assert trace.splitlines()[1:] == ["2026-01-05T12:00:00.200Z,paris,video,2"]


def httplog(clock, backend="video"):
    return (
        f"::1:5 [25/Oct/2026:{clock}.000] in {backend}/ams 0/0/0/1/1 200 9 - - ---- 1/1/0/0/0 0/0 "
        '"GET / HTTP/1.1"\n'
    )


def counts(trace):
    return [int(row.split(",")[3]) for row in trace.splitlines()[1:]]


EACH_HALF_MINUTE = [f"02:{second // 60:02}:{second % 60:02}" for second in range(0, 3600, 30)]


@pytest.mark.parametrize(
    ("clocks", "hours"),
    [
        (["01:50:00", "02:10:00", "02:20:00", "02:05:00", "02:55:00", "03:00:00"], [1, 2, 2, 1]),
        # A download is logged when it ends, under the time at which it began.
        (
            [*EACH_HALF_MINUTE[:60], "02:09:00", *EACH_HALF_MINUTE[60:], *EACH_HALF_MINUTE],
            [121, 120],
        ),
    ],
    ids=["quiet", "busy"],
)
def test_the_hour_that_clocks_repeat_is_told_by_the_order_of_lines(run, clocks, hours):
    log = "".join(map(httplog, clocks))
    _, trace, report = run("paris=log", "--timezone", "Europe/Paris", "--period", "1h", log=log)
    assert counts(trace) == hours
    assert "the clocks went back" in report


def test_a_backend_that_is_no_valid_name_stays_out_of_the_trace(run):
    log = "".join(httplog("12:00:00", name) for name in ("=1+1", "a,b", "video"))
    _, trace, report = run("paris=log", log=log)
    assert trace.splitlines()[1:] == ["2026-10-25T12:00:00Z,paris,video,1"]
    assert "warning: skipped 2 lines: its backend is not a valid name" in report


def test_a_rule_that_met_nothing_is_a_warning(run):
    report = run("paris=log", *MAP, "--map", "/x/=video", log=LOG)[2]
    assert report.count("warning") == 1 and "the rule /x/=video met no request" in report


def test_a_line_from_a_wrong_clock_is_named_and_left_out(run):
    stray = line("12:00:00", "/v/1").replace("2026", "2001")
    status, trace, report = run("paris=log", *MAP, log=LOG + stray)
    assert (status, trace) == (0, TRACE)
    assert "warning: log:4: 2001-01-05T12:00:00Z is 9,131 days from the rest; left out" in report


def test_many_lines_far_from_the_rest_are_kept(run):
    _, trace, report = run("paris=log", *MAP, log=LOG * 9 + LOG.replace("Jan", "Mar") * 8)
    assert sum(counts(trace)) == 51 and "kept: 24 requests" in report


def test_bytes_are_written_when_asked_and_blank_when_a_line_has_none(run, tmp_path):
    log = LOG + '{"time": "2026-01-05T12:00:21Z", "path": "/i/2"}'
    report = run("paris=log", *MAP, "--bytes", "-o", "trace", log=log)[2]
    trace = read_trace(tmp_path / "trace", Names(("paris",), (), ("video", "images")), 10)
    np.testing.assert_equal(trace.bytes[:, 0], [[1, 0], [0, 0], [0, np.nan]])
    assert "some lines give no size" in report


@pytest.mark.parametrize(
    ("words", "data", "cause"),
    [
        (["log", *MAP], LOG, "which access node is log from?"),
        (["paris=log"], LOG, "only HAProxy's logs need no --map"),
        (["paris=log", *MAP], "", "no request was counted"),
        (["paris=log", *MAP], "12:00 /v/1", "The first line is log:1: '12:00 /v/1'"),
        (["paris=log", *MAP], "12:00 /v/1", "--log-format"),
        (["paris=log", *MAP], '{"p": "/v/1"}', "--json-key path=KEY"),
        (["paris=log", "--map", "a.example=video"], LOG, "no line names a host"),
        (["paris=log", "--log-format", "$status", *MAP], LOG, "none of $request"),
        (["paris=absent", *MAP], LOG, "absent: cannot be read: No such file"),
        (["paris=.", *MAP], LOG, "Is a directory"),
        (["paris=log", "oslo=./log", *MAP], LOG, "given twice"),
        (["paris=log", "-o", "log", *MAP], LOG, "would overwrite the log"),
        (["paris=log", "-o", "absent/trace.csv", *MAP], LOG, "in a folder that exists"),
        (["paris=log", "-o", ".", *MAP], LOG, "is not a file"),
        (["a b=log", *MAP], LOG, "not a valid name"),
        (["paris=log", *MAP], gzip.compress(LOG.encode())[:-9], "cut short"),
        (["paris=log", *MAP], b"\x28\xb5\x2f\xfd", "zstd"),
        (["paris=log", "--map", "video"], LOG, "is not like /video/=video"),
        (["paris=log", "--json-key", "date=d"], LOG, "is not time=KEY"),
        (["paris=log", "--timezone", "../Mars"], LOG, "is not a zone"),
        (["paris=log", "--period", "1e-300"], LOG, "between 10ms and 1d"),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) else "",
)
def test_bad_input(run, words, data, cause):
    status, trace, report = run(*words, log=data)
    assert (status, trace) == (2, "")
    assert cause in report


@given(
    st.sampled_from([LOG.encode(), LOG.encode("utf-16"), gzip.compress(LOG.encode(), mtime=0)]),
    st.integers(0, 150),
    st.binary(max_size=8),
    st.booleans(),
)
def test_any_file_gives_counts_or_a_clear_error(tmp_path, data, at, junk, cut):
    path = tmp_path / "log"
    path.write_bytes(data[:at] + junk + (b"" if cut else data[at:]))
    importer = Importer(Logs(rules=[{"content": "video"}]), 10, UTC)
    try:
        importer.read("paris", str(path))
    except InputError as error:
        assert str(error).startswith(f"{path}: ")
    assert importer.requests().total() <= 3
