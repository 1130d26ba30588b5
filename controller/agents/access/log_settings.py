"""Where the logs are, how to read them, and which content each request is for."""

from typing import Annotated

from pydantic import Field

from controller.config.schema import Location, Name, Section, Text

HOST_PATTERN = r"^(\*\.)?[^\s/*]+$"


class Rule(Section):
    """A request is for `content` if it meets every condition that is set."""

    content: Name
    host: Annotated[str, Field(pattern=HOST_PATTERN)] | None = None
    prefix: str = Field(default="", pattern=r"^(/\S*)?$")
    backend: Text | None = None


class JsonKeys(Section):
    """Dots lead into nested objects. A key that is unset is looked for under its usual names."""

    time: Text | None = None
    host: Text | None = None
    path: Text | None = None


class Logs(Section):
    files: list[Location] = []
    rules: list[Rule] = []
    json_keys: JsonKeys = JsonKeys()
    log_format: str | None = None
    """As in nginx, for lines that are in none of the known formats."""
    site: Name | None = None
    """For logs that are written at a cache: the site that every request in them went to."""
