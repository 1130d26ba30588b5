"""What a line of a log tells, in whichever format it was written."""

import re
from dataclasses import dataclass

MAX_LINE = 65_536

QUOTED = r'[^"\\]*+(?>(?:\\.[^"\\]*+)*)'
"""The pattern of the text between two quotes."""

_URL = re.compile(r"[a-zA-Z][a-zA-Z0-9]*://([^/?]*)(.*)")
_CLIENT_TEXT = re.compile(rf'(?: "{QUOTED}"){{0,2}}')
_ADDRESS = re.compile(r'(?<![\w.])(?:(?:\d+(?:\.\d+){3}|\[[\da-fA-F:.]+\]):\d+|unix:/[^\s",]+)')


class Unreadable(ValueError):
    """A line that tells of no request. The text is one of a few fixed reasons."""


class Remark(Unreadable):
    """A line that is not meant to be a request, and so is no sign of trouble."""


@dataclass(slots=True, init=False)
class Request:
    format: str
    stamp: str
    """The time as it was written, for `Timeline`."""
    host: str
    path: str
    size: str
    """The bytes of the response, as written."""
    upstream: str
    """Text that ends with the address of the server that answered, if the line names one."""
    backend: str
    count: int
    """The requests that the line stands for."""

    def __init__(
        self,
        format: str,
        stamp: str,
        host: str,
        target: str,
        size: str = "",
        upstream: str = "",
        backend: str = "",
    ) -> None:
        """`target` is a path, a URL, or a request line that holds either."""
        if target[:1] != "/" and " " in target:
            target = target.split(" ", 2)[1]
        if target[:1] != "/":
            # Proxies, and HTTP/2 requests, are logged with their whole URL.
            if not (url := _URL.match(target)):
                raise Unreadable("a malformed request, with no path")
            host, target = url[1], url[2] if url[2].startswith("/") else f"/{url[2]}"
        self.format, self.stamp, self.host = format, stamp, host
        self.path, self.size, self.upstream = target, size, upstream
        self.backend, self.count = backend, 1

    @property
    def bytes(self) -> int | None:
        return int(self.size) if self.size.isdecimal() and len(self.size) < 13 else None

    @property
    def upstream_address(self) -> str | None:
        """The last one, as a proxy that retried lists every server that it tried."""
        # The referrer and the user agent are the client's words.
        skipped = _CLIENT_TEXT.match(self.upstream)
        found = _ADDRESS.findall(self.upstream, skipped.end() if skipped else 0)
        return found[-1] if found else None
