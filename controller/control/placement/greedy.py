"""A plan in one pass over the access nodes: the fallback, and the start of every other method."""

from bisect import bisect_left
from functools import cached_property

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.control.placement.problem import Plan, Problem
from controller.control.placement.shares import Shares
from controller.control.placement.survival import topped_up

_DUST = 1e-6
"""A share, or a part of a replica, that is only rounding."""
_SLACK = 2e-5
"""Overload, in replicas, that a solver's tolerances explain."""
_ATTEMPTS = 4


def greedy(problem: Problem) -> Plan:
    """Send each node to the site where it adds least cost, then add what survival needs.

    The replicas held now are left out of the choice. That makes the plan steady: the same demand
    gives the same plan, whatever came before.
    """
    detour = np.zeros(len(problem.names.sites))
    best = packing = _pack(problem, detour)
    for _ in range(_ATTEMPTS * (1 + problem.limits_bandwidth) - 1):
        # Nodes that have a choice may have filled the only sites of one that has none, or the
        # sites where a reserve is needed.
        crowded = packing.crowded() if packing.overflows() else packing.short_of_reserve()
        if not crowded.any():
            break
        detour = np.where(crowded, 4 * detour + 1, detour)
        packing = _pack(problem, detour)
        if packing.overflows() or best.overflows():
            best = min(best, packing, key=_Packing.overflow)
        else:
            best = min(best, packing, key=lambda each: each.secured[1])
    return (_relieved(best) if problem.limits_bandwidth else best).plan()


def repaired(problem: Problem, replicas: Ints, share: Floats | Shares) -> Plan:
    """A sound plan near one that may not be: what is over a limit is taken off and placed anew."""
    replicas = replicas.clip(problem.at_least, problem.at_most)
    for full in np.flatnonzero(replicas.sum(axis=1) > problem.max_replicas):
        spare = replicas[full] - problem.at_least[full]
        room = problem.max_replicas[full] - problem.at_least[full].sum()
        # The largest contents give way first, so that each keeps a replica where it can.
        ceiling = bisect_left(range(spare.max()), room, key=lambda n: np.minimum(spare, n).sum())
        kept = np.minimum(spare, ceiling)
        kept[np.flatnonzero(kept == ceiling)[: kept.sum() - room]] -= 1
        replicas[full] = problem.at_least[full] + kept

    node, site = np.nonzero(np.isfinite(problem.distance))
    share = Shares.of(share).on_pairs(node, site)
    share *= (share > _DUST / 10) & (replicas > 0)[site]
    total = Shares.of_pairs(problem.names.shape, node, site, share).placed
    share /= np.where(total > 1 - _DUST, total, 1.0)[node]
    packing, none = _Packing(problem, replicas, share), np.zeros(len(replicas), bool)
    packing.shed()
    packing.fill(none)
    if problem.survives.any() and packing.overflows():
        packing.release()
        packing.fill(none)
    return _relieved(packing).plan()


def _relieved(packing: "_Packing") -> "_Packing":
    """Start the crowded sites afresh, so that nodes with nowhere else to go choose first."""
    problem, best = packing.problem, packing
    cleared = np.zeros(len(packing.replicas), bool)
    for _ in range(_ATTEMPTS - 1):
        crowded = packing.crowded()
        if not (crowded & ~cleared).any():
            break
        cleared = cleared | crowded
        emptied = np.where(cleared[:, None], problem.at_least, packing.replicas)
        packing = _Packing(problem, emptied, packing.share * ~cleared[packing.site, None])
        packing.fill(cleared)
        best = min(best, packing, key=_Packing.overflow)
    return best


def _pack(problem: Problem, detour: Floats) -> "_Packing":
    """`detour[site]` makes a site look dearer, in multiples of the cost of the longest trip."""
    in_reach = np.isfinite(problem.distance)
    nothing = np.zeros((in_reach.sum(), problem.capacity.size))
    packing = _Packing(problem, problem.at_least.copy(), nothing)
    longest = problem.distance[in_reach].max(initial=0.0)
    replica_cost = problem.maintain_cost + problem.add_cost
    surcharge = detour * (replica_cost + problem.distance_cost * longest * problem.capacity.mean())
    # Nodes with few sites choose first, and large ones before small ones that fill the gaps.
    for node in np.lexsort((-packing.size.sum(axis=1), in_reach.sum(axis=1))):
        packing.place_whole(node, replica_cost, surcharge + 1e-9 * detour)
        packing.spread(node, packing.size[node] > 0)
    packing.fill(detour > 0)
    return packing


class _Packing:
    """A plan under construction. Each method handles all contents of one node at once."""

    def __init__(self, problem: Problem, replicas: Ints, share: Floats) -> None:
        """`share` is [pair, content], for the (node, site) pairs in reach."""
        self.problem = problem
        self.replicas = replicas
        self.share = share
        self.node, self.site = node, site = np.nonzero(np.isfinite(problem.distance))
        self.pair = np.zeros(problem.distance.shape, np.int64)
        self.pair[node, site] = np.arange(node.size)
        used = Shares.of_pairs(problem.names.shape, node, site, share)
        # Loads are in replicas, and z is folded into the variance.
        self.mean = problem.mean / problem.capacity
        self.variance = (problem.z * problem.std / problem.capacity) ** 2
        self.size = (self.mean + np.sqrt(self.variance)).max(axis=0)
        self.left = 1 - used.placed
        self.free = problem.max_replicas - replicas.sum(axis=1)
        self.site_mean = np.array([used.load(mean) for mean in self.mean])
        self.site_variance = np.array([used.variance(np.sqrt(each)) for each in self.variance])
        self.bits = problem.bits * problem.capacity
        """[content]: bits a second, for each replica's worth of load."""
        self.bandwidth = problem.bandwidth if problem.limits_bandwidth else None

    @cached_property
    def secured(self) -> tuple[Ints, float]:
        """Of a finished packing: the replicas with their reserve, and the shortfall left."""
        return topped_up(self.problem, self.replicas)

    def short_of_reserve(self) -> Bools:
        """[site]: full, while some loss is not survived and another site has a free slot."""
        replicas, shortfall = self.secured
        full: Bools = replicas.sum(axis=1) >= self.problem.max_replicas
        return full if shortfall and not full.all() else np.zeros_like(full)

    def plan(self) -> Plan:
        replicas, _ = self.secured
        shares = self._shares()
        return Plan(replicas, shares, sum(self.problem.cost_terms(replicas, shares).values()))

    def overflows(self) -> bool:
        return bool((self.left > _DUST).any())

    def overflow(self) -> float:
        return float((self.left * (self.size + _DUST)).sum())

    def crowded(self) -> Bools:
        """[site]: in reach of a node that overflows. None are, if no other site could help."""
        stranded = (self.left > _DUST).any(axis=1)
        crowded: Bools = np.isfinite(self.problem.distance[stranded]).sum(axis=0) > 0
        has_room = (self.free > 0) | (self.bandwidth is not None)
        return crowded if has_room[~crowded].any() else np.zeros_like(crowded)

    def place_whole(self, node: int, replica_cost: Floats, surcharge: Floats) -> None:
        """Give each content that has demand to the cheapest site that can take all of it."""
        problem, sites = self.problem, self._nearest_first(node)
        if not sites.size:
            return
        mean = self.site_mean[:, sites] + self.mean[:, node, None]
        variance = self.site_variance[:, sites] + self.variance[:, node, None]
        needed = _whole((mean + np.sqrt(variance)).max(axis=0))
        extra = (needed - self.replicas[sites]).clip(min=0)
        cost = (
            problem.distance_cost * problem.distance[node, sites, None] * problem.demand[node]
            + replica_cost[sites, None] * extra
            + surcharge[sites, None] * (extra + self.size[node])
        )
        fits = (extra <= self.free[sites, None]) & (needed <= problem.at_most[sites])
        if self.bandwidth is not None:
            bits = self.mean[:, node, None] * self.bits
            spare = (self.bandwidth[sites] - self.site_mean[:, sites] @ self.bits)[..., None]
            fits &= (bits <= spare.clip(min=0)).all(axis=0)
        cheapest = np.where(fits, cost, np.inf).argmin(axis=0)
        chosen = fits & (cheapest == np.arange(sites.size)[:, None]) & (self.size[node] > 0)
        chosen &= (extra * chosen).cumsum(axis=1) <= self.free[sites, None]
        if self.bandwidth is not None:
            chosen &= ((bits * chosen).cumsum(axis=2) <= spare).all(axis=0)

        self.replicas[sites] += extra * chosen
        self.free[sites] -= (extra * chosen).sum(axis=1)
        self.site_mean[:, sites] += self.mean[:, node, None] * chosen
        self.site_variance[:, sites] += self.variance[:, node, None] * chosen
        self.share[self.pair[node, sites]] = chosen
        self.left[node] -= chosen.sum(axis=0)

    def shed(self) -> None:
        """Scale down the shares of each site that is overloaded."""
        peak = (self.site_mean + np.sqrt(self.site_variance)).max(axis=0)
        over = peak > self.replicas + _SLACK
        scale = np.divide(self.replicas, peak, out=np.ones_like(peak), where=over)
        if self.bandwidth is not None:
            bits = ((self.site_mean * scale) @ self.bits).max(axis=0)
            over = bits > self.bandwidth * (1 + _SLACK)
            kept = np.divide(self.bandwidth, bits, out=np.ones_like(bits), where=over)
            scale[:, self.bits > 0] *= kept[:, None]
        if (scale < 1).any():
            self.share *= scale[self.site]
            self.site_mean *= scale
            self.site_variance *= scale**2
            self.left = 1 - self._shares().placed

    def release(self) -> None:
        """Give up the replicas that carry nothing: serving comes before a reserve."""
        peak = (self.site_mean + np.sqrt(self.site_variance)).max(axis=0)
        in_use = self._shares().load(np.ones_like(self.left)) > 0
        self.replicas = (_whole(peak) * in_use).clip(self.problem.at_least, self.replicas)
        self.free = self.problem.max_replicas - self.replicas.sum(axis=1)

    def fill(self, crowded: Bools) -> None:
        """Place all that is left. Nodes with no demand come last, as they need only a name."""
        in_reach = np.isfinite(self.problem.distance)
        order = np.lexsort((in_reach.sum(axis=1), in_reach[:, ~crowded].sum(axis=1)))
        for with_demand in (True, False):
            wanted = (self.left > _DUST) & ((self.size > 0) == with_demand)
            for node in order[wanted.any(axis=1)[order]].tolist():
                self.spread(node, wanted[node])

    def spread(self, node: int, wanted: Bools) -> None:
        """Pour what is left of a node into spare capacity, then into new replicas."""
        for may_add in (False, True):
            contents = np.flatnonzero(wanted & (self.left[node] > _DUST))
            if self.bandwidth is not None:
                # Bandwidth serves the most requests when the smallest responses have it first.
                contents = contents[self.problem.bits[contents].argsort(kind="stable")]
            for site in self._nearest_first(node) if contents.size else ():
                if self.free[site] or not may_add:
                    self._pour(node, site, contents, may_add)
                    contents = contents[self.left[node, contents] > _DUST]
                if not contents.size:
                    return

    def _pour(self, node: int, site: int, contents: Ints, may_add: bool) -> None:
        if not may_add:
            load = self.site_mean[:, site, contents] + np.sqrt(
                self.site_variance[:, site, contents]
            )
            has_room = load.max(axis=0) < self.replicas[site, contents] - _DUST
            contents = contents[has_room | (self.size[node, contents] == 0)]
            if not contents.size:
                return
        mean, variance = self.mean[:, node, contents], self.variance[:, node, contents]
        before = self.share[self.pair[node, site], contents]
        everything = before + self.left[node, contents]
        others_mean = self.site_mean[:, site, contents] - before * mean
        others_variance = (self.site_variance[:, site, contents] - before**2 * variance).clip(min=0)

        peak = others_mean + everything * mean + np.sqrt(others_variance + everything**2 * variance)
        needed = _whole(peak.max(axis=0))
        held = had = self.replicas[site, contents]
        if may_add:
            asked = (np.minimum(needed, self.problem.at_most[site, contents]) - held).clip(min=0)
            held = held + (self.free[site] - (asked.cumsum() - asked)).clip(0, asked)

        most = _largest_share(held - others_mean, others_variance, mean, variance)
        after = np.where(needed <= held, everything, most.clip(before, everything))
        after = np.where(held > 0, after, before)
        if self.bandwidth is not None:
            spare = self.bandwidth[site] - self.site_mean[:, site] @ self.bits
            bits = (after - before) * mean * self.bits[contents]
            after = before + (after - before) * _part_that_fits(bits, spare)
            peak = others_mean + after * mean + np.sqrt(others_variance + after**2 * variance)
            held = (_whole(peak.max(axis=0)) * (after > before + _DUST)).clip(had, held)
        after = np.where(after > before + _DUST, after, before)
        self.replicas[site, contents] = held
        self.free[site] -= (held - had).sum()
        self.site_mean[:, site, contents] = others_mean + after * mean
        self.site_variance[:, site, contents] = others_variance + after**2 * variance
        self.share[self.pair[node, site], contents] = after
        self.left[node, contents] = everything - after

    def _shares(self) -> Shares:
        return Shares.of_pairs(self.problem.names.shape, self.node, self.site, self.share)

    def _nearest_first(self, node: int) -> Ints:
        distance = self.problem.distance[node]
        sites: Ints = distance.argsort(kind="stable")[: np.isfinite(distance).sum()]
        return sites


def _whole(peak: Floats) -> Ints:
    """Replicas for a load. Even no load needs one to be sent to."""
    replicas: Ints = np.ceil(peak - _DUST).clip(1, 2.0**40).astype(np.int64)
    return replicas


def _part_that_fits(bits: Floats, spare: Floats) -> Floats:
    """[content], when each takes its `bits` [step, content] in turn from `spare` [step]."""
    left = (spare[:, None] - (bits.cumsum(axis=1) - bits)).clip(min=0)
    part: Floats = np.divide(left, bits, out=np.ones_like(bits), where=left < bits).min(axis=0)
    return part


def _largest_share(room: Floats, others: Floats, mean: Floats, variance: Floats) -> Floats:
    """The largest x with x·mean + √(others + x²·variance) ≤ room at every step."""
    room = room.clip(min=0)
    slack = (room**2 - others).clip(min=0)
    # This form of the quadratic's root holds when mean² = variance too.
    divisor = room * mean + np.sqrt(variance * slack + mean**2 * others)
    root = np.divide(slack, divisor, out=np.zeros_like(slack), where=divisor > 0)
    most: Floats = np.where(mean + variance > 0, root, np.inf).min(axis=0)
    return most
