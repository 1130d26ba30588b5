"""One content's shares and replicas, as a linear program whose solutions are safe.

Two steps make the cone linear, and both err towards more load. The root of a site's variance V is
at most V/2s + s/2, with equality when the margin is s. And a share's square is at most its chords.
Both are exact at the split that the program is drawn around, so drawing it again around its own
solution converges to the optimum of the cone, through plans that all meet the chance constraint.
"""

from dataclasses import dataclass

import numpy as np

from controller.base.arrays import Floats, Ints
from controller.base.highs import LinearProgram
from controller.solvers.scaled import DUST, SLACK, Model

_KNOTS = np.array([-np.inf, -3, -1, 0, 1, 3, np.inf])
"""Where the chords meet, in spacings either side of the share in hand."""
_CHOICES = 4
"""Open sites that each node is offered."""
_TIE_BREAK = 1e-6


@dataclass(frozen=True)
class ContentPlan:
    """One content's part of a plan."""

    replicas: Ints
    """[site]"""
    share: Floats
    """[node, site]"""
    worth: Floats
    """[site]: what one more replica's capacity would save."""
    cost: float = np.inf
    """Infinite for a sketch, which may overload its sites."""

    def priced(self, price: Floats) -> float:
        return self.cost + float(price @ self.replicas)


class Allocation:
    """`model` has one content. Slots are charged at `price`."""

    def __init__(self, model: Model, around: ContentPlan, price: Floats, spacing: float) -> None:
        self._model, self._price = model, price
        self._mean, self._variance = model.mean[0], model.variance[0]
        self._scale = model.size[0] + 1e-3
        nodes, sites = around.share.shape
        every = np.arange(sites)
        reach = np.isfinite(model.distance) & (model.at_most[0] > 0)
        length = np.where(reach, model.distance, 0.0)
        nearness = reach / (1 + 10 * length / (length.max() or 1.0))
        travel = model.rate[0][:, None] * length - _TIE_BREAK * (nearness - 1)

        # An empty site is taken to fill with a little of each node that is near it.
        share = around.share * reach
        likely = share + 1e-6 * nearness
        variance = self._variance @ (likely * np.where(share > 0, share, 0.7))
        self._ratio = (self._mean @ likely + 1e-30) / (variance + 1e-30)
        self._margins = _full_margin(around.replicas, self._ratio)
        self._step = step = self._load(likely).argmax(axis=0)
        self._margin = self._margins[step, every]
        self._watched = np.arange(len(self._mean))[:, None] == step

        self._worth = worth = np.minimum(around.worth, 2 * (model.maintain + model.add + price) + 1)
        asking = np.where(reach, travel + worth * self._mean[step].T, np.inf)
        last = min(_CHOICES, sites) - 1
        most = np.partition(np.where(around.replicas > 0, asking, np.inf), last)[:, last, None]
        site, node = np.nonzero((reach & ((asking <= most) | (share > 0))).T)
        knots = (share[node, site, None] + spacing * _KNOTS).clip(0, 1)
        arc, piece = np.nonzero(knots[:, 1:] > knots[:, :-1])
        left, right = knots[arc, piece], knots[arc, piece + 1]
        self._node, self._site = node, site = node[arc], site[arc]
        self._width, self._slope = right - left, right + left
        self._travel = travel[node, site]
        self._weight = self._weights(step, np.arange(node.size))
        self._open = np.ones(sites, bool)

        # Costs are shifted by a guess at the duals, which is where the dual simplex then starts.
        marginal = self._travel + worth[site] * self._weight
        self._reward = _water_level(
            node, marginal, self._width * (around.replicas > 0)[site], nodes
        )
        upkeep = model.maintain + price - worth
        self._program = program = LinearProgram()
        columns = program.add_columns(
            np.concatenate([marginal - self._reward[node], model.origin_cost[0] - self._reward]),
            0,
            np.concatenate([self._width, np.ones(nodes)]),
        )
        # Capacity comes from replicas kept, replicas added, and a grace that `solve` sets.
        costs = np.stack([upkeep - model.remove, upkeep + model.add, -worth, worth])
        supply = program.add_columns(costs, 0, np.inf)
        self._supply, spare = supply[:3], supply[3]
        sides = np.concatenate([np.ones(nodes), -self._margin / 2])
        program.add_rows(
            sides,
            sides,
            (np.concatenate([node, np.arange(nodes)]), columns, 1),
            (nodes + site, columns[: node.size], self._weight),
            (nodes + np.tile(every, 3), self._supply.ravel(), -1),
            (nodes + every, spare, 1),
        )
        self._offset = float(
            self._reward.sum() + worth @ self._margin / 2 + model.remove * model.held.sum()
        )

    def solve(self, lower: Ints, upper: Ints, cutoff: float = np.inf) -> float:
        """The least cost with counts in that range; infinite if it is found to be over `cutoff`.

        At fixed counts other than those drawn around, this is an estimate and is not safe.
        """
        held, is_open = self._model.held[0], upper > 0
        if (flipped := is_open != self._open).any():
            pieces = np.flatnonzero(flipped[self._site])
            self._program.set_bounds(pieces, 0, self._width[pieces] * is_open[self._site[pieces]])
            self._open = is_open
        grace = np.where(is_open, self._grace(upper) * (lower == upper), self._margins.max(axis=0))
        least, most = (
            np.concatenate([np.minimum(count, held), np.maximum(count - held, 0), grace])
            for count in (lower, upper)
        )
        self._program.set_bounds(self._supply.ravel(), least, most)
        while self._program.solve(cutoff - self._offset) == "optimal":
            if self._watched.all() or not self._watch_overloads():
                return self._program.objective() + self._offset
        return np.inf

    def counts(self) -> Floats:
        counts: Floats = self._program.values()[self._supply[:2]].sum(axis=0)
        return counts

    def share(self) -> Floats:
        nodes, sites = self._model.distance.shape
        pieces = self._program.values()[: self._node.size]
        share = np.bincount(self._node * sites + self._site, pieces, nodes * sites)
        return np.where(share > DUST / 10, share, 0.0).reshape(nodes, sites) * self._open

    def worth(self) -> Floats:
        shift = self._program.duals()[self._reward.size :][: self._worth.size]
        return np.where(self._open, np.maximum(self._worth - shift, 0), self._worth)

    def rewards(self) -> Floats:
        """[node]: the duals of the last solve, for each replica's worth of load."""
        reward = self._reward + self._program.duals()[: self._reward.size]
        rewards: Floats = reward / self._scale
        return rewards

    def cuts(self, rewards: Floats, levels: Ints) -> Floats:
        """[cut, level, site]: summed over sites, at any level of each, a bound on `solve`.

        These are Benders cuts, one for each row of `rewards`, which may come from an earlier
        program or problem. With the rewards fixed, each site is a knapsack of its own. All of the
        knapsacks are laid end to end, so that one sort and one running sum solve them.
        """
        sites = levels.shape[1]
        reward = np.minimum(rewards * self._scale, self._model.origin_cost[0])
        profit = reward.take(self._node, axis=1) - self._travel
        good = np.flatnonzero(profit > 0)
        cut, piece = np.divmod(good, max(self._node.size, 1))
        sack = cut * sites + self._site[piece]
        profit, weight, width = profit.take(good), self._weight[piece] + 1e-12, self._width[piece]
        order = (sack + weight / (weight + profit) / 2).argsort()
        load, income = (np.append(0.0, (each * width)[order].cumsum()) for each in (weight, profit))
        ends = sack.searchsorted(np.arange(len(rewards) * sites + 1))
        first, last = ends[:-1].reshape(-1, 1, sites), ends[1:].reshape(-1, 1, sites)
        room = np.where(levels > 0, levels + self._grace(levels) - self._margin / 2, 0)
        earned = np.interp(np.minimum(load[first] + room, load[last]), load, income) - income[first]
        cost = self._model.replica_cost(levels, self._price)
        cuts: Floats = cost - earned + reward.sum(axis=1)[:, None, None] / sites
        return cuts

    def _grace(self, replicas: Ints) -> Floats:
        """By how much V/2s + s/2 overstates the margin of a site that is full at another count."""
        margin = _full_margin(replicas, self._ratio[self._step, np.arange(self._step.size)])
        grace: Floats = (margin - self._margin) ** 2 / (2 * self._margin)
        return grace

    def _load(self, share: Floats) -> Floats:
        load: Floats = self._mean @ share + np.sqrt(self._variance @ share**2)
        return load

    def _weights(self, steps: Ints, pieces: Ints) -> Floats:
        """The load that each piece brings, at its site's entry in `steps`."""
        node, site = self._node[pieces], self._site[pieces]
        step = steps[site]
        bend = self._variance[step, node] / (2 * self._margins[step, site])
        weights: Floats = self._mean[step, node] + bend * self._slope[pieces]
        return weights

    def _watch_overloads(self) -> bool:
        """Add a row for each site's worst overloaded step that has none. False if there is none."""
        excess = np.where(self._watched, 0.0, self._load(self.share()) - self.counts())
        overloaded = excess.max(axis=0) > SLACK
        if not overloaded.any():
            return False
        sites, steps = np.flatnonzero(overloaded), excess.argmax(axis=0)
        self._watched[steps[sites], sites] = True
        pieces = np.flatnonzero(overloaded[self._site])
        self._program.add_rows(
            -np.inf,
            -self._margins[steps[sites], sites] / 2,
            (sites.searchsorted(self._site[pieces]), pieces, self._weights(steps, pieces)),
            (np.tile(np.arange(sites.size), 3), self._supply[:, sites].ravel(), -1),
        )
        return True


def _full_margin(replicas: Ints, ratio: Floats) -> Floats:
    """The margin s of a full site, whose mean is `ratio` times its variance: ratio·s² + s = n."""
    count = np.maximum(replicas, 1)
    margin: Floats = np.maximum(2 * count / (1 + np.sqrt(1 + 4 * count * ratio)), 1e-12)
    return margin


def _water_level(node: Ints, marginal: Floats, width: Floats, nodes: int) -> Floats:
    """Just above the marginal cost at which a node's cheapest pieces add up to all its demand."""
    order = np.lexsort((marginal, node))
    filled = np.append(0.0, width[order].cumsum())
    first = node[order].searchsorted(np.arange(nodes + 1))
    last = filled.searchsorted(filled[first[:-1]] + 1 - 1e-9) - 1
    served = last < first[1:]
    level = np.zeros(nodes)
    level[served] = marginal[order[last[served]]] * (1 + 1e-6) + 1e-6
    return level
