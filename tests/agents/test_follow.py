import signal
import tempfile
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.agents.access.log_settings import Logs, Rule
from controller.agents.access.sources.logs.follow import Follower, LogCounter
from controller.errors import OperationError
from tests.agents.rig import Haproxy, Nginx, answers, get
from tests.support.servers import free_ports, wait_until

LINE = '{"path": "/v/1"}\n'


def new_lines(follower):
    return [line for batch in follower.batches() for line in batch]


def append(path, text):
    with path.open("a") as file:
        file.write(text)


def counter_of(*files):
    return LogCounter(Logs(files=files, rules=[Rule(content="video", prefix="/v/")]))


@given(st.lists(st.sampled_from(["write", "half", "read", "rename", "reopen", "truncate"])))
def test_each_line_is_read_once_through_any_rotation(steps):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "access.log")
        path.write_bytes(b"from before\nand half a l")
        follower, writer = Follower(path), path.open("ab", buffering=0)
        written, seen, rest = [], [], b"ine\n"
        for number, step in enumerate([*steps, "write", "read"]):
            if step != "read":
                writer.write(rest)
                rest = b""
            if step in ("write", "half"):
                written.append(b"line %d" % number)
                line, cut = written[-1] + b"\n", 3 if step == "half" else 99
                writer.write(line[:cut])
                rest = line[cut:]
            elif step == "reopen":
                writer.close()
                writer = path.open("ab", buffering=0)
            else:
                # Rotations are further apart than reads.
                seen += new_lines(follower)
                if step == "rename" and path.exists():
                    path.rename(path.with_suffix(f".{number}"))
                elif step == "truncate":
                    writer.truncate(0)
        writer.close()
        follower.close()
    assert sorted(seen) == sorted(written)


def test_a_writer_that_does_not_append_after_a_truncation(tmp_path):
    path = tmp_path / "log"
    with path.open("wb", buffering=0) as writer:
        follower = Follower(path)
        writer.write(b"one\n")
        assert new_lines(follower) == [b"one"]
        writer.truncate(0)
        writer.write(b"two\n")
        assert new_lines(follower) == [b"two"]


async def test_a_real_nginx_through_logrotate_s_steps(folder):
    path, port = folder / "access.log", free_ports(1)
    block = f"server {{ listen 127.0.0.1:{port}; access_log {path} combined; return 204; }}"
    with Nginx(folder, "logging", block, port) as nginx:
        counter = counter_of(path)
        answers(port, 5, "/v/1")
        path.rename(folder / "access.log.1")
        answers(port, 6, "/v/2")
        nginx.process.send_signal(signal.SIGUSR1)
        wait_until(lambda: get(port, "/other") and path.exists() and path.read_text(), "a new log")
        answers(port, 7, "/v/3")
        wait_until(lambda: path.read_text().count("/v/3") == 7, "the last line")
        assert (await counter.count()).requests == {"video": 18}


async def test_a_real_haproxy_log_needs_no_rules(folder):
    with Haproxy(folder, {"video": ["http-request return status 200"]}) as proxy:
        counter = LogCounter(Logs(files=[proxy.log]))
        answers(proxy.port, 4, "/video/1")
        answers(proxy.port, 1, "/no-such-backend")
        wait_until(lambda: proxy.log.read_text().count("GET /") == 5, "the last line")
        assert (await counter.count()).requests == {"video": 4}


async def test_a_log_that_cannot_be_read_is_silence_and_not_zero(tmp_path):
    path = tmp_path / "log"
    counter = counter_of(path)
    with pytest.raises(OperationError, match="No such file"):
        await counter.count()

    append(path, LINE + "noise\n" + LINE)
    working = await counter.count()
    assert working.requests == {"video": 2}
    idle = await counter.count()
    assert (idle.boot, idle.requests) == (working.boot, working.requests)

    append(path, "someone changed the format\n")
    with pytest.raises(OperationError, match="known format"):
        await counter.count()
    append(path, LINE)
    assert (await counter.count()).boot != working.boot


async def test_a_folder_is_not_a_log(tmp_path):
    with pytest.raises(OperationError, match="not a regular file"):
        await counter_of(tmp_path).count()


COMBINED = '10.9.9.9 - - [05/Jan/2026:00:00:00 +0000] "GET /v/1 HTTP/1.1" 200 70 "-" "10.0.0.1:80"'
SITES = {"10.0.0.1:80": "ams", "[::1]:81": "fra", "unix:/run/o.sock": "origin"}


@pytest.mark.parametrize(
    ("line", "site"),
    [
        (COMBINED, None),
        (COMBINED + " -", None),
        (COMBINED + " 10.0.0.7:80", None),
        (COMBINED + " 10.0.0.1:80 0.004", "ams"),
        (COMBINED + ' "-" ua="10.0.0.1:80, [::1]:81" us="502, 200"', "fra"),
        (COMBINED + " upstream=10.0.0.1:80 : unix:/run/o.sock", "origin"),
        ('{"uri": "/v/1", "bytes_sent": 70, "upstream_addr": "[::1]:81, 10.0.0.1:80"}', "ams"),
    ],
)
async def test_a_request_counts_for_the_site_that_was_tried_last(tmp_path, line, site):
    settings = Logs(files=[tmp_path / "log"], rules=[Rule(content="video")])
    counter = LogCounter(settings, lambda content, address: SITES.get(address))
    append(tmp_path / "log", f"{line}\n" * 2)
    counters = await counter.count()
    assert counters.by_site == (site and {"video": {site: 2}})
    assert counters.bytes == {"video": 140}


async def test_every_request_in_a_cache_s_log_is_for_its_site(tmp_path):
    counter = LogCounter(Logs(files=[tmp_path / "log"], rules=[Rule(content="video")], site="ams"))
    append(tmp_path / "log", LINE)
    counters = await counter.count()
    assert (counters.by_site, counters.bytes) == ({"video": {"ams": 1}}, None)


async def test_a_w3c_log_that_is_joined_midway_has_its_latest_fields(tmp_path):
    path = tmp_path / "log"
    old, new = "#Fields: cs-uri-stem sc-bytes\r\n", "#Fields: sc-bytes cs-uri-stem\r\n"
    append(path, old + "/v/1 5\r\n" + new + "5 /v/1\r\n" * 70_000)
    counter = counter_of(path)
    assert (await counter.count()).requests == {"video": 0}
    append(path, "7 /v/1\r\n")
    counters = await counter.count()
    assert (counters.requests, counters.bytes) == ({"video": 1}, {"video": 7})


async def test_a_real_nginx_with_a_format_of_its_own(folder):
    path, port = folder / "access.log", free_ports(1)
    directive = "log_format own '$time_local $host$request_uri ' '$upstream_addr|$bytes_sent';"
    block = f"""{directive} server {{ listen 127.0.0.1:{port}; access_log {path} own;
        location /v/ {{ proxy_pass http://127.0.0.1:{port}/cache/; }}
        location /cache/ {{ return 204; }} }}"""
    with Nginx(folder, "logging", block, port):
        rules = [Rule(content="video", host="127.0.0.1", prefix="/v/")]
        settings = Logs(files=[path], rules=rules, log_format=directive)
        counter = LogCounter(settings, lambda _, address: {f"127.0.0.1:{port}": "ams"}[address])
        answers(port, 3, "/v/1")
        wait_until(lambda: path.read_text().count("/v/1") == 3, "the last line")
        assert (await counter.count()).by_site == {"video": {"ams": 3}}
