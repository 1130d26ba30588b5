"""Settings: their schema, how they are read, and the network that they describe."""

from typing import TYPE_CHECKING

from controller.config.schema import Config

if TYPE_CHECKING:
    from controller.config.network import Network
else:

    def __getattr__(name: str) -> type:
        # Agents share parts of the schema, and should not pay for NumPy.
        if name != "Network":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from controller.config.network import Network

        return Network


__all__ = ["Config", "Network"]
