import json
from datetime import UTC
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.agents.access.log_settings import JsonKeys, Rule
from controller.agents.access.sources.logs.formats import Parser, Request, Unreadable, unix_time
from controller.agents.access.sources.logs.rules import Rules

NOON = 1767614400
"""2026-01-05T12:00:00Z"""
COMMON = '192.0.2.1 - - [05/Jan/2026:13:00:00 +0100] "GET /v/1?a=b HTTP/1.1" 200 512'
HTTPLOG = (
    "192.0.2.1:3317 [05/Jan/2026:12:00:00.000] in~ video/ams 10/0/-1/69/+109 200 +2750 - - ---- "
    "1/1/1/1/+1 0/0 "
)
GET = '"GET /v/1?a=b HTTP/1.1"'
LINES = {
    COMMON: "",
    COMMON + ' "https://a.example/" "Agent {\\"x\\"} [1]"': "",
    COMMON.replace("192.0.2.1 - -", "2001:db8::1 - alice").replace("512", "-"): "",
    COMMON.replace(" HTTP/1.1", ""): "",
    COMMON.replace("05/Jan/2026:13:00:00 +0100", "2026-01-05T07:00:00-05:00"): "",
    COMMON.replace("13:00:00 +0100", "08:30:00 -0330"): "",
    f"cdn.example:443 {COMMON}": "cdn.example:443",
    f"Jan  5 12:00:00 lb1 nginx: {COMMON}": "",
    HTTPLOG + GET: "",
    f"Jan  5 12:00:00 lb1 haproxy[14389]: {HTTPLOG}{GET}": "",
    f"<134>1 2026-01-05T12:00:00.1+00:00 lb1 haproxy 14389 - - {HTTPLOG}{GET} 0/0/0 -/-": "",
    HTTPLOG + "{cdn.example|curl/8 (x)} {text/plain} " + GET: "cdn.example",
    HTTPLOG + '"GET https://cdn.example/v/1?a=b HTTP/2.0"': "cdn.example",
    HTTPLOG + '"GET /v/1?a=b': "",
    '{"time": "2026-01-05T12:00:00Z", "host": "cdn.example", "path": "/v/1?a=b"}': "cdn.example",
    '{"time_local": "05/Jan/2026:12:00:00 +0000", "request": ' + GET + "}": "",
    '{"ts": 1767614400.0, "request": {"host": "cdn.example", "uri": "/v/1?a=b"}}': "cdn.example",
    'Jan  5 12:00:00 lb1 nginx: {"msec": "1767614400.000", "request_uri": "/v/1?a=b"}': "",
    '{"timestamp": 1767614400000, "url": "http://cdn.example/v/1?a=b"}': "cdn.example",
    '{"timestamp": 1767614400000000000, "uri": "/v/1?a=b", "host": null},': "",
}


def read(line, zone=UTC, **keys):
    request = Parser(JsonKeys(**keys)).parse(line)
    return unix_time(request.stamp, zone), request.host, request.path


@pytest.mark.parametrize(("line", "host"), LINES.items())
def test_each_format(line, host):
    assert read(line) == (NOON, host, "/v/1?a=b")


def test_a_zone_applies_only_to_times_without_one():
    assert read(HTTPLOG + GET, ZoneInfo("Europe/Paris"))[0] == NOON - 3600
    assert read(COMMON, ZoneInfo("Asia/Tokyo"))[0] == NOON


def test_json_keys_can_be_set():
    line = json.dumps({"at": NOON, "http": {"vhost": "a", "p": "/x"}, "path": "/not-this"})
    assert read(line, time="at", host="http.vhost", path="http.p") == (NOON, "a", "/x")


def test_a_client_cannot_forge_a_line_in_its_headers():
    assert (
        read(HTTPLOG + "{a|" + COMMON.replace('"', "#22") + '} "GET /real HTTP/1.1"')[2] == "/real"
    )
    assert read(COMMON + f' "-" "{HTTPLOG}\\"GET /forged HTTP/1.1\\""')[2] == "/v/1?a=b"


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("Jan  5 12:00:00 lb1 haproxy[1]: Proxy video started.", "known format"),
        (COMMON[:60], "known format"),
        (COMMON.replace("GET /v/1?a=b HTTP/1.1", "\\x16\\x03\\x01"), "malformed"),
        (HTTPLOG + '"<BADREQ>"', "malformed"),
        (COMMON.replace("05/Jan", "31/Feb"), "valid time"),
        (COMMON.replace("+0100", "+9900"), "valid time"),
        ('{"path": "/", "time": 1e999}', "valid time"),
        ('{"path": "/", "time": true}', "valid time"),
        ('{"path": "/", "time": "0001-01-01T00:00:00+01:00"}', "valid time"),
        ('{"path": ["/"]}', "no path"),
        ('{"path": "/"', "not valid JSON"),
        ('{"a":' * 10_000, "not valid JSON"),
        ("x" * 70_000, "longer than"),
    ],
    ids=lambda value: value[:30],
)
def test_the_reason_for_skipping_a_line(line, reason):
    with pytest.raises(Unreadable, match=reason):
        read(line)


@st.composite
def damaged_lines(draw):
    line = draw(st.sampled_from(list(LINES)))
    for _ in range(draw(st.integers(1, 3))):
        at, width = draw(st.integers(0, len(line))), draw(st.integers(0, 4))
        filler = draw(st.text('0123456789"\\[]{}/:+-. ٣²', max_size=4) | st.text(max_size=3))
        line = line[:at] + filler + line[at + width :]
    return line


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=12) | st.just("/"),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.just("uri"), inner),
    max_leaves=3,
)
ENTRIES = st.dictionaries(st.sampled_from(["time", "host", "path", "request"]), JSON)


@settings(max_examples=400)
@given(damaged_lines() | ENTRIES.map(json.dumps) | st.text())
def test_any_line_gives_a_request_or_a_reason(line):
    try:
        time, host, path = read(line)
    except Unreadable as error:
        assert 0 < len(str(error)) < 100
    else:
        assert 0 <= time < 4e10 and isinstance(host, str) and path.startswith("/")


@pytest.mark.parametrize(
    ("host", "path", "backend", "content"),
    [
        ("", "/v/live/1", "", "live"),
        ("", "/v/1", "", "video"),
        ("IMG.example.com.:443", "/v/1", "", "images"),
        ("eu.example.com", "/v/1", "", "tenants"),
        ("badexample.com", "/x", "", None),
        ("img.example.com", "/", "api", "api"),
    ],
)
def test_the_most_specific_rule_wins(host, path, backend, content):
    rules = [
        Rule(content="video", prefix="/v/"),
        Rule(content="live", prefix="/v/live/"),
        Rule(content="tenants", host="*.example.com"),
        Rule(content="images", host="img.example.com"),
        Rule(content="api", backend="api"),
    ]
    assert Rules(rules).content(Request("", host, path, backend)) == content
