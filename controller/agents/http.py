"""One HTTP request on a connection of its own."""

import asyncio
from typing import NamedTuple

from controller.errors import OperationError

_KEPT_BYTES = 4096


class NotListening(OperationError):
    pass


class HttpReply(NamedTuple):
    status: int
    text: str
    """The start of the body."""


async def get(url: str, timeout: float, host: str | None = None) -> HttpReply:
    """Reads the body to its end, so that a cache on the way stores all of it."""
    import aiohttp  # An agent that only talks to HAProxy never needs it.

    try:
        async with (
            asyncio.timeout(timeout),
            aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(), auto_decompress=False) as client,
            client.get(url, headers={"Host": host} if host else {}, allow_redirects=False) as reply,
        ):
            start = b""
            async for chunk in reply.content.iter_any():
                start += chunk[: _KEPT_BYTES - len(start)]
            return HttpReply(reply.status, start.decode(errors="replace"))
    except TimeoutError:
        raise OperationError(f"{url} did not answer within {timeout:g}s") from None
    except (aiohttp.ClientError, ValueError) as error:
        if isinstance(getattr(error, "os_error", None), ConnectionRefusedError):
            raise NotListening(f"nothing listens at {url}") from None
        raise OperationError(f"{url}: {error}") from None
