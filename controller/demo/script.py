"""What a demo is asked to play, and how."""

from dataclasses import dataclass

from controller.config import Config
from controller.formats.trace import Trace


@dataclass(frozen=True)
class Script:
    config: Config
    trace: Trace
    caption: str
    """One line that tells a newcomer what to watch for."""
