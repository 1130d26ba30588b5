"""Where Envoy is, and the endpoints of each site."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from controller.agents.access.addresses import IpAndPort, OneOrMore, Socket, distinct
from controller.agents.json_api import ApiUrl
from controller.agents.settings import Period
from controller.config.schema import Location, Name, Section
from controller.formats.validation import SettingError

Endpoints = Annotated[
    dict[Name, OneOrMore[IpAndPort]], Field(min_length=1), AfterValidator(distinct)
]


class EnvoySettings(Section):
    admin: ApiUrl = "http://127.0.0.1:9901"
    folder: Location
    """Holds CLUSTER.json, the file that each cluster's `eds_config` names."""
    contents: dict[Name, Endpoints] = Field(min_length=1)
    """By content, the endpoints of each site and of the origin."""
    clusters: dict[Name, Name] = {}
    """The content of each cluster that is not named after it."""
    timeout: Period = 2.0

    @model_validator(mode="after")
    def _known_contents(self) -> Self:
        for cluster, content in self.clusters.items():
            if content not in self.contents:
                raise SettingError("clusters", f"{cluster} is for {content}, which contents lacks")
        return self

    @property
    def content_by_cluster(self) -> dict[str, str]:
        renamed = set(self.clusters.values())
        return {name: name for name in self.contents if name not in renamed} | self.clusters

    def file_of(self, cluster: str) -> Path:
        return self.folder / f"{cluster}.json"

    def sites_by_endpoint(self, content: str) -> dict[Socket, str]:
        return {at: site for site, each in self.contents.get(content, {}).items() for at in each}
