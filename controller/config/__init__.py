"""Settings: their schema, how they are read, and the network that they describe."""

from controller.config.network import Network
from controller.config.schema import Config

__all__ = ["Config", "Network"]
