"""How a snapshot of an earlier format becomes one of the present format.

A key that is merely new needs no entry: it starts as on a first run. Numbers here are those of the
formats concerned, so they are written out and do not follow the code that they came from.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from controller.base.snapshot import AxisArray, Snapshot


class Converted(NamedTuple):
    """`new` is `convert` of the arrays `old`, which then go, except for those that are `kept`."""

    new: str
    old: tuple[str, ...]
    convert: Callable[..., AxisArray]
    kept: tuple[str, ...] = ()


class Dropped(NamedTuple):
    old: str
    reason: str


def _in_range(rates: AxisArray) -> AxisArray:
    """Format 1 could hold an absurd sample, whose square is beyond single precision."""
    return AxisArray(rates.axes, rates.values.clip(-1e12, 1e12))


def _recent_level(levels: AxisArray) -> AxisArray:
    return _in_range(AxisArray(levels.axes[1:], levels.values[1]))


def _features_in_use(count: int) -> list[int]:
    """Of the lags, the long-run level, the day, the week and the other nodes."""
    return [*range(count - 4), count - 3, count - 2]


def _weights(weights: AxisArray) -> AxisArray:
    return AxisArray(weights.axes, weights.values[_features_in_use(len(weights.values))])


def _diagonal(weights: AxisArray, triangle: AxisArray) -> AxisArray:
    rows, columns = np.triu_indices(len(weights.values))
    return _weights(AxisArray(weights.axes, triangle.values[rows == columns]))


def _dispersion(
    squares: AxisArray, sizes: AxisArray, levels: AxisArray, period: AxisArray
) -> AxisArray:
    """The variance that format 1 gave at the present level, for each unit of that level."""
    square, size = squares.values.astype(float), sizes.values.astype(float)
    level = _recent_level(levels).values.astype(float)
    per_size = np.divide(square, size, out=np.zeros_like(square), where=size > 0)
    credible = np.maximum(square.max(axis=0), (3 * level) ** 2).clip(max=1e24)
    variance = np.minimum(per_size * (0.9 * level**1.1 + 0.1 * size[1]), credible)
    return AxisArray(squares.axes, (variance / (level + 1 / period.values)).astype(np.float32))


def _links(share: AxisArray, earlier: AxisArray) -> AxisArray:
    """Format 1 held splits on every (node, site). Those that had any share become the links."""
    return AxisArray(
        ("end", "link"), np.array(np.nonzero((share.values + earlier.values).any(axis=2)))
    )


def _on_links(split: AxisArray, share: AxisArray, earlier: AxisArray) -> AxisArray:
    return AxisArray(("link", "content"), split.values[tuple(_links(share, earlier).values)])


def _forecast(*keys: str) -> tuple[str, ...]:
    return tuple(f"{_FORECAST}.{key}" for key in keys)


_SPLITS = "rollout.shifts.share", "rollout.shifts.earlier"
_FORECAST = "outlook.forecast.adaptive"

MIGRATIONS: dict[int, list[Converted | Dropped]] = {
    2: [
        Converted("links", _SPLITS, _links),
        *(Converted(key, (key, *_SPLITS), _on_links) for key in _SPLITS),
        *(
            Converted(key, (key,), _in_range)
            for key in _forecast("last", "baseline.lags", "bursts.excess")
        ),
        Converted(f"{_FORECAST}.baseline.level", _forecast("baseline.levels"), _recent_level),
        Converted(f"{_FORECAST}.baseline.weights", _forecast("baseline.rls.weights"), _weights),
        Converted(
            f"{_FORECAST}.baseline.covariance",
            _forecast("baseline.rls.weights", "baseline.rls.covariance"),
            _diagonal,
        ),
        Converted(
            f"{_FORECAST}.spread.dispersion",
            _forecast("spread.squares", "spread.sizes", "baseline.levels", "period"),
            _dispersion,
            kept=_forecast("period"),
        ),
        Dropped(f"{_FORECAST}.baseline.common", "other nodes' errors are no longer a feature"),
        Dropped(f"{_FORECAST}.bursts.std", "it now follows from the burst's excess"),
        Dropped(f"{_FORECAST}.errors", "the model no longer competes with the last value"),
    ],
}
"""By the format that they lead to. Each reads the snapshot as the format before left it."""

FORMAT = max(MIGRATIONS)


def migrated(snapshot: Snapshot, written_as: int) -> Snapshot:
    """An entry applies only to a snapshot that has its keys, so one table serves all the files."""
    for target in range(written_as + 1, FORMAT + 1):
        made: Snapshot = {}
        gone: set[str] = set()
        for entry in MIGRATIONS[target]:
            if isinstance(entry, Dropped):
                gone.add(entry.old)
            elif snapshot.keys() >= set(entry.old):
                made[entry.new] = entry.convert(*(snapshot[key] for key in entry.old))
                gone |= set(entry.old) - set(entry.kept)
        snapshot = {key: array for key, array in snapshot.items() if key not in gone} | made
    return snapshot
