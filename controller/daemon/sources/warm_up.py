"""Forecasts learned from a source's history, for a daemon that starts with none."""

import asyncio
import math
from collections.abc import AsyncIterator, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from controller.base.arrays import Bools, Floats
from controller.base.names import Names
from controller.base.snapshot import AxisArray, Snapshot, nest, part
from controller.config import Config
from controller.control.forecast import Forecaster, make_forecaster
from controller.daemon.sources.base import DemandSource
from controller.formats.trace import Trace

_FORECASTER = "outlook.forecast"
_RECENT_SAMPLES = 1000
"""Read at the sample period, to teach the weights and the variance, which hold at no other."""
_OLDER = (86400.0, 60.0), (math.inf, 3600.0)
"""The stretches before those, and the seconds between their points. Minutes teach the hour, and
whole hours the day and the week. Any step between the two would teach a blurred hour."""
_REPLAY_STEP = 60.0
"""Hours are interpolated to this step. Seasons are learned against a level that lags by some
samples, and at five minutes they come out so large that the forecast is worse than a cold one."""
_MOST_POINTS = 20_000_000
"""Over all series, so that a large network gets a shorter history and no endless queries."""
_LATELY = 3600.0


@dataclass(frozen=True)
class Warmed:
    forecaster: Forecaster
    last_seen: Floats
    """[node, content]: when the history last had a value; NaN if it had none."""

    def laid_over(self, learned: Snapshot, demand: Floats, wall: float) -> Snapshot:
        """`Loop.learned()`, with these forecasts for the series that have a history.

        They go on from `demand`, the latest that the loop knows, of the sample at `wall`.
        """
        self.forecaster.update(demand, wall)
        # A series that ended long ago would be forecast at its last rate for ever.
        alive = (self.last_seen > wall - _LATELY) | ~np.isnan(demand + self.last_seen)
        live, warm = part(_FORECASTER, learned), self.forecaster.snapshot()
        return learned | nest(_FORECASTER, {k: _chosen(alive, warm[k], live[k]) for k in live})


def _chosen(where: Bools, warm: AxisArray, live: AxisArray) -> AxisArray:
    if warm.axes[-2:] != ("node", "content"):
        return warm
    return AxisArray(warm.axes, np.where(where, warm.values, live.values))


class _Stretch(NamedTuple):
    start: float
    step: float
    samples: int


async def warm_up(source: DemandSource, config: Config, names: Names, wall: float) -> Warmed:
    """Learn from the history up to `wall`, in other threads."""
    period, (nodes, _, contents) = config.sample_period, names.shape
    # Never the sample period itself: what interpolated values teach of noise must not carry over.
    replay = max(_REPLAY_STEP, 2 * period)
    wanted = [(_RECENT_SAMPLES * period, period)]
    wanted += [(length, replay * math.ceil(step / replay)) for length, step in _OLDER]
    recent, *older = _stretches(wanted, wall, source.warm_up, _MOST_POINTS // (nodes * contents))

    last_seen = np.full((nodes, contents), np.nan)
    coarse, fine = (_Replay(config, step, last_seen) for step in (replay, period))
    for stretch in reversed(older):
        await coarse.run(source.history(names, *stretch))
    if not np.isnan(last_seen).all():
        fine.forecaster.restore(coarse.forecaster.snapshot())
    await fine.run(source.history(names, *recent))
    return Warmed(fine.forecaster, last_seen)


def _stretches(
    wanted: list[tuple[float, float]], end: float, seconds: float, most: int
) -> Iterator[_Stretch]:
    """Back from `end`, each of a length and a step, within `seconds` and `most` samples in all."""
    for length, step in wanted:
        samples = min(int(min(length, seconds) / step), most)
        end, seconds, most = end - samples * step, seconds - samples * step, most - samples
        yield _Stretch(end, step, samples)


class _Replay:
    def __init__(self, config: Config, period: float, last_seen: Floats) -> None:
        nodes, contents = last_seen.shape
        self.forecaster = make_forecaster(config.forecast, nodes, contents, period)
        self._period, self._last_seen = period, last_seen
        self._before = np.full_like(last_seen, np.nan)

    async def run(self, pages: AsyncIterator[Trace]) -> None:
        page = await anext(pages, None)
        while page:
            # The server works on the next page meanwhile.
            page, _ = await asyncio.gather(anext(pages, None), asyncio.to_thread(self._learn, page))

    def _learn(self, page: Trace) -> None:
        parts = round(page.period / self._period)
        for sample, rates in enumerate(page.rates):
            began, known = page.start + sample * page.period, ~np.isnan(rates)
            rise, self._before = np.nan_to_num(rates - self._before), rates
            if not known.any():
                continue
            self._last_seen[known] = began
            # On the line from the middle of the sample before to the middle of this one.
            for back in np.arange(parts)[::-1] / parts:
                middle = began + page.period * (0.5 - back)
                self.forecaster.update(rates - back * rise, middle - self._period / 2)
