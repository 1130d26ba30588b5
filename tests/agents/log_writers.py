"""A request as each system logs it."""

import json
from datetime import UTC, datetime
from typing import NamedTuple


class Hit(NamedTuple):
    time: int
    host: str
    path: str
    size: int

    def at(self, pattern):
        return datetime.fromtimestamp(self.time, UTC).strftime(pattern)

    iso = property(lambda self: self.at("%Y-%m-%dT%H:%M:%S.250000Z"))
    local = property(lambda self: self.at("%d/%b/%Y:%H:%M:%S"))
    url = property(lambda self: f"https://{self.host}:443{self.path}")
    get = property(lambda self: f'"GET {self.path} HTTP/1.1"')


def common(h):
    return f'{h.host} 192.0.2.1 - - [{h.local} +0000] {h.get} 200 {h.size or "-"} "-" "é (x)"'


TEXT = {
    "common": common,
    "HAProxy": lambda h: (
        f"192.0.2.1:9 [{h.local}.250] in be/ams 0/0/0/1/1 200 {h.size} - - ---- 1/1/0/0/0 0/0 "
        f"{{{h.host}}} {h.get}"
    ),
    "Envoy": lambda h: (
        f'[{h.iso}] {h.get} 503 UF,URX 11 {h.size} 3 - "-" "a "b"" "id" "{h.host}" "10.0.0.1:80"'
    ),
    "Envoy/Istio": lambda h: (
        f'[{h.iso}] {h.get} 200 - via_upstream - "-" 11 {h.size} 3 2 "-" "a b" "id" "{h.host}" '
        '"10.0.0.1:80" outbound|80||cache 10.0.0.2:1 10.0.0.3:2 - default'
    ),
    "AWS load balancer/application": lambda h: (
        f"h2 {h.iso} app/lb/1 192.0.2.1:9 10.0.0.1:80 0.001 0.002 0.000 200 200 11 {h.size} "
        f'"GET {h.url} HTTP/2.0" "a b" - - arn "Root=1" "-" "-" 0 {h.iso} "forward"'
    ),
    "AWS load balancer/classic": lambda h: (
        f'{h.iso} lb 192.0.2.1:9 - -1 -1 -1 503 0 11 {h.size} "GET {h.url} HTTP/1.1" "a" - -'
    ),
    "S3": lambda h: (
        f"0f0f bucket [{h.local} +0000] 192.0.2.1 - ID REST.GET.OBJECT key {h.get} 206 - "
        f'{h.size or "-"} 999 7 6 "-" "a b" - id= SigV4 AES AuthHeader {h.host} TLSv1.2 - -'
    ),
    "Squid": lambda h: (
        f"{h.time}.250     12 192.0.2.1 TCP_MISS/200 {h.size} GET {h.url} - DIRECT/10.0.0.1 a/b"
    ),
    "W3C/CloudFront": lambda h: (
        "#Fields: date time sc-bytes cs(Host) cs-uri-stem x-host-header\n"
        + "\t".join([h.at("%Y-%m-%d\t%H:%M:%S"), str(h.size), "d1.example", h.path, h.host])
    ),
    "W3C/IIS": lambda h: (
        f"#Date: {h.at('%Y-%m-%d')} 00:00:00\n"
        "#FIELDS: Time CS-URI-Stem cs(User-Agent) cs-host sc-bytes\n"
        f'{h.at("%H:%M:%S")} {h.path} "a ""b"" c" {h.host} {h.size}'
    ),
}

ENTRIES = {
    "Cloudflare": lambda h: {
        "ClientRequestHost": h.host,
        "ClientRequestURI": h.path,
        "EdgeResponseBytes": h.size,
        "EdgeStartTimestamp": h.time * 10**9,
    },
    "Akamai": lambda h: {
        "reqTimeSec": f"{h.time}.250",
        "reqHost": h.host,
        "reqPath": h.path[1:],
        "bytes": str(h.size),
    },
    "Fastly": lambda h: {
        "timestamp": h.at("%Y-%m-%dT%H:%M:%S+0000"),
        "host": h.host,
        "url": h.path,
        "response_body_size": h.size,
        "fastly_is_edge": True,
    },
    "Google Cloud": lambda h: {
        "httpRequest": {"requestUrl": h.url, "responseSize": str(h.size)},
        "jsonPayload": {"statusDetails": "response_from_cache"},
        "timestamp": h.iso,
    },
    "Azure/Front Door": lambda h: {
        "time": h.iso.replace("Z", "1Z"),
        "category": "FrontDoorAccessLog",
        "properties": {"requestUri": h.url, "responseBytes": str(h.size)},
    },
    "Azure/Application Gateway": lambda h: {
        "timeStamp": h.iso,
        "category": "ApplicationGatewayAccessLog",
        "properties": {
            "originalRequestUriWithArgs": h.path,
            "requestUri": "/rewritten",
            "originalHost": h.host,
            "host": "10.0.0.1",
            "sentBytes": h.size,
        },
    },
    "Caddy": lambda h: {
        "ts": h.time + 0.25,
        "logger": "http.log.access.log0",
        "request": {"host": h.host, "uri": h.path},
        "size": h.size,
    },
    "Traefik": lambda h: {
        "DownstreamContentSize": h.size,
        "RequestHost": h.host,
        "RequestPath": h.path,
        "StartUTC": h.iso,
    },
    "Logstash": lambda h: {
        "@timestamp": "2030-01-01T00:00:00Z",
        "timestamp": f"{h.local} +0000",
        "path": "/srv/access.log",
        "host": "shipper",
        "vhost": h.host,
        "verb": "GET",
        "request": h.path,
        "bytes": h.size,
    },
    "Logstash/ECS": lambda h: {
        "@timestamp": h.iso,
        "host": {"name": "shipper"},
        "url": {"original": h.path, "domain": h.host},
        "http": {"response": {"body": {"bytes": h.size}}},
    },
    "common/unparsed by Logstash": lambda h: {
        "@timestamp": "2030-01-01T00:00:00Z",
        "path": "/srv/edge/requests.txt",
        "log": {"offset": 0},
        "message": common(h),
    },
    "W3C/CloudFront's JSON": lambda h: {
        "date": h.at("%Y-%m-%d"),
        "time": h.at("%H:%M:%S"),
        "x-host-header": h.host,
        "cs-uri-stem": h.path,
        "sc-bytes": str(h.size),
    },
    "JSON/Envoy": lambda h: {
        "start_time": h.iso,
        "authority": h.host,
        "path": h.path,
        "bytes_sent": h.size,
    },
}

WRITERS = TEXT | {name: lambda h, make=make: json.dumps(make(h)) for name, make in ENTRIES.items()}
"""By the name that the summary gives, and after a slash the variant."""

WRAPPERS = [
    lambda line: line,
    lambda line: f"Jan  5 12:00:00 lb1.example edge[7]: {line}",
    lambda line: f"<134>Jan 15 12:00:00 lb1 edge[7]:{line}",
    lambda line: f"2026-01-05T12:00:00.1+00:00 lb1 edge:\t {line}",
    lambda line: f"<134>1 2026-01-05T12:00:00Z lb1.example edge 7 - - {line}",
    lambda line: f"2026-01-05T12:00:00.123456789Z stdout F {line}",
    lambda line: json.dumps({"log": f"{line}\n", "stream": "stdout", "time": "2030-01-01T00:00Z"}),
    lambda line: "Jan  5 12:00:00 lb1 docker:{ " + json.dumps({"MESSAGE": line})[1:],
]
