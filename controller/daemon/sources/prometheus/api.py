"""Prometheus's HTTP API: credentials, limits, and replies that are checked before use."""

import asyncio
import base64
import json
import os
import ssl
from http import HTTPStatus
from itertools import chain
from typing import Any, NamedTuple

import aiohttp
import numpy as np

from controller.base.arrays import Floats
from controller.base.durations import format_duration
from controller.config.credentials import read_secret, tls_context
from controller.config.prometheus import Prometheus
from controller.errors import InputError, OperationError

_LARGEST_REPLY = 256 * 2**20
_LARGEST_VALUE = 2.0**64


class Series(NamedTuple):
    labels: dict[str, str]
    times: Floats
    """Rising, and never empty."""
    values: Floats
    """Finite and not negative."""


def span(seconds: float) -> str:
    """As PromQL writes a duration, which takes no fraction."""
    return f"{max(round(seconds * 1000), 1)}ms"


class Api:
    """Secrets and certificates are read for each query, so they can be replaced on disk."""

    def __init__(self, settings: Prometheus) -> None:
        self._settings = settings

    async def samples(self, selector: str, window: float, end: float | None = None) -> list[Series]:
        """Raw samples with their own times. A plain query would repeat the last for 5 minutes."""
        moment = {} if end is None else {"time": f"{end:.3f}"}
        return await self._matrix("query", query=f"{selector}[{span(window)}]", **moment)

    async def range(self, query: str, start: float, end: float, step: float) -> list[Series]:
        times = {"start": f"{start:.3f}", "end": f"{end:.3f}", "step": span(step)}
        return await self._matrix("query_range", query=query, **times)

    async def _matrix(self, path: str, **query: str) -> list[Series]:
        timeout = self._settings.timeout
        try:
            async with asyncio.timeout(timeout):
                status, body = await self._get(path, query | {"timeout": span(timeout)})
        except TimeoutError:
            raise OperationError(f"no answer within {format_duration(timeout)}") from None
        except aiohttp.ClientSSLError as error:
            raise OperationError(f"TLS failed: {error.os_error}") from None
        except aiohttp.ClientConnectorError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            raise OperationError(f"cannot connect: {cause}") from None
        except aiohttp.ClientResponseError:
            # Its own text would quote the request's headers, and so the secret.
            raise OperationError("the reply is not HTTP") from None
        except (aiohttp.ClientError, OSError) as error:
            raise OperationError(f"the reply broke off: {str(error)[:200]!r}") from None
        except InputError as error:
            raise OperationError(str(error)) from None
        return await asyncio.to_thread(_parse, status, body)

    async def _get(self, path: str, query: dict[str, str]) -> tuple[int, bytearray]:
        headers, context = await asyncio.to_thread(self.credentials)
        url, body = f"{self._settings.url}/api/v1/{path}", bytearray()
        async with (
            aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(), headers=headers) as client,
            client.get(url, params=query, ssl=context or True, allow_redirects=False) as reply,
        ):
            async for chunk in reply.content.iter_any():
                body += chunk
                if len(body) > _LARGEST_REPLY:
                    raise OperationError(
                        f"a reply is over {_LARGEST_REPLY >> 20} MiB; match fewer series"
                    )
            return reply.status, body

    def credentials(self) -> tuple[dict[str, str], ssl.SSLContext | None]:
        settings, headers = self._settings, {}
        token = read_secret("Prometheus token", settings.token_file, settings.token_credential)
        password = read_secret(
            "Prometheus password", settings.password_file, settings.password_credential
        )
        if token is not None:
            if not (token.strip() and token.isascii() and token.isprintable()):
                raise InputError("the Prometheus token must be one line of ASCII text")
            headers["Authorization"] = f"Bearer {token.strip()}"
        if password is not None:
            pair = f"{settings.username}:{password}".encode()
            headers["Authorization"] = f"Basic {base64.b64encode(pair).decode()}"
        return headers, tls_context("Prometheus", settings.tls) if settings.tls else None


def _parse(status: int, body: bytearray) -> list[Series]:
    if status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
        raise OperationError(f"HTTP {status}: the token or password is missing or wrong")
    try:
        reply = json.loads(body, object_hook=_packed)
        if reply["status"] != "success":
            raise OperationError(f"the query failed: {str(reply['error'])[:300]!r}")
        if reply["data"]["resultType"] == "matrix":
            found = map(_series, reply["data"]["result"])
            return [series for series in found if series.times.size]
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError):
        pass
    start = repr(body[:80].decode(errors="replace")) if body else "nothing"
    raise OperationError(f"HTTP {status} with {start}, which is not the result of a query")


def _packed(entry: dict[str, Any]) -> dict[str, Any]:
    """Series by series: that is three times as fast, and lets the event loop run in between."""
    if isinstance(pairs := entry.get("values"), list):
        numbers = map(float, chain.from_iterable(pairs))
        entry["values"] = np.fromiter(numbers, float).reshape(len(pairs), 2)
    return entry


def _series(entry: Any) -> Series:
    # A native histogram has no "values".
    labels, (times, values) = entry["metric"], entry.get("values", np.empty((0, 2))).T
    in_order = (np.diff(times, prepend=0, append=1e11) > 0).all()
    if not in_order or not all(isinstance(value, str) for value in labels.values()):
        raise ValueError("not a series")
    usable = (values >= 0) & (values <= _LARGEST_VALUE)
    return Series(labels, times[usable], values[usable])
