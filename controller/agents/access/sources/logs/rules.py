"""Which content a request is for."""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple
from unicodedata import normalize
from urllib.parse import unquote

from controller.agents.access.log_settings import Rule
from controller.agents.access.sources.logs.request import Request, Unreadable
from controller.base.names import check_name
from controller.formats.text import as_windows_1252

_NEVER_ESCAPED = re.compile(r"[\w/.-]*", re.ASCII)


class Match(NamedTuple):
    content: str
    rule: str
    """As `--map` would have it."""


class Rules:
    """The most specific rule wins: by backend, then by host, then by the longest prefix.

    With no rules at all, a request that HAProxy logged is for the content named as its backend.
    """

    def __init__(self, rules: Iterable[Rule]) -> None:
        rules = list(rules)
        self._rules = sorted(rules, key=_specificity, reverse=True)
        self._candidates = lru_cache(maxsize=1024)(self._for)
        self._unescape = not all(_NEVER_ESCAPED.fullmatch(rule.prefix) for rule in rules)
        self.contents = sorted({rule.content for rule in rules})
        self.matches = list(dict.fromkeys(map(_match, rules)))

    def match(self, request: Request) -> Match | None:
        path = _unescaped(request.path) if self._unescape else request.path
        for prefix, match in self._candidates(request.host[:300], request.backend):
            if path.startswith(prefix):
                return match
        return None

    def _for(self, host: str, backend: str) -> list[tuple[str, Match]]:
        if backend and not self._rules:
            try:
                return [("", Match(check_name(backend), f"backend {backend}"))]
            except ValueError:
                raise Unreadable("its backend is not a valid name for a content") from None
        return [
            (_unescaped(rule.prefix), _match(rule))
            for rule in self._rules
            if rule.backend in (None, backend) and (not rule.host or _matches(rule.host, host))
        ]


def _match(rule: Rule) -> Match:
    backend = f"backend {rule.backend} " if rule.backend else ""
    return Match(rule.content, f"{backend}{rule.host or ''}{rule.prefix}={rule.content}")


def _unescaped(path: str) -> str:
    """Browsers write é as %C3%A9, nginx as \\xC3\\xA9, and CloudFront escapes the % once more."""
    if path.isascii() and "%" not in path and "\\" not in path:
        return path
    path = unquote(path.replace("\\x", "%").replace("%25", "%"), errors="surrogateescape")
    return normalize("NFC", as_windows_1252(path))


def _specificity(rule: Rule) -> tuple[bool, bool, int, int]:
    host = rule.host or ""
    return bool(rule.backend), host[:1] not in ("", "*"), len(host), len(_unescaped(rule.prefix))


def _matches(pattern: str, host: str) -> bool:
    pattern, host = _bare(pattern), _bare(host)
    return host.endswith(pattern[1:]) if pattern.startswith("*.") else host == pattern


def _bare(host: str) -> str:
    return re.sub(r"\.?(:\d+)?$", "", host.lower())
