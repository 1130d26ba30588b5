"""What each replica would save each class. All methods work on this table alone."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.planning.adaptive.instance import AdaptiveInstance


@dataclass(frozen=True)
class Savings:
    base: float
    """The cost with no replica."""
    saving: Floats
    """[object, copy, class]: against the masters. A class uses the replica that saves it most."""
    size: Floats
    """[object, copy]"""
    node: Ints
    """[copy]"""
    storage: Floats
    """[node]"""

    @classmethod
    def of(cls, instance: AdaptiveInstance) -> Self:
        saving = np.zeros((*instance.masters.shape, len(instance.classes)))
        base = 0.0
        for title, rate in enumerate(instance.rate):
            loss = instance.losses(title).min(axis=0)
            from_origin = np.where(rate > 0, loss[instance.masters[title]].min(axis=0), 0)
            base += rate @ from_origin
            saving[title] = rate * np.maximum(from_origin - loss, 0)
        saving[~instance.storable] = 0
        return cls(float(base), saving, instance.size, instance.node, instance.storage)

    def nothing(self) -> Bools:
        return np.zeros(self.size.shape, bool)

    def reaped(self, title: int, held: Bools) -> Floats:
        """[class]: what these replicas of one object save."""
        return np.asarray(self.saving[title, held].max(axis=0, initial=0))

    def gains(self, title: int, held: Bools) -> Floats:
        """[copy]: what one more replica would save."""
        return np.asarray(np.maximum(self.saving[title] - self.reaped(title, held), 0).sum(axis=1))

    def margins(self, title: int, held: Bools) -> Floats:
        """[copy]: what one more replica would save, or what a stored one alone saves."""
        margins = self.gains(title, held)
        if held.any():
            saving = self.saving[title, held]
            second = np.partition(saving, -2, axis=0)[-2] if len(saving) > 1 else 0
            margins[held] = np.maximum(saving - second, 0).sum(axis=1)
        return margins

    def cost(self, stored: Bools) -> float:
        reaped = sum(self.reaped(title, held).sum() for title, held in enumerate(stored))
        cost = self.base - float(reaped)
        return cost if cost > 1e-12 * self.base else 0.0  # Or rounding would pass for a gap.

    def use(self, stored: Bools, titles: Ints | slice = slice(None)) -> Floats:
        """[row, node]: GB. The rows of `stored` belong to `titles`."""
        volume = stored * self.size[titles]
        return np.asarray(volume.reshape(len(volume), len(self.storage), -1).sum(axis=2))

    def spare(self, stored: Bools) -> Floats:
        """[node]: GB, with a hair more so that a replica that fits exactly does."""
        return np.asarray(self.storage * (1 + 1e-9) - self.use(stored).sum(axis=0))

    def bound(self) -> float:
        """The better of two: every replica stored, or each site filled as if it were alone."""
        gain, alone = self.saving.sum(axis=2), 0.0
        for node, storage in enumerate(self.storage):
            worth, size = (values[:, self.node == node].ravel() for values in (gain, self.size))
            order = np.argsort(-worth / size)
            before = np.cumsum(size[order]) - size[order]
            alone += worth[order] @ np.clip((storage - before) / size[order], 0, 1)
        return self.base - min(float(self.saving.max(axis=1).sum()), alone)
