"""The split of one content that eats least into the margins and then travels least.

Each site has a price, which rises with the part of its margin that is eaten. The total cost is
convex, so a split is the cheapest once no chain of moves lowers it. The search for such a chain
runs on a graph of the sites alone, where the edge from one site to another stands for the node that
is cheapest to move between them. A chain is either a path from a dear site to a cheap one, or a
cycle, in which sites swap nodes.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller.base.arrays import Bools, Floats, Ints
from controller.base.compiled import kernel
from controller.control.routing.bandwidth import Allowance
from controller.control.routing.traffic import DUST, MOVE_PRICE, TOLERANCE, Layout, Traffic

_STEEPNESS = 40.0
"""A site's price, where the longest trip costs 1, is 1 when its margin just fits, and this much
more when the whole margin is eaten."""
_LEVEL = 0.02
"""Prices that differ by this part are not worth a move."""
_POOLING_DOUBT = 1 / 3
"""Likewise for the margin saved by mixing the nodes' noise, which fades as the move goes on.
With a third, a move must take twice as much noise from one site as it brings to the other."""
_ROUNDS, _BISECTIONS = 3, 40

_POOL = np.dtype(
    [
        ("load", float),
        ("variance", float),
        ("capacity", float),
        ("depth", float),  # The margin that the site would have when full.
        ("ratio", float),  # If not 0, the margin is taken to be this times the load.
        ("allowed", float),  # These three are the site's part of an `Allowance`.
        ("reserve", float),
        ("size", float),
        ("price", float),  # Of one more request a second.
        ("noise_price", float),  # Of two more units of variance.
    ]
)
_STOP = np.dtype(
    [
        ("site", np.int64),
        ("arrives", np.int64),  # The link whose share grows, or -1 at the start of a path.
        ("leaves", np.int64),  # The link whose share shrinks, or -1 at the end of a path.
        ("gain", float),  # A flow f adds gain × f to the site's load,
        ("linear", float),  # and linear × f + square × f² to its variance.
        ("square", float),
    ]
)


class _Content(NamedTuple):
    share: Floats
    """[link]"""
    usable: Bools
    """[link]"""
    rate: Floats
    """[node]: the mean, but above 0 for any node that has a margin."""
    noise: Floats
    """[node]: the square of the margin, over `rate`."""
    pools: NDArray[Any]
    """[site]: of `_POOL`."""


class _SiteGraph(NamedTuple):
    degree: Ints
    """[site]"""
    leaves: Ints
    """[site, edge]: the link that the edge takes traffic from."""
    arrives: Ints
    """[site, edge]: the same node's link that it gives the traffic to."""
    cost: Floats
    """[site]: this and the rest are working space."""
    mark: Ints
    last_leaves: Ints
    last_arrives: Ints


@kernel
def balance(
    contents: Ints,
    layout: Layout,
    traffic: Traffic,
    allowance: Allowance,
    steps: int,
    share: Floats,
) -> None:
    """Improve `share` by up to `steps` chains for each of `contents`.

    No site's mean load is raised above its capacity, or above its `allowance` of bandwidth.
    """
    (nodes, sites), links = layout.link.shape, len(share)
    pools, chain = np.empty(sites, _POOL), np.empty(sites, _STOP)
    each = np.empty(nodes), np.empty(nodes)
    content = _Content(np.empty(links), np.empty(links, np.bool_), each[0], each[1], pools)
    graph = _SiteGraph(
        np.empty(sites, np.int64),
        np.empty((sites, sites), np.int64),
        np.empty((sites, sites), np.int64),
        np.empty(sites),
        np.empty(sites, np.int64),
        np.empty(sites, np.int64),
        np.empty(sites, np.int64),
    )
    for c in contents:
        for link in range(links):
            content.share[link], content.usable[link] = share[link, c], traffic.usable[link, c]
        for i in range(nodes):
            margin = traffic.z * traffic.std[i, c]
            content.rate[i] = rate = max(traffic.mean[i, c], DUST * margin)
            content.noise[i] = margin * margin / rate if rate > 0 else 0.0
        for j in range(sites):
            pool = pools[j]
            pool["capacity"] = traffic.capacity[j, c]
            pool["allowed"], pool["reserve"] = allowance.allowed[j, c], allowance.reserve[j, c]
            pool["size"] = allowance.size[c]
        left = steps
        for number in range(_ROUNDS):
            # The first round only relieves sites, so that swaps cannot use up the steps before it.
            least_cost = MOVE_PRICE if number == 0 else -np.inf
            _size_pools(layout, content)
            taken = _improve(layout, content, graph, chain, least_cost, left)
            left -= taken
            if left <= 0 or (number > 0 and taken == 0):
                break
        if left < steps:
            for link in range(links):
                share[link, c] = content.share[link]


@kernel
def _size_pools(layout: Layout, content: _Content) -> None:
    """Measure each site, and fix for one round how its margin is priced."""
    share, pools = content.share, content.pools
    for j in range(len(pools)):
        pools[j]["load"] = pools[j]["variance"] = 0.0
    for link in range(len(share)):
        if share[link] > 0:
            i, pool = layout.node[link], pools[layout.site[link]]
            pool["load"] += share[link] * content.rate[i]
            pool["variance"] += share[link] ** 2 * content.rate[i] * content.noise[i]
    loads, margins = 1e-100, 0.0
    for j in range(len(pools)):
        loads += pools[j]["load"]
        margins += math.sqrt(pools[j]["variance"])
    for j in range(len(pools)):
        pool = pools[j]
        load, margin, capacity = pool["load"], math.sqrt(pool["variance"]), pool["capacity"]
        ratio = margin / load if load > capacity / 2 else margins / loads
        pool["depth"] = min(max(ratio, TOLERANCE), 100.0) * capacity + 1e-100
        # At a site deep into its margin, mixing nodes to pool their noise saves next to nothing,
        # and would send traffic crosswise.
        pool["ratio"] = margin / load if load + margin / 2 > capacity else 0.0
        pool["price"], pool["noise_price"] = _prices(pool, load, pool["variance"])


@kernel
def _prices(pool: Any, load: float, variance: float) -> tuple[float, float]:
    # The small addend keeps the square root's slope finite at a site with no noise.
    pooled = math.sqrt(max(variance, 0.0) + (1e-3 * pool["depth"]) ** 2)
    margin = pool["ratio"] * load if pool["ratio"] > 0 else pooled
    replicas = max(1 + _STEEPNESS * (load + margin - pool["capacity"]) / pool["depth"], 0.0)
    bandwidth = max(1 + _STEEPNESS * (1 + (load - pool["allowed"]) / pool["reserve"]), 0.0)
    noise_price = 0.0 if pool["ratio"] > 0 else replicas / pooled
    return replicas * (1 + pool["ratio"]) + bandwidth * pool["size"], noise_price


@kernel
def _improve(
    layout: Layout,
    content: _Content,
    graph: _SiteGraph,
    chain: NDArray[Any],
    least_cost: float,
    steps: int,
) -> int:
    """Move traffic until no chain pays. Returns the steps used."""
    sites, taken = len(content.pools), 0
    while taken < steps:
        # A move changes the best edges into its sites too, but finding those takes a full pass.
        for j in range(sites):
            _find_edges(layout, content, graph, j)
        before = taken
        while taken < steps:
            stops = _find_chain(layout, content, graph, chain, least_cost)
            if stops == 0:
                break
            _move(layout, content, chain, stops)
            for n in range(stops):
                _find_edges(layout, content, graph, chain[n]["site"])
            taken += 1
        if taken == before:
            break
        taken += sites // 4
    return taken


@kernel
def _edge_cost(detour: float, noise: float, added: float, removed: float) -> float:
    """For one request a second. The last two are a share times its site's price of noise."""
    pooling = added - removed + _POOLING_DOUBT * (added + removed)
    return detour + MOVE_PRICE + noise * pooling


@kernel
def _find_edges(layout: Layout, content: _Content, graph: _SiteGraph, j: int) -> None:
    """For each other site, the node that is cheapest to move there from site `j`."""
    share, pools, length, edge_to = content.share, content.pools, layout.length, graph.mark
    for k in range(len(pools)):
        edge_to[k], graph.cost[k] = -1, np.inf
    degree = 0
    for n in range(layout.site_start[j], layout.site_start[j + 1]):
        old = layout.site_links[n]
        if share[old] <= 0 or content.rate[layout.node[old]] <= 0:
            continue
        i, removed = layout.node[old], share[old] * pools[j]["noise_price"]
        for new in range(layout.start[i], layout.start[i + 1]):
            if new == old or not content.usable[new]:
                continue
            k = layout.site[new]
            added = share[new] * pools[k]["noise_price"]
            cost = _edge_cost(length[new] - length[old], content.noise[i], added, removed)
            if cost < graph.cost[k]:
                if edge_to[k] < 0:
                    edge_to[k] = degree
                    degree += 1
                graph.cost[k] = cost
                graph.leaves[j, edge_to[k]], graph.arrives[j, edge_to[k]] = old, new
    graph.degree[j] = degree


@kernel
def _find_chain(
    layout: Layout, content: _Content, graph: _SiteGraph, chain: NDArray[Any], least_cost: float
) -> int:
    """Bellman-Ford from every site at once. Fills `chain`, last stop first, and returns its length.

    No edge counts for less than `least_cost`.
    """
    share, pools, length, site = content.share, content.pools, layout.length, layout.site
    cost, sites, last = graph.cost, len(pools), -1
    for j in range(sites):
        cost[j] = -pools[j]["price"] * (1 - _LEVEL)
        graph.last_leaves[j] = graph.last_arrives[j] = -1
        graph.mark[j] = 1
    lowered = True
    while lowered and last < 0:
        lowered = False
        for j in range(sites):
            if not graph.mark[j]:
                continue
            graph.mark[j] = 0
            for edge in range(graph.degree[j]):
                old, new = graph.leaves[j, edge], graph.arrives[j, edge]
                k, noise = site[new], content.noise[layout.node[old]]
                added = share[new] * pools[k]["noise_price"]
                removed = share[old] * pools[j]["noise_price"]
                step = max(_edge_cost(length[new] - length[old], noise, added, removed), least_cost)
                if last < 0 and cost[j] + step < cost[k] - DUST * (1 + DUST * abs(cost[k])):
                    cost[k], graph.mark[k], lowered = cost[j] + step, 1, True
                    graph.last_leaves[k], graph.last_arrives[k] = old, new
                    before = j
                    while before != k and graph.last_leaves[before] >= 0:
                        before = site[graph.last_leaves[before]]
                    if before == k:
                        last = k
    if last < 0:
        best = -MOVE_PRICE / 2
        for k in range(sites):
            pool = pools[k]
            total = cost[k] + pool["price"] * (1 + _LEVEL)
            if total < best and _room(pool) > 1e-9 * pool["capacity"]:
                best, last = total, k
    stops, j, leaves = 0, last, -1
    while j >= 0:
        stop = chain[stops]
        stop["site"], stop["arrives"], stop["leaves"] = j, graph.last_arrives[j], leaves
        stops, leaves = stops + 1, graph.last_leaves[j]
        j = site[leaves] if leaves >= 0 else -1
        if j == last:
            chain[0]["leaves"] = leaves
            break
    return stops


@kernel
def _room(pool: Any) -> float:
    room: float = min(pool["capacity"], pool["allowed"]) - pool["load"]
    return room


@kernel
def _move(layout: Layout, content: _Content, chain: NDArray[Any], stops: int) -> None:
    """Send along the chain the flow that lowers the cost most."""
    share, pools = content.share, content.pools
    most, travel = np.inf, 0.0
    for n in range(stops):
        stop = chain[n]
        stop["gain"] = stop["linear"] = stop["square"] = 0.0
        if stop["leaves"] < 0:
            most = min(most, _room(pools[stop["site"]]))
        for link, sign in ((stop["arrives"], 1.0), (stop["leaves"], -1.0)):
            if link >= 0 and stop["arrives"] != stop["leaves"]:
                i = layout.node[link]
                stop["gain"] += sign
                stop["linear"] += sign * 2 * content.noise[i] * share[link]
                stop["square"] += content.noise[i] / content.rate[i]
                travel += sign * layout.length[link] + MOVE_PRICE / 2
                if sign < 0:
                    most = min(most, share[link] * content.rate[i])

    low, high, flow = 0.0, most, most
    for _ in range(_BISECTIONS):
        slope = travel
        for n in range(stops):
            stop = chain[n]
            pool = pools[stop["site"]]
            variance = pool["variance"] + flow * (stop["linear"] + flow * stop["square"])
            price, noise_price = _prices(pool, pool["load"] + flow * stop["gain"], variance)
            slope += price * stop["gain"]
            slope += noise_price * (stop["linear"] / 2 + flow * stop["square"])
        if abs(slope) < MOVE_PRICE / 4 or (slope < 0 and flow == most):
            break
        low, high = (flow, high) if slope < 0 else (low, flow)
        flow = (low + high) / 2

    for n in range(stops):
        stop = chain[n]
        pool = pools[stop["site"]]
        pool["load"] += flow * stop["gain"]
        pool["variance"] += flow * (stop["linear"] + flow * stop["square"])
        pool["price"], pool["noise_price"] = _prices(pool, pool["load"], pool["variance"])
        for link, sign in ((stop["arrives"], 1.0), (stop["leaves"], -1.0)):
            if link >= 0 and stop["arrives"] != stop["leaves"]:
                part = share[link] + sign * flow / content.rate[layout.node[link]]
                share[link] = 0.0 if part < 1e-12 else 1.0 if part > 1 - 1e-12 else part
