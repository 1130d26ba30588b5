"""A server's JSON API, whose every failure is an `OperationError` that names the server."""

import asyncio
from collections.abc import Mapping
from typing import Annotated, TypeVar

from pydantic import AfterValidator, BaseModel, ValidationError

from controller.agents.settings import Url
from controller.errors import OperationError

M = TypeVar("M", bound=BaseModel)


def _without_secret(url: str) -> str:
    if "@" in url or "?" in url:
        raise ValueError("expected only an address, as in http://127.0.0.1:8081")
    return url.rstrip("/")


ApiUrl = Annotated[Url, AfterValidator(_without_secret)]


class JsonApi:
    def __init__(
        self, server: str, url: str, timeout: float, headers: Mapping[str, str] | None = None
    ) -> None:
        self._name, self._url = f"{server} at {url}", url
        self._timeout, self._headers = timeout, headers

    async def get(self, path: str, reply: type[M], **query: str) -> M:
        body = await self._request("GET", path, query, None)
        try:
            return reply.model_validate_json(body)
        except ValidationError as error:
            first = error.errors(include_url=False, include_input=False)[0]
            fault = ": ".join(filter(None, [".".join(map(str, first["loc"])), first["msg"]]))
            what = f"malformed ({fault})" if body else "empty"
            raise OperationError(f"{self._name}: the reply to {path} is {what}") from None

    async def patch(self, path: str, body: object) -> None:
        await self._request("PATCH", path, {}, body)

    async def _request(
        self, method: str, path: str, query: Mapping[str, str], body: object
    ) -> bytes:
        import aiohttp  # An agent that only talks to HAProxy never needs it.

        try:
            async with (
                asyncio.timeout(self._timeout),
                aiohttp.ClientSession(headers=self._headers) as client,
                # A redirect would carry the key to another server.
                client.request(
                    method, self._url + path, params=query, json=body, allow_redirects=False
                ) as reply,
            ):
                data = await reply.read()
        except TimeoutError:
            raise OperationError(f"{self._name} did not answer within {self._timeout:g}s") from None
        except (aiohttp.ClientError, ValueError) as error:
            raise OperationError(f"{self._name}: {' '.join(str(error).split())}") from None
        if reply.status >= 300:
            said = " ".join(data[:200].decode(errors="replace").split())
            raise OperationError(f"{self._name} answers {reply.status} to {method} {path}: {said}")
        return data
