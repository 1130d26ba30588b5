"""How long the rollout waits for each thing, in seconds."""

from dataclasses import dataclass
from typing import Self

from controller.config import Config


@dataclass(frozen=True)
class Timing:
    """Each is the setting of the same name under `rollout`, or else under `demand`."""

    confirm: bool
    warmup: float
    ready_timeout: float
    confirm_timeout: float
    grace: float = 10.0
    ramp: float = 0.0
    forget_after: float = 900.0

    @classmethod
    def from_config(cls, config: Config) -> Self:
        settings = config.rollout
        ready, confirm = settings.ready_timeout, settings.confirm_timeout
        return cls(
            confirm=settings.confirm,
            warmup=settings.warmup,
            ready_timeout=10 * config.interval if ready is None else ready,
            confirm_timeout=2 * config.interval if confirm is None else confirm,
            grace=settings.grace,
            ramp=settings.ramp,
            forget_after=config.demand.forget_after,
        )
