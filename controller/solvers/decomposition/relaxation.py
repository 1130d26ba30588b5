"""The Lagrangian relaxation, which gives the bound, the slot prices and the first placements.

Each node offers a reward for being served, and each slot of a site has a price. That leaves one
small problem for each (content, site): choose a whole number of replicas, and fill them with the
nodes that pay best. Rewards rise where nodes go unserved, and prices where slots run out.
"""

import copy
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from controller.base.arrays import Floats
from controller.solvers.budget import Budget
from controller.solvers.decomposition.dual_step import DualIteration, DualState, price_scale
from controller.solvers.scaled import ORIGIN_PRICE, Model

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]

STEP_WORK = 0.1
"""The work that one step counts for."""
_PRICE_STEP = 0.3
_LEAN = 0.3
"""Of the pull towards whole numbers, the most that a random lean adds."""
_ARCS_PER_BLOCK = 40_000
"""Few enough for a block's arrays to stay in the CPU's cache."""


@dataclass(frozen=True)
class Duals:
    price: Floats
    guesses: tuple[DualState, ...]


class Relaxation:
    """`spread` is a `map` that may use threads: NumPy releases the GIL on arrays this large."""

    def __init__(self, model: Model, start: Duals | None, spread: Map = map) -> None:
        self._model = model
        self.price = start.price if start else np.zeros(model.slots.size)
        width = max(1, _ARCS_PER_BLOCK // max(model.arcs[0].size, 1))
        firsts = range(0, len(model.held), width)
        guesses = start.guesses if start else [None] * len(firsts)
        self._blocks = [
            DualIteration(model.part(slice(first, first + width)), self.price, guess)
            for first, guess in zip(firsts, guesses, strict=True)
        ]
        self._spread = spread if len(self._blocks) > 1 else map
        self._over = np.zeros(model.slots.size)

    def duals(self) -> Duals:
        return Duals(self.price, tuple(block.guess() for block in self._blocks))

    def iterate(self, steps: int, budget: Budget) -> None:
        for _ in range(steps):
            if budget.spent:
                return
            self._step(0.0, [0.0] * len(self._blocks))
            budget.spend(STEP_WORK)

    def rounded(self, steps: int, budget: Budget, seed: int) -> "Relaxation":
        """A copy whose counts have been drawn, ever harder, to whole numbers.

        Rewards and prices keep moving meanwhile, so one count's rounding is made up by others.
        Each seed but 0 leans the counts at random, and ends somewhere else.
        """
        dive = copy.copy(self)
        dive._blocks = [copy.copy(block) for block in self._blocks]
        random = np.random.default_rng(seed)
        leans = [random.uniform(-1, 1, block.replicas.size) * bool(seed) for block in dive._blocks]
        steps = int(min(steps, budget.work / STEP_WORK))
        seconds = budget.seconds
        for step in range(1, steps + 1):
            if budget.spent:
                break
            late = 1 - budget.seconds / seconds if np.isfinite(seconds) else 0.0
            # The clock takes over only when it is well ahead, so that a timely dive repeats.
            pull = max(step / steps, 2 * late - 1)
            dive._step(pull, [_LEAN * pull * (1 - pull) * lean for lean in leans])
            budget.spend(STEP_WORK)
        return dive

    def bounds(self) -> Floats:
        """[content], with slots charged at `price`."""
        parts = self._spread(lambda block: block.bounds(self.price), self._blocks)
        return np.concatenate(list(parts))

    def replicas(self) -> Floats:
        """[content, site]"""
        counts = np.concatenate([block.replicas for block in self._blocks])
        return counts.reshape(self._model.held.shape)

    def shares(self) -> list[Floats]:
        """[content][node, site]"""
        return [share for block in self._blocks for share in block.shares()]

    def worth(self) -> Floats:
        return np.concatenate([block.worth() for block in self._blocks])

    def _step(self, pull: float, tilts: list[Floats] | list[float]) -> None:
        def step(k: int) -> None:
            self._blocks[k].step(self.price, pull, tilts[k])

        list(self._spread(step, range(len(self._blocks))))
        slots = self._model.slots
        over = (self.replicas().sum(axis=0) - slots) / np.maximum(slots, 1)
        pace = _PRICE_STEP * price_scale(self._model, self.price)
        self.price = (self.price + pace * (2 * over - self._over)).clip(0, ORIGIN_PRICE)
        self._over = over
