"""One line of an access log as a request. Each line's format is told from the line itself."""

import json
import re
from collections.abc import Iterable
from datetime import datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import Any, NamedTuple

from controller.agents.access.log_settings import JsonKeys

MAX_LINE = 65_536

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE = r"\d\d?/\w{3}/\d{4}:\d\d:\d\d:\d\d"
_TIME = re.compile(
    r"(\d\d?)/(\w{3})/(\d{4}):(\d\d):(\d\d):(\d\d)(\.\d+)?(?: ([+-])(\d\d):?(\d\d))?", re.ASCII
)
# Both formats are found by their date, so that whatever syslog puts in front does not matter.
_COMMON = re.compile(rf'\[({_DATE}(?:\.\d+)?(?: [+-]\d\d:?\d\d)?|\d{{4}}-[\dT:.,+Z-]{{10,35}})\] "')
_REQUEST = re.compile(r'([^"\\]*+(?:\\.[^"\\]*+)*+)" \d{3}\b(?: (\d+|-)(?!\S))?')
_CLIENT_TEXT = re.compile(r'(?: "[^"\\]*+(?:\\.[^"\\]*+)*+"){0,2}')
_ADDRESS = re.compile(r'(?<![\w.])(?:(?:\d+(?:\.\d+){3}|\[[\da-fA-F:.]+\]):\d+|unix:/[^\s",]+)')
_HTTPLOG = re.compile(
    rf"\[({_DATE}\.\d+)\] (\S+?)~? ([^\s/]+)/(\S+) (?:[+-]?\d+/){{4}}[+-]?\d+ -?\d+ \+?(\d+) "
    r'\S+ \S+ \S+ \S+ \S+ (?:\{([^|}]*+)[^}]*+\} )?(?:\{[^}]*+\} )?"([^"]*+)'
)
_URL = re.compile(r"[a-zA-Z]+://([^/?]*)(.*)")
_UNIX = re.compile(r"\d{9,19}(\.\d+)?", re.ASCII)
# Numbers stay text, so that a time's count of digits tells its unit.
_JSON = json.JSONDecoder(parse_int=str, parse_float=str, strict=False)
_LAST_TIME = 32_503_680_000
"""The year 3000."""
_USUAL_KEYS = {
    "time": ("time", "timestamp", "@timestamp", "time_iso8601", "time_local", "msec", "ts"),
    "host": ("host", "http_host", "request.host", "server_name"),
    "path": ("path", "request_uri", "uri", "request.uri", "url", "request"),
}
_SIZE_KEYS = ("body_bytes_sent", "bytes_sent", "bytes", "size")
_UPSTREAM_KEYS = ("upstream_addr", "upstream_address", "upstream_host", "upstream")


class Unreadable(ValueError):
    """A line that tells of no request. The text is one of a few fixed reasons."""


class Request(NamedTuple):
    stamp: str
    """The time as it was written, for `unix_time`."""
    host: str
    path: str
    backend: str = ""
    size: str = ""
    """The bytes of the response, as written."""
    upstream: str = ""
    """Text that ends with the address of the server that answered, if the line names one."""


class Parser:
    def __init__(self, keys: JsonKeys) -> None:
        self._time, self._host, self._path = (
            (key,) if (key := getattr(keys, name)) else usual for name, usual in _USUAL_KEYS.items()
        )

    def parse(self, line: str) -> Request:
        if len(line) > MAX_LINE:
            raise Unreadable("longer than 64 KB")
        if line.startswith("{"):
            return self._json(line)
        if (common := _COMMON.search(line)) and (request := _REQUEST.match(line, common.end())):
            # The virtual-host variants put one field in front of the usual three.
            fields = line[: common.start()].split()
            host = fields[-4] if len(fields) > 3 and not fields[-4].endswith(":") else ""
            return _request(
                common[1], host, request[1], "", request[2] or "", line[request.end() :]
            )
        if httplog := _HTTPLOG.search(line):
            stamp, frontend, backend, server, size, host, target = httplog.groups("")
            # A request that the frontend answered itself is logged under the frontend's name.
            unrouted = backend == frontend and server.startswith("<")
            return _request(stamp, host, target, "" if unrouted else backend, size)
        if (start := line.find(' {"')) >= 0:
            return self._json(line[start:])
        raise Unreadable("not a request in a known format")

    def _json(self, text: str) -> Request:
        try:
            entry = _JSON.decode(text.removesuffix(","))
        except (ValueError, RecursionError):
            raise Unreadable("not valid JSON") from None
        if not (target := _first(entry, self._path)):
            raise Unreadable(f"no path under the JSON key {' or '.join(self._path)}")
        return _request(
            _first(entry, self._time),
            _first(entry, self._host),
            target,
            "",
            _first(entry, _SIZE_KEYS),
            _first(entry, _UPSTREAM_KEYS),
        )


def upstream_address(request: Request) -> str | None:
    """The last address, as a proxy that retried lists every server that it tried."""
    # The referrer and the user agent are the client's words.
    skipped = _CLIENT_TEXT.match(request.upstream)
    found = _ADDRESS.findall(request.upstream, skipped.end() if skipped else 0)
    return found[-1] if found else None


def unix_time(stamp: str, zone: tzinfo) -> float:
    """`zone` is that of a time which names none."""
    # HAProxy's milliseconds are taken off, so that the lines of one second share a cache entry.
    if stamp[20:21] == "." and len(stamp) == 24 and stamp[21:].isdecimal():
        return _unix_time(stamp[:20], zone) + int(stamp[21:]) / 1000
    return _unix_time(stamp, zone)


@lru_cache(maxsize=4096)
def _unix_time(stamp: str, zone: tzinfo) -> float:
    try:
        if _UNIX.fullmatch(stamp):
            # Ten digits are seconds until the year 2286. More are milli-, micro- or nanoseconds.
            digits = len(stamp.partition(".")[0])
            time: float = float(stamp) / 1000 ** ((digits - 9) // 3)
        else:
            moment = _moment(stamp)
            time = (moment if moment.tzinfo else moment.replace(tzinfo=zone)).timestamp()
        if 0 <= time < _LAST_TIME:
            return time
    except (ValueError, OverflowError):
        pass
    raise Unreadable("no valid time")


def _moment(stamp: str) -> datetime:
    if not (match := _TIME.fullmatch(stamp)):
        return datetime.fromisoformat(stamp)
    day, month, year, hour, minute, second, fraction, sign, hours, minutes = match.groups("")
    zone = None
    if sign:
        zone = timezone(timedelta(hours=int(sign + hours), minutes=int(sign + minutes)))
    date = int(year), _MONTHS.index(month.lower()) + 1, int(day)
    seconds = 59 if second == "60" else int(second)  # A leap second.
    return datetime(*date, int(hour), int(minute), seconds, int(fraction[1:7].ljust(6, "0")), zone)


def _request(
    stamp: str, host: str, target: str, backend: str = "", size: str = "", upstream: str = ""
) -> Request:
    """`target` is a path, a URL, or a request line that holds either."""
    if not target.startswith("/") and " " in target:
        target = target.split(" ", 2)[1]
    if not target.startswith("/"):
        # HTTP/2 requests are logged with their whole URL.
        if not (url := _URL.match(target)):
            raise Unreadable("a malformed request, with no path")
        host, target = url[1], url[2] if url[2].startswith("/") else f"/{url[2]}"
    return Request(stamp, host, target, backend, size, upstream)


def _first(entry: dict[str, Any], keys: Iterable[str]) -> str:
    for key in keys:
        value: Any = entry.get(key)
        if value is None and "." in key:
            value = entry
            for part in key.split("."):
                value = value.get(part) if isinstance(value, dict) else None
        if isinstance(value, str) and value not in ("", "-"):
            return value
    return ""
