"""One line of an access log as a request. Each line's format is told from the line itself."""

import json
import re
from typing import cast

from controller.agents.access.log_settings import JsonKeys
from controller.agents.access.sources.logs.declared_formats import NginxFormat, W3cFields
from controller.agents.access.sources.logs.keyed_formats import Entry, EntryReader
from controller.agents.access.sources.logs.request import MAX_LINE, Remark, Request, Unreadable
from controller.agents.access.sources.logs.text_formats import TEXT_FORMATS, without_prefix

# Numbers stay text, so that a time's count of digits tells its unit.
JSON = json.JSONDecoder(parse_int=str, parse_float=str, strict=False)

_OBJECT = re.compile(r'\{\s*"')
_REPEATED = re.compile(r"message repeated ([1-9]\d{0,8}) times: \[ ?(.*)\]", re.ASCII)
"""What rsyslog writes in place of further equal lines, as it does by default on Ubuntu."""
_MOST_WRAPPERS = 3


class Parser:
    """Reads one log, as a `#Fields` line holds for the lines below it."""

    def __init__(self, keys: JsonKeys, log_format: str | None = None) -> None:
        self._json, self._declared = EntryReader(keys), EntryReader(JsonKeys())
        self._nginx = NginxFormat(log_format) if log_format else None
        self._w3c = W3cFields()
        self._no_path = (
            f"no path under {f'the JSON key {keys.path}' if keys.path else 'a usual JSON key'}"
        )

    def parse(self, line: str, wrappers: int = 0) -> Request:
        if len(line) > MAX_LINE:
            raise Unreadable("longer than 64 KB")
        if line[-1:] == "]" and (repeated := _REPEATED.fullmatch(without_prefix(line))):
            if wrappers == _MOST_WRAPPERS:
                raise Unreadable("not a request in a known format")
            once = self.parse(repeated[2].strip(), wrappers + 1)
            once.count = int(repeated[1])
            return once
        if (self._nginx or self._w3c.names) and (request := self._as_declared(line)):
            return request
        if line[:1] == "{":
            return self._entry(_decoded(line), wrappers)
        for read in TEXT_FORMATS:
            if request := read(line):
                return request
        if (bare := without_prefix(line)).startswith("#"):
            self._w3c.note(bare)
            raise Remark("a header or a remark")
        if start := _OBJECT.search(line):
            return self._entry(_decoded(line[start.start() :]), wrappers)
        if self._nginx:
            raise Unreadable("does not fit the log format that was given")
        if self._w3c.names:
            raise Unreadable("does not fit the #Fields line, or that line names no URI")
        raise Unreadable("not a request in a known format")

    def _as_declared(self, line: str) -> Request | None:
        if (bare := without_prefix(line)).startswith("#"):
            return None
        # A format may itself begin as a syslog prefix does.
        entry = (self._nginx.entry(bare) or self._nginx.entry(line)) if self._nginx else None
        if entry and (request := self._declared.read(entry)):
            request.format = "the given log format"
            return request
        entry = None if bare.startswith("{") else self._w3c.entry(bare)
        return self._declared.read(entry) if entry else None

    def _entry(self, entry: Entry, wrappers: int) -> Request:
        if request := self._json.read(entry):
            return request
        inner, stamp = self._json.unwrap(entry)
        if inner is None or wrappers == _MOST_WRAPPERS:
            raise Unreadable(self._no_path)
        if isinstance(inner, str):
            request = self.parse(inner.strip(), wrappers + 1)
        else:
            request = self._entry(inner, wrappers + 1)
        request.stamp = request.stamp or stamp
        return request


def _decoded(text: str) -> Entry:
    try:
        entry, end = JSON.raw_decode(text)
    except (ValueError, RecursionError):
        raise Unreadable("not valid JSON") from None
    # A second entry on the line would go uncounted. Syslog writes a line end as #012.
    if end < len(text) and text[end:].strip() not in (",", "", "#012", "#015"):
        raise Unreadable("not valid JSON")
    return cast(Entry, entry)
