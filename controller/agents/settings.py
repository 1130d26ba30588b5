"""Settings that both agents have."""

from typing import Annotated

from pydantic import Field

from controller.config.schema import Duration, Location, Log, Mqtt, Section, Text

Arguments = Annotated[list[Text], Field(min_length=1)]
"""A program and its arguments. No shell ever sees them."""
Period = Annotated[Duration, Field(gt=0)]
Url = Annotated[str, Field(pattern=r"^https?://\S+$")]
UrlPath = Annotated[str, Field(pattern=r"^/\S*$")]


class AgentSettings(Section):
    mqtt: Mqtt = Mqtt()
    log: Log = Log()
    state_dir: Location | None = None
