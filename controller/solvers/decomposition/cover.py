"""Survival as linear rows on one content's replica counts.

With one site lost, the other sites of any set must carry the nodes that reach none outside it. That
is a row: these sites hold at least so many replicas. There is one for every set, so only the broken
ones are kept. They are looked for among the sets that nodes reach, and by a maximum flow.
"""

from typing import NamedTuple

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.base.compiled import kernel
from controller.control.placement.flow import Flow, Graph, lose, route
from controller.control.placement.survival import NEGLIGIBLE

ANY = -1
"""For a row that names no lost site: its sites need enough for the loss of the largest."""


class Cover(NamedTuple):
    """One content's rows. With a leading axis it holds those of all contents."""

    member: Bools
    """[row, site]"""
    lost: Ints
    """[row]"""
    need: Floats
    """[row]; 0 where the row is not in use."""
    multiplier: Floats
    """[row]: what the relaxation pays for a replica at any member."""
    short: Floats
    """[row]: of its need, when last seen."""


class Reserve(NamedTuple):
    """What one content must carry after any loss, and room to work that out in."""

    demand: Floats
    """[group]"""
    at_most: Ints
    """[site]"""
    graph: Graph
    base: Flow
    flow: Flow


def empty_cover(contents: int, rows: int, sites: int) -> Cover:
    need, multiplier, short = np.zeros((3, contents, rows))
    lost = np.zeros((contents, rows), np.int64)
    return Cover(np.zeros((contents, rows, sites), bool), lost, need, multiplier, short)


@kernel
def cover_of(cover: Cover, c: int) -> Cover:
    return Cover(cover.member[c], cover.lost[c], cover.need[c], cover.multiplier[c], cover.short[c])


@kernel
def need_of(graph: Graph, demand: Floats, at_most: Ints, member: Bools, lost: int) -> float:
    """The replicas that the `member` sites must hold, as far as they may."""
    confined = 0.0
    for group in range(demand.size):
        choices = 0
        for edge in range(graph.first[group], graph.first[group + 1]):
            site = graph.head[edge] - graph.sources
            if site != lost and at_most[site] > 0:
                if not member[site]:
                    break
                choices += 1
        else:
            confined += demand[group] if choices > (lost == ANY) else 0.0
    need = max(np.ceil(confined - NEGLIGIBLE), 0.0)
    most = largest = usable = 0
    for site in range(member.size):
        if member[site] and at_most[site] > 0:
            most, largest, usable = most + at_most[site], max(largest, at_most[site]), usable + 1
    if lost != ANY:
        return min(need, most)
    # Without the largest, the others hold the need, and the largest holds no less than their mean.
    return need + np.ceil(need / (usable - 1)) if 0 < need <= most - largest else 0.0


@kernel
def refresh(cover: Cover, graph: Graph, demand: Floats, at_most: Ints) -> None:
    """Work out the rows' needs again, for other demand or limits."""
    for row in range(cover.need.size):
        if cover.need[row] > 0:
            cover.need[row] = need_of(graph, demand, at_most, cover.member[row], cover.lost[row])
        cover.multiplier[row] *= cover.need[row] > 0
        cover.short[row] = 0.0


@kernel
def add_reach_rows(cover: Cover, reserve: Reserve, confined: Floats, counts: Floats) -> None:
    """Add the broken rows of each set that a group reaches. `confined` [group] is its demand."""
    graph, member = reserve.graph, np.zeros(counts.size, np.bool_)
    for group in range(confined.size):
        first, last = graph.first[group], graph.first[group + 1]
        total, largest, usable = 0.0, 0, 0
        for edge in range(first, last):
            site = graph.head[edge] - graph.sources
            total += counts[site]
            usable += reserve.at_most[site] > 0
            largest = site if edge == first or counts[site] > counts[largest] else largest
        need = np.ceil(confined[group] - NEGLIGIBLE)
        for lost in (ANY, largest):
            if usable < 2 or total >= need - 0.01 + (
                np.ceil(need / (usable - 1)) if lost == ANY else counts[largest]
            ):
                continue
            for site in range(member.size):
                member[site] = False
            for edge in range(first, last):
                member[graph.head[edge] - graph.sources] = graph.head[edge] - graph.sources != lost
            _add(cover, reserve, member, lost, counts)


@kernel
def add_flow_rows(cover: Cover, reserve: Reserve, counts: Floats) -> float:
    """Add a row for each loss that is not survived. Returns what those leave over, in all."""
    demand, at_most, graph, base, flow = reserve
    usable, member, total = np.empty(counts.size, np.bool_), np.empty(counts.size, np.bool_), 0.0
    for site in range(counts.size):
        usable[site] = at_most[site] > 0
    route(graph, base, demand, counts, counts)
    for lost in range(counts.size):
        left = lose(graph, base, flow, lost, usable)
        if left > NEGLIGIBLE:
            total += left
            for site in range(counts.size):
                member[site] = flow.level[graph.sources + site] >= 0
            _add(cover, reserve, member, lost, counts)
    return total


@kernel
def _add(cover: Cover, reserve: Reserve, member: Bools, lost: int, counts: Floats) -> None:
    """The row takes the place of an empty one, or else of the slackest that has no multiplier."""
    place, slackest = -1, 0.0
    for row in range(cover.need.size):
        slack = np.inf
        if cover.need[row] > 0:
            site = 0
            while site < member.size and member[site] == cover.member[row, site]:
                site += 1
            if site == member.size and lost == cover.lost[row]:
                return
            slack = -cover.short[row] if cover.multiplier[row] == 0 else 0.0
        if slack > slackest:
            place, slackest = row, slack
    if place < 0:
        return
    short = need = need_of(reserve.graph, reserve.demand, reserve.at_most, member, lost)
    for site in range(member.size):
        short -= counts[site] * member[site]
    if short > 0:
        for site in range(member.size):
            cover.member[place, site] = member[site]
        cover.lost[place], cover.need[place], cover.short[place] = lost, need, short
        cover.multiplier[place] = 0.0
