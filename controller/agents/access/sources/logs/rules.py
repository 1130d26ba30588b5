"""Which content a request is for."""

import re
from collections.abc import Iterable
from functools import lru_cache

from controller.agents.access.log_settings import Rule
from controller.agents.access.sources.logs.formats import Request


class Rules:
    """The most specific rule wins: by backend, then by host, then by the longest prefix.

    With no rules at all, a request that HAProxy logged is for the content named as its backend.
    """

    def __init__(self, rules: Iterable[Rule]) -> None:
        self._rules = sorted(rules, key=_specificity, reverse=True)
        self._candidates = lru_cache(maxsize=1024)(self._for)
        self.contents = sorted({rule.content for rule in self._rules})

    def content(self, request: Request) -> str | None:
        if not self._rules:
            return request.backend or None
        for prefix, content in self._candidates(request.host[:300], request.backend):
            if request.path.startswith(prefix):
                return content
        return None

    def _for(self, host: str, backend: str) -> list[tuple[str, str]]:
        return [
            (rule.prefix, rule.content)
            for rule in self._rules
            if rule.backend in (None, backend) and (not rule.host or _matches(rule.host, host))
        ]


def _specificity(rule: Rule) -> tuple[bool, bool, int, int]:
    host = rule.host or ""
    return bool(rule.backend), host[:1] not in ("", "*"), len(host), len(rule.prefix)


def _matches(pattern: str, host: str) -> bool:
    pattern, host = _bare(pattern), _bare(host)
    return host.endswith(pattern[1:]) if pattern.startswith("*.") else host == pattern


def _bare(host: str) -> str:
    return re.sub(r"\.?(:\d+)?$", "", host.lower())
