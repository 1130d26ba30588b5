"""The formats that have to be declared: by a W3C `#Fields` line, or by nginx's `log_format`."""

import re
from contextlib import suppress
from datetime import date, datetime, timedelta

from controller.agents.access.sources.logs.keyed_formats import Entry
from controller.agents.access.sources.logs.request import QUOTED
from controller.errors import InputError

_CELL = re.compile(r'"((?>(?:[^"]|"")*))"(?!\S)|(\S+)')
_HOUR = re.compile(r"\s*([0-2]\d):", re.ASCII)
_DIRECTIVE = re.compile(r"\s*(?:log_format\s+\S+\s+)?(?:escape=\w+\s+)?(.*?);?\s*", re.DOTALL)
_STRING = re.compile(rf"""'((?>(?:[^'\\]|\\.)*))'|"({QUOTED})\"""")
_VARIABLE = re.compile(r"\$(?:\{(\w+)\}|(\w+))", re.ASCII)
_PATHS = ("request_uri", "uri", "request")
_ALIASES = {"document_uri": "uri"}
_WITH_SPACES = {
    "time_local": r"\S+ [+-]\d{4}",
    "request": r"[A-Za-z]+ \S+ HTTP/[\d.]+|.*?",
}


class W3cFields:
    """The directives hold until others replace them, as when IIS is restarted."""

    def __init__(self) -> None:
        self.names: list[str] = []
        self._date: date | None = None
        """That of the rows, if they have none of their own."""
        self._hour: int | None = None

    def note(self, directive: str) -> None:
        name, _, value = directive.lower().lstrip("# ").partition(":")
        if name == "fields":
            self.names = value.replace(",", " ").split()
        elif name == "date":
            self._date, self._hour = _date_in(value.strip().partition(" ")[0]), None

    def entry(self, line: str) -> Entry | None:
        if "\t" in line:
            cells = [cell.strip('" ') for cell in line.split("\t")]
        elif '"' in line:
            cells = [quoted or plain for quoted, plain in _CELL.findall(line)]
        else:
            cells = line.split()
        # With a cell more or less, any field might hold its neighbour's value.
        if len(cells) != len(self.names):
            return None
        entry = dict(zip(self.names, cells, strict=True))
        if "date" not in entry and self._date and (hour := _hour_in(entry.get("time"))) is not None:
            # A row is at most an hour before the last, so any other step back crosses midnight.
            last = hour if self._hour is None else self._hour
            step = (hour - last + 1) % 24 - 1
            self._date += timedelta(days=(last + step) // 24)
            self._hour, entry["date"] = hour, self._date.isoformat()
        return entry


def _date_in(text: str) -> date | None:
    """As servers write it, or as the standard's example does."""
    for form in ("%Y-%m-%d", "%Y.%m.%d", "%d-%b-%Y"):
        with suppress(ValueError):
            if 1970 <= (found := datetime.strptime(text, form).date()).year < 3000:
                return found
    return None


def _hour_in(time: str | None) -> int | None:
    return int(found[1]) if (found := _HOUR.match(time or "")) else None


class NginxFormat:
    def __init__(self, text: str) -> None:
        template = _template(text).strip()
        self._is_json = template.startswith("{")
        pattern, start, names = "", 0, set()
        variables = list(_VARIABLE.finditer(template))
        for variable, following in zip(variables, [*variables[1:], None], strict=False):
            pattern += re.escape(template[start : variable.start()])
            start = following.start() if following else len(template)
            name = (variable[1] or variable[2]).lower()
            name = _ALIASES.get(name, name)
            group = f"?P<{name}>" if name not in names and name.isidentifier() else "?:"
            names.add(name)
            after = template[variable.end() : start]
            if following and not after:
                value = _leading_value(name, _VARIABLE.sub("", template[start:])[:1])
            else:
                value = _value(name, after)
            # Each field is atomic, or a line that does not fit would be tried in countless ways.
            pattern += f"(?>({group}{value}){re.escape(after)})"
        if names.isdisjoint(_PATHS):
            raise InputError("the log format has none of $request, $request_uri and $uri")
        self._pattern = re.compile(pattern)

    def entry(self, line: str) -> Entry | None:
        if line.startswith("{") and not self._is_json:
            return None
        return found.groupdict() if (found := self._pattern.match(line)) else None


def _template(text: str) -> str:
    """The format itself, from the format or from the whole directive as nginx.conf has it."""
    directive = _DIRECTIVE.fullmatch(text)
    strings = directive[1] if directive else text
    pasted = text.lstrip().startswith(("log_format", "escape=", "'"))
    if pasted and not _STRING.sub("", strings).strip():
        text = "".join(single or double for single, double in _STRING.findall(strings))
    return re.sub(r"""\\([t"'\\])""", lambda escape: escape[1].replace("t", "\t"), text)


def _leading_value(name: str, stop: str) -> str:
    """The pattern of a value that runs into the next, as in $host$request_uri and $uri$is_args."""
    return rf"[^\s{'?' if name in _PATHS else '/'}{re.escape(stop)}]*"


def _value(name: str, after: str) -> str:
    """The pattern of a variable's value, given the text that follows it."""
    if not after:
        return ".*"
    if after.startswith('"'):
        return QUOTED
    # Lists, such as the servers of a retried request, have ", " or " : " between their items.
    return _WITH_SPACES.get(name, r".*?(?<!,)(?<! :)(?! : )" if after == " " else ".*?")
