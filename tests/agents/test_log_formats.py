import json
from contextlib import suppress
from datetime import UTC
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.agents.access.log_settings import JsonKeys, Rule
from controller.agents.access.sources.logs.formats import Parser
from controller.agents.access.sources.logs.request import Request, Unreadable
from controller.agents.access.sources.logs.rules import Rules
from controller.agents.access.sources.logs.timeline import Timeline
from controller.errors import InputError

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
    return Timeline(zone).unix_time(request.stamp), request.host, request.path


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
        ('{"path": "/"}{"path": "/"}', "not valid JSON"),
        ('{"ts": 1, "logger": "http.log.error", "request": {"uri": "/"}}', "entry of Caddy"),
        ('{"url": "/", "fastly_is_edge": false}', "shield"),
        ('{"category": "WebApplicationFirewallLog", "properties": {"requestUri": "/"}}', "Azure"),
        ('{"@timestamp": 1, "message": "junk", "path": "/var/log/a"}', "known format"),
        ('{"log":' * 9 + "{}" + "}" * 9, "no path"),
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
    match = Rules(rules).match(Request("", "", host, path, backend=backend))
    assert (match and match.content) == content


@pytest.mark.parametrize("prefix", ["/vidéos/", "/vid%C3%A9os/"])
@pytest.mark.parametrize(
    "written", ["é", "e\u0301", "%C3%A9", "%c3%a9", "%E9", "%25C3%25A9", "\\xC3\\xA9"]
)
def test_a_prefix_meets_a_path_however_it_is_escaped(prefix, written):
    rules = Rules([Rule(content="video", prefix=prefix), Rule(content="other")])
    assert rules.match(Request("", "", "", f"/vid{written}os/1")).content == "video"
    assert rules.match(Request("", "", "", "/videos/1")).content == "other"


@pytest.mark.parametrize(
    ("front", "host"),
    [
        ("cdn.example 192.0.2.1 198.51.100.1 - -", "cdn.example"),
        ("cdn.example:443 192.0.2.1, 2001:db8::1 - ann.lee", "cdn.example:443"),
        ("192.0.2.1 cdn.example -", "cdn.example"),
        ("192.0.2.1 - - cdn.example", "cdn.example"),
        ("cdn.example 192.0.2.1", "cdn.example"),
        ("cdn.example client.example - -", "cdn.example"),
        ("Jan  5 12:00:00 lb.example nginx[1]:cdn.example 192.0.2.1 - -", "cdn.example"),
        ("Jan  5 12:00:00 lb.example nginx: 192.0.2.1 - ann.lee", ""),
        ("client.example - -", ""),
    ],
)
def test_the_host_among_the_fields_beside_the_client(front, host):
    assert read(COMMON.replace("192.0.2.1 - -", front))[1] == host


@pytest.mark.parametrize(
    "stamp",
    [
        "20260105120000",
        "2026-01-05T12:00:00GMT",
        "2026/01/05 12:00:00.000",
        "1.767614400000e+09",
        "2026-01-05 12:00:00 +0000 UTC",
    ],
)
def test_other_ways_to_write_a_time(stamp):
    assert Timeline(UTC).unix_time(stamp) == NOON


@pytest.mark.parametrize(
    ("log_format", "line"),
    [
        ("$msec|$host|$uri$is_args$args|$bytes_sent", f"{NOON}.000|a.example|/v/1?x|70"),
        (
            "$time_local $scheme://$host$request_uri $bytes_sent",
            "05/Jan/2026:12:00:00 +0000 https://a.example/v/1 70",
        ),
        (
            "log_format x '$msec $http_x_forwarded_for $request '\n"
            "  '\"$http_user_agent\" ${host}\\t$bytes_sent';",
            f'{NOON} 192.0.2.1, 192.0.2.2 GET /v/1 HTTP/1.1 "a \\" b" a.example\t70',
        ),
        (
            "$time_iso8601 $host to: $uri $bytes_sent",
            "2026-01-05T12:00:00+00:00 a.example to: /v/1 70",
        ),
        (
            '{"t":$msec,"h":"$host","p":"$uri","b":$bytes_sent}',
            f'{{"t":{NOON},"h":"a.example","p":"/v/1","b":70}}',
        ),
    ],
)
def test_an_nginx_log_format(log_format, line):
    parser = Parser(JsonKeys(), log_format)
    for wrapped in (line, f"Jan  5 12:00:00 lb1 nginx: {line}", json.dumps({"log": line})):
        request = parser.parse(wrapped)
        assert Timeline(UTC).unix_time(request.stamp) == NOON
        assert (request.host, request.path, request.bytes) == ("a.example", "/v/1", 70)
    with pytest.raises(Unreadable, match="does not fit"):
        parser.parse("junk")


@given(st.lists(st.sampled_from([*"$ {}'\"\\;(é1", "$uri", "$request", "$1", "log_format "])))
def test_any_log_format_is_taken_or_refused_in_words(parts):
    try:
        parser = Parser(JsonKeys(), "".join(parts))
    except InputError as error:
        assert "$request" in str(error)
    else:
        with suppress(Unreadable):
            assert parser.parse(COMMON).path.startswith("/")
