"""The formats whose fields have names: JSON, and rows under a list of fields."""

import re
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

from controller.agents.access.log_settings import JsonKeys
from controller.agents.access.sources.logs.request import Request, Unreadable

Entry = dict[str, Any]
Route = tuple[str, tuple[str, ...]]
"""A key of an entry, and the keys that lead on from it into nested objects."""

_LOG_FILE = re.compile(r"/var/log/.*|.*[._]log(?:[.-]\d+)?")
_WRAPPED = "log message textPayload jsonPayload _msg line event _source"


class Format(NamedTuple):
    """Each field lists the keys to try, with spaces between. Letter case does not count."""

    name: str
    signs: str
    """An entry is in this format if it has one of these keys, or all that `+` joins."""
    time: str = "time timestamp @timestamp time_iso8601 time_local msec ts start_time"
    host: str = "host http_host request.host server_name authority :authority vhost"
    path: str = "path request_uri uri request.uri url request x-envoy-origin-path"
    size: str = "body_bytes_sent bytes_sent response_body_size bytes size"
    upstream: str = "upstream_addr upstream_address upstream_host upstream"
    amend: Callable[[Entry], None] | None = None
    """Brings an entry into the usual shape, or refuses one that is not a client's request."""


def _akamai(entry: Entry) -> None:
    for key, path in entry.items():
        if key.lower() == "reqpath" and isinstance(path, str):
            entry[key] = "/" if path == "-" else "/" + path.removeprefix("/")


def _azure(entry: Entry) -> None:
    category, properties = _get(entry, "category"), _get(entry, "properties")
    if category and "access" not in str(category).lower() and _get(properties, "requestUri"):
        raise Unreadable("an Azure entry that is not of an access log")
    _refuse_shield(_get(properties, "isReceivedFromClient"))


def _caddy(entry: Entry) -> None:
    logger = str(_get(entry, "logger")).lower()
    if logger.startswith("http.") and not logger.startswith("http.log.access"):
        raise Unreadable("an error or debug entry of Caddy, which logs the request as well")


def _cloudflare(entry: Entry) -> None:
    source = str(_get(entry, "ClientRequestSource") or "eyeball").lower()
    if _get(entry, "WorkerSubrequest") is True or source not in ("eyeball", "1"):
        raise Unreadable("a request that Cloudflare made itself, as for a Worker")


def _fastly(entry: Entry) -> None:
    _refuse_shield(_get(entry, "fastly_is_edge"))


def _refuse_shield(at_edge: Any) -> None:
    if str(at_edge).lower() in ("false", "0"):
        raise Unreadable("a shield's entry for a request that the edge has logged")


def _shipped(entry: Entry) -> None:
    """Logstash, Fluentd and Fluent Bit keep the name of the log itself under `path`."""
    message = str(_get(entry, "message") or _get(entry, "log"))
    for key, path in entry.items():
        if key.lower() == "path" and isinstance(path, str):
            for_another_path = " HTTP/" in message and path not in message
            if for_another_path or _LOG_FILE.fullmatch(path):
                entry[key] = None


def _w3c(entry: Entry) -> None:
    """The date has a field of its own. The standard puts every time in UTC, but Wowza writes
    local time, and the zone's short name under `tz`."""
    date = _get(entry, "date")
    local = str(entry.get("tz", "UTC")).upper() not in ("UTC", "GMT", "-")
    for key, time in entry.items():
        if key.lower() == "time" and isinstance(date, str) and isinstance(time, str):
            zone = "" if local or time[-1:] == "Z" or "+" in time or "-" in time else "Z"
            entry[key] = f"{date.replace('.', '-')}T{time}{zone}"


FORMATS = (
    Format(
        "Cloudflare",
        "ClientRequestURI ClientRequestPath EdgeStartTimestamp",
        time="EdgeStartTimestamp EdgeEndTimestamp",
        host="ClientRequestHost",
        path="ClientRequestURI ClientRequestPath",
        size="EdgeResponseBytes EdgeResponseBodyBytes",
        amend=_cloudflare,
    ),
    Format(
        "Akamai",
        "reqTimeSec reqPath",
        time="reqTimeSec",
        host="reqHost",
        path="reqPath",
        size="bytes totalBytes",
        amend=_akamai,
    ),
    Format("Fastly", "fastly_is_edge fastly_server", amend=_fastly),
    Format(
        "Google Cloud",
        "httpRequest",
        time="timestamp time receiveTimestamp",
        path="httpRequest.requestUrl",
        size="httpRequest.responseSize",
    ),
    Format(
        "Azure",
        "properties+category properties+operationName properties+resourceId",
        host="properties.originalHost properties.host properties.hostName",
        path="properties.originalRequestUriWithArgs properties.requestUri",
        size="properties.responseBytes properties.sentBytes",
        upstream="properties.serverRouted",
        amend=_azure,
    ),
    Format("Caddy", "logger+ts+request", amend=_caddy),
    Format(
        "Traefik",
        "RequestPath",
        time="StartUTC StartLocal time timestamp",
        host="RequestHost RequestAddr",
        path="RequestPath",
        size="DownstreamContentSize",
        upstream="ServiceAddr",
    ),
    Format(
        "W3C",
        "cs-uri-stem cs-uri cs-url c-uri",
        time="timestamp timestamp(ms) date-time time",
        # CloudFront's cs(Host) is the distribution's own name.
        host="x-host-header cs-host cs(Host) s-dns",
        path="cs-uri-stem cs-uri cs-url c-uri",
        size="sc-bytes bytes",
        amend=_w3c,
    ),
    Format(
        "Logstash",
        "@timestamp+@version @timestamp+verb @timestamp+clientip @timestamp+message "
        "@timestamp+ecs @timestamp+http",
        # `host` is often the machine that shipped the log.
        host="http_host vhost url.domain domain server_name request.host host",
        path="request_uri uri request.uri url.original url.path url request path",
        size="body_bytes_sent bytes_sent bytes size http.response.body.bytes",
        amend=_shipped,
    ),
)
_SHIPPED = Format("JSON", "path+log path+message", amend=_shipped)
_OTHER = Format("JSON", "")


class FieldRoutes(NamedTuple):
    """Where the entries with one list of keys have each field."""

    format: Format
    time: list[Route]
    host: list[Route]
    path: list[Route]
    size: list[Route]
    upstream: list[Route]
    wrapped: list[Route]


class EntryReader:
    def __init__(self, keys: JsonKeys) -> None:
        self._keys = keys
        self._layouts = lru_cache(maxsize=128)(self._layout)

    def read(self, entry: Entry) -> Request | None:
        """None if it has no path."""
        format, time, host, path, size, upstream, _ = self._layouts(tuple(entry))
        if format.amend:
            format.amend(entry)
        if not (target := _text(entry, path)):
            return None
        return Request(
            format.name,
            _text(entry, time),
            _text(entry, host),
            target,
            _text(entry, size) if size else "",
            _text(entry, upstream) if upstream else "",
        )

    def unwrap(self, entry: Entry) -> tuple[str | Entry | None, str]:
        """The line or entry that a log shipper has put into `entry`, and the shipper's time."""
        layout = self._layouts(tuple(entry))
        values = [entry[key] for key, _ in layout.wrapped]
        # Filebeat has objects of its own, such as `log`, beside the line.
        found = [v for kind in (str, dict) for v in values if v and isinstance(v, kind)]
        return found[0] if found else None, _text(entry, layout.time)

    def _layout(self, keys: tuple[str, ...]) -> FieldRoutes:
        present = {key.lower(): key for key in keys}

        def routes(usual: str, chosen: str | None = None) -> list[Route]:
            found: list[Route] = []
            for name in [chosen] if chosen else dict.fromkeys(usual.split()):
                first, *rest = name.split(".")
                for key, further in [(name, ())] + [(first, tuple(rest))] * bool(rest):
                    if key.lower() in present:
                        found.append((key if key in keys else present[key.lower()], further))
            return found

        def fits(format: Format) -> bool:
            signs = format.signs.lower().split()
            return any(present.keys() >= set(sign.split("+")) for sign in signs)

        format = next(filter(fits, (*FORMATS, _SHIPPED)), _OTHER)
        # An entry may have one of a vendor's keys by chance, and the usual names for the rest.
        return FieldRoutes(
            format,
            routes(f"{format.time} {_OTHER.time}", self._keys.time),
            routes(f"{format.host} {_OTHER.host}", self._keys.host),
            routes(f"{format.path} {_OTHER.path}", self._keys.path),
            routes(format.size),
            routes(format.upstream),
            routes(_WRAPPED),
        )


def _text(entry: Entry, routes: list[Route]) -> str:
    for key, further in routes:
        value = entry[key]
        for step in further:
            value = _get(value, step)
        if isinstance(value, str) and value not in ("", "-"):
            return value
    return ""


def _get(value: Any, key: str) -> Any:
    if not isinstance(value, dict):
        return None
    if key in value:
        return value[key]
    key = key.lower()
    return next((inner for name, inner in value.items() if name.lower() == key), None)
