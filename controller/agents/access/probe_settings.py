"""How the agent checks the sites, for a proxy that does not."""

from pydantic import Field

from controller.agents.settings import Period, UrlPath
from controller.config.schema import Section, Text


class ProbeSettings(Section):
    path: UrlPath | None = None
    """Must answer below 400. Without it, a site only has to accept a connection."""
    host: Text | None = None
    period: Period = 1.0
    timeout: Period = 2.0
    failures: int = Field(default=2, ge=1)
    """Probes in a row that an address must fail to be down."""
