"""The view for a pipe or a log: a few plain lines at a time."""

from collections.abc import Iterator

import numpy as np

from controller.demo import formatting
from controller.demo.replay import Replay

_LISTED = 8


class Lines:
    def __init__(self, replay: Replay) -> None:
        self._replay = replay
        self._played = 0
        self._told_until = -np.inf
        self._slow = False

    def news(self) -> Iterator[str]:
        """The state now and the latest reason, unless nothing was played since the last call."""
        replay, history = self._replay, self._replay.history
        if replay.starting or history.played == self._played:
            return
        self._played = history.played
        if not self._slow and (slowed := replay.pace.recent):
            self._slow = True
            yield formatting.slowed(slowed, replay.pace.wanted)

        moment, sites = (
            formatting.moment(replay.clock.now(), replay.trace),
            replay.network.names.sites,
        )
        demand, held = history.demand[history.played - 1], history.held.sum(axis=1)
        replicas = [f"{sites[j]} {held[j]}" for j in np.flatnonzero(held)]
        shares = formatting.shares(sites, history.flow.sum(axis=0) / demand) if demand else []
        yield (
            f"{moment}  demand {formatting.amount(demand)}/s  replicas {_listed(replicas)}  "
            f"shares {_listed([f'{site} {part:.0%}' for site, part in shares])}"
        )
        for time, reason in reversed(replay.daemon.telemetry.decisions):
            if reason.kind == "replicas" and time > self._told_until:
                self._told_until = time
                yield f"{'':{len(moment)}}  {reason.text}"
                break


def _listed(items: list[str]) -> str:
    more = f" and {len(items) - _LISTED} more" if len(items) > _LISTED else ""
    return ", ".join(items[:_LISTED]) + more or "none"
