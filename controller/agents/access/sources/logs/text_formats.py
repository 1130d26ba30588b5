"""The formats whose fields have fixed places.

Each is found by a search for its time, so that whatever syslog puts in front does not matter.
"""

import re
from collections.abc import Callable

from controller.agents.access.sources.logs.request import QUOTED, Request, Unreadable

_DATE = r"\d\d?/\w{3}/\d{4}:\d\d:\d\d:\d\d"
_ISO = r"\d{4}-[\dTtZz:.,+-]{10,35}"
_BRACKETED = rf"\[({_DATE}(?:\.\d+)?(?: [+-]\d\d:?\d\d)?|{_ISO})\]"
_NAME = r"[\w.-]+\.[a-zA-Z][\w-]*\.?(?::\d+)?"

_PREFIX = re.compile(
    r"(?:\d+ )?<\d+>1 (?:\S+ ){5}(?:-|(?:\[[^\]]*\])+)\s*"  # RFC 5424
    rf"|{_ISO} std(?:out|err) [FP] "  # containerd and CRI-O
    rf"|(?:<\d+>)?(?:[a-zA-Z]{{3}}\s+\d\d?\s+[\d:.]{{8,}}|{_ISO})"  # RFC 3164, and rsyslog's files
    r"\s+(?:\S+\s+)?[a-zA-Z][\w./-]*(?:\[\d+\]:|:(?=\s))\s*"
    r"|[\w.-]+ +\| (?=[^|]*$)"  # Docker Compose
)
_COMMON = re.compile(
    rf'{_BRACKETED}\s+(?:"?({_NAME})"? )?"({QUOTED})" (\d{{3}})\b(?: (\d+|-)(?!\S))?'
)
_USUAL_FRONT = re.compile(
    r"(?:.*: |<\d+>1 (?:\S++ ){6})?(?:([a-zA-Z][\w.-]*+(?::\d+)?) )?[\w.:-]++ - (?:-|\w++) "
)
_HOST = re.compile(_NAME)
_CLIENT = re.compile(r"\d+(?:\.\d+){3}(?::\d+)?|\[?[\da-fA-F]*:[\da-fA-F]*:[\da-fA-F:.\]]*")
# Istio adds up to three fields after the flags.
_ENVOY = re.compile(
    r' [a-zA-Z,-]+ (?:[^\s"]+ ){0,2}?(?:"[^"]*" ){0,2}\d+ (\d+) [\d-]+ [\d-]+ '
    r'"[^"]*" ".*?" "[^"]*" "([^"]*)" "([^"]*)"'
)
_HTTPLOG = re.compile(
    rf"\[({_DATE}\.\d+)\] (\S+?)~? ([^\s/]+)/(\S+) (?:[+-]?\d+/){{4}}[+-]?\d+ -?\d+ \+?(\d+) "
    r'\S+ \S+ \S+ \S+ \S+ (?:\{([^|}]*+)[^}]*+\} )?(?:\{[^}]*+\} )?"([^"]*+)'
)
_S3 = re.compile(
    rf'{_BRACKETED} (?:\S+ ){{3}}\w+\.\S+ \S+ "({QUOTED})" \S+ \S+ (\d+|-)'
    r'(?: \S+ \S+ \S+ (?:"[^"]*"|-) (?:".*"|-) (?:\S+ ){5}(\S+))?'
)
_LOAD_BALANCER = re.compile(
    rf'({_ISO})\s+\S+\s+\S+:\d+\s+(\S+)\s+(?:[\d.-]+\s+){{6}}(\d+)\s+"({QUOTED})"'
)
_SQUID = re.compile(
    r"(?<![\d.])(\d{9,10}(?:\.\d+)?)\s+-?\d+\s+\S+\s+(\w+)/\d{1,3}\s+(\d+)\s+\S+\s+(\S+)"
)


def without_prefix(line: str) -> str:
    """The line as its program wrote it, before syslog or a container runtime passed it on."""
    return line[prefix.end() :] if (prefix := _PREFIX.match(line)) else line


def _common(line: str) -> Request | None:
    if not (found := _COMMON.search(line)):
        return None
    stamp, host, target, _, size = found.groups("")
    # Envoy's lines start alike, and have flags in place of the size.
    if size in ("", "-") and (envoy := _ENVOY.match(line, found.end(4))):
        return Request("Envoy", stamp, envoy[2], target, envoy[1], envoy[3])
    if not host:
        usual = _USUAL_FRONT.fullmatch(line, 0, found.start())
        host = usual[1] or "" if usual else _host_among(line[: found.start()])
    return Request("common", stamp, host, target, "0" if size == "-" else size, line[found.end() :])


def _host_among(front: str) -> str:
    """The virtual host, among the fields in front of the date."""
    fields = [field.strip('",()') for field in without_prefix(front).split()]
    if any(map(_CLIENT.fullmatch, fields)):
        # The last field is the user, who may be `ann.lee`, unless the user has been given as `-`.
        has_user = len(fields) > 2 and fields[-3:-1] != ["-", "-"]
        for field in reversed(fields[:-1] if has_user else fields):
            if _HOST.fullmatch(field):
                return field
    # Where clients are logged by name, only its place tells the host from them.
    return fields[-4] if len(fields) > 3 and not fields[-4].endswith(":") else ""


def _haproxy(line: str) -> Request | None:
    if not (found := _HTTPLOG.search(line)):
        return None
    stamp, frontend, backend, server, size, host, target = found.groups("")
    # A request that the frontend answered itself is logged under the frontend's name.
    unrouted = backend == frontend and server.startswith("<")
    return Request("HAProxy", stamp, host, target, size, "", "" if unrouted else backend)


def _s3(line: str) -> Request | None:
    if not (found := _S3.search(line)):
        return None
    stamp, target, size, host = found.groups("")
    return Request("S3", stamp, host, target, "0" if size == "-" else size)


def _load_balancer(line: str) -> Request | None:
    if not (found := _LOAD_BALANCER.search(line)):
        return None
    stamp, upstream, size, target = found.groups("")
    return Request("AWS load balancer", stamp, "", target, size, upstream)


def _squid(line: str) -> Request | None:
    # This format has no quotes, so a client could write it into a string of a JSON entry.
    if not (found := _SQUID.search(line)) or "{" in line[: found.start()]:
        return None
    stamp, result, size, target = found.groups()
    if result.upper().startswith("UDP_"):
        raise Unreadable("a neighbouring cache's query, which fetches nothing")
    return Request("Squid", stamp, "", target, size)


TEXT_FORMATS: tuple[Callable[[str], Request | None], ...] = (
    _common,
    _haproxy,
    _s3,
    _load_balancer,
    _squid,
)
