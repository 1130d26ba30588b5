"""The settings of Prometheus as a source of demand."""

import re
from typing import Annotated, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, field_validator, model_validator

from controller.config.fields import Duration, Location, Name, Section, Text, Tls
from controller.formats.validation import SettingError

_LABEL = r"[a-zA-Z_][a-zA-Z0-9_]*"
_STRING = r""" "(?:[^"\\]|\\.)*" | '(?:[^'\\]|\\.)*' | `[^`]*` """
_MATCHER = rf"\s* (?: {_LABEL} | {_STRING} ) \s* (?: (?:=~|!~|!=|=) \s* (?:{_STRING}) \s* )?"
_MATCHERS = rf"\{{ (?: {_MATCHER} (?:,{_MATCHER})* ,? )? \s* \}}"
_SELECTOR = re.compile(rf"[a-zA-Z_:][a-zA-Z0-9_:]* \s* (?:{_MATCHERS})? | {_MATCHERS}", re.VERBOSE)


def _selector(text: str) -> str:
    if not _SELECTOR.fullmatch(text.strip()):
        raise ValueError(
            'expected a counter with optional labels, as in requests_total{env="prod"}; '
            "leave out rate() and sum(), which hide a lost target"
        )
    return text.strip()


def _label(text: str) -> str:
    if not re.fullmatch(_LABEL, text):
        raise ValueError(f"{text!r} is not a label name: use letters, digits and _")
    return text


Selector = Annotated[Text, AfterValidator(_selector)]
Label = Annotated[str, AfterValidator(_label)]

_SECRETS = ("password_file", "password_credential", "token_file", "token_credential")


class Prometheus(Section):
    url: Text
    """The server's address, without `/api/v1`."""
    counter: Selector
    """The counter of requests, with optional label matchers."""
    node_label: Label = "node"
    """The label that names the access node."""
    content_label: Label = "content"
    """The label that names the content."""
    site_label: Label | None = None
    """The label that names the site which served the requests."""
    bytes_counter: Selector | None = None
    """The counter of response bytes, from the same targets."""
    history: Duration = Field(default=14 * 86400.0, le=366 * 86400)
    """With no learned state, warm the forecasts from this much of the past. 0 starts cold."""
    timeout: Duration = Field(default=30.0, gt=0)
    """The time allowed for one query."""
    token_file: Location | None = None
    """File that holds a bearer token."""
    token_credential: Name | None = None
    """Name of a systemd credential that holds a bearer token."""
    username: Text | None = None
    """User name for basic authentication."""
    password_file: Location | None = None
    """File that holds its password."""
    password_credential: Name | None = None
    """Name of a systemd credential that holds its password."""
    tls: Tls | None = None
    """Certificates for an `https` address. Unset: the system's authorities."""

    @field_validator("url")
    @classmethod
    def _plain_address(cls, url: str) -> str:
        # No message quotes the value, because a URL can hold a secret.
        if re.search(r"[@?#]", url):
            raise ValueError("expected no user, password or query; secrets have their own keys")
        try:
            parts = urlsplit(url)
            valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            valid = False
        if not valid or " " in url:
            raise ValueError("expected an address such as http://127.0.0.1:9090")
        return url.rstrip("/").removesuffix("/api/v1")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        secrets = [name for name in _SECRETS if getattr(self, name)]
        if len(secrets) > 1:
            raise SettingError(secrets[1], f"set this or {secrets[0]}, not both")
        password = self.password_file or self.password_credential
        if password and not self.username:
            raise SettingError(secrets[0], "a password needs a username")
        if self.username and not password:
            raise SettingError("username", "needs password_file or password_credential")
        if self.username and ":" in self.username:
            raise SettingError("username", "basic authentication allows no colon here")
        if self.tls and urlsplit(self.url).scheme != "https":
            raise SettingError("tls", "needs a url that starts with https://")
        if self.tls and self.tls.key_file and not self.tls.cert_file:
            raise SettingError("tls", "a key_file needs its cert_file")
        return self
