"""Learned state as plain arrays with named axes.

A restart and a config reload are the same operation: build everything afresh from the config, then
carry over what belongs to the names that still exist.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from controller.base.names import Names


class AxisArray(NamedTuple):
    """One array. An axis called node, site or content follows names; any other is positional."""

    axes: tuple[str, ...]
    values: NDArray[Any]


Snapshot = dict[str, AxisArray]


def saved(values: ArrayLike, *axes: str) -> AxisArray:
    """A copy of `values`, so that it can be written out while the original moves on."""
    return AxisArray(axes, np.array(values))


def nest(prefix: str, snapshot: Snapshot) -> Snapshot:
    return {f"{prefix}.{key}": entry for key, entry in snapshot.items()}


def part(prefix: str, snapshot: Snapshot) -> Snapshot:
    """The inverse of `nest`."""
    start = f"{prefix}."
    return {k.removeprefix(start): v for k, v in snapshot.items() if k.startswith(start)}


def carry_over(old: Snapshot, old_names: Names, fresh: Snapshot, names: Names) -> Snapshot:
    """`fresh`, overwritten from `old` wherever the key, the names and the other axes agree."""
    labels = {
        "node": (old_names.node_index, names.node_index),
        "site": (old_names.site_index, names.site_index),
        "content": (old_names.content_index, names.content_index),
    }
    result = dict(fresh)
    for key in fresh.keys() & old.keys():
        (axes, before), (new_axes, blank) = old[key], fresh[key]
        sizes = list(zip(axes, before.shape, blank.shape, strict=False))
        if axes != new_axes or any(a not in labels and was != size for a, was, size in sizes):
            continue
        if old_names == names or not labels.keys() & set(axes):
            result[key] = AxisArray(axes, before.astype(blank.dtype))
            continue
        source, target = [], []
        for axis, _, size in sizes:
            if axis in labels:
                was, now = labels[axis]
                kept = [name for name in now if name in was]
                source.append(np.array([was[name] for name in kept], dtype=np.intp))
                target.append(np.array([now[name] for name in kept], dtype=np.intp))
            else:
                source.append(np.arange(size))
                target.append(np.arange(size))
        values = blank.copy()
        values[np.ix_(*target)] = before[np.ix_(*source)]
        result[key] = AxisArray(axes, values)
    return result
