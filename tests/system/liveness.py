"""What must hold again some time after the last fault. Judged from the outside, as safety is."""

from collections import Counter

from controller.base.names import ORIGIN
from tests.system.broker import TOPICS
from tests.system.fleets import CAPACITY
from tests.system.story import Kind

_REPLICA_TOLERANCE = 0.2
_ROUNDING = 1.0
"""Requests a second."""


def replicas(world):
    """Those that serve, fixed ones too. An order stands at a site that no proxy reaches."""
    reached = {
        (site, content)
        for proxy in world.proxies
        for site in proxy.sites.values()
        for content in site.serving
        if proxy.reaches(site, content) and not _unrecorded(world, site.name)
    }
    return sum(site.serving[content] for site, content in reached)


def _unrecorded(world, name):
    """The site is not in the config, and nothing shows that a controller ever gave it an order.

    A misnamed agent looks the same, and its replicas serve another name's traffic. They must stay.
    """
    no_store = world.safety.seen.only(Kind.BROKER_FORGETS) or not world.fleet.settled
    return name not in world.config.sites and world.safety.records_lost and bool(no_store)


def complaints(world, fresh, frozen):
    """`fresh`: a fresh start's replicas, if known. `frozen`: the weights when a pause began."""
    if world.config.paused:
        yield from _still_frozen(world, frozen)
        return
    yield from misserved(world)
    yield from _disobeyed(world)
    if fresh is not None and abs(replicas(world) - fresh) > max(_REPLICA_TOLERANCE * fresh, 1):
        yield f"there are {replicas(world)} replicas, where a fresh start has {fresh}"


def _steerable(world, proxy, content):
    configured = proxy.node in world.config.access_nodes and content in world.config.contents
    return configured and all(p.agent.alive for p in world.proxies if p.node == proxy.node)


def _usable(world, proxy, name):
    """Whether the site would serve this proxy, if it had replicas."""
    settings, active = world.config.sites.get(name), world.active
    broken = active.has(Kind.SITE_DIES, name) or active.has(Kind.LINK_DOWN, proxy.node, name)
    broken |= active.has(Kind.BALANCER_DIES, name)
    return settings is not None and not settings.drain and not broken


def _capacity(world, name, content):
    site = world.config.sites.get(name)
    serving = site.fixed.get(content, 0) if site and site.fixed else None
    return CAPACITY * (world.sites[name].serving[content] if serving is None else serving)


def _has_room(world, name, content, loads):
    spare = _capacity(world, name, content) - loads[name, content]
    if name in world.fleet.plan.fixed or world.active.has(Kind.NEVER_READY, name):
        return spare > CAPACITY / 2
    slots = world.config.sites[name].max_replicas
    return spare > CAPACITY / 2 or len(world.sites[name].replicas) < slots


def _unreported(world):
    """The load that nobody can know of: what a node with no agent sends beyond its last report."""
    loads = Counter()
    for proxy, content, site, rate in world.flows():
        if not any(other.agent.alive for other in world.proxies if other.node == proxy.node):
            demand = sum(p.demand[content] for p in world.proxies if p.node == proxy.node)
            known = world.last_measured(proxy.node, content)
            loads[site, content] += rate * max(1 - known / demand, 0)
    return loads


def _looks_like_a_lost_broker(world, name):
    """Every managed site is dead, and no proxy that can report checks this one.

    The messages are then those of agents that have lost the broker, for which the split must hold.
    """
    dead = [world.active.has(Kind.SITE_DIES, site.name) for site in world.managed]
    checked = any(p.checks and p.agent.alive and name in p.sites for p in world.proxies)
    return all(dead) and name in world.fleet.plan.slots and not checked


def misserved(world):
    loads = world.loads() - _unreported(world)
    for proxy, content, name, rate in world.flows():
        if rate < _ROUNDING or not _steerable(world, proxy, content):
            continue
        pin = world.config.access_nodes[proxy.node].pinned_split.get(content, {})
        if name == ORIGIN:
            where = "the origin"
        elif not proxy.reaches(proxy.sites[name], content):
            if _looks_like_a_lost_broker(world, name):
                continue
            where = f"{name}, which does not serve it"
        elif loads[name, content] > _capacity(world, name, content) * 1.01 and name not in pin:
            where = f"{name}, which is overloaded"
        else:
            continue
        for other in proxy.sites:
            if _usable(world, proxy, other) and _has_room(world, other, content, loads):
                yield f"{proxy.name} sends {rate:.0f}/s of {content} to {where}; {other} has room"


def _disobeyed(world):
    """What the config asks for, where no agent that is gone stands in the way."""
    config, loads = world.config, world.loads()
    if not all(proxy.agent.alive for proxy in world.proxies):
        return
    for site in world.managed:
        settings = config.sites.get(site.name)
        if _unrecorded(world, site.name):
            continue
        most = 0 if settings is None or settings.drain else settings.max_replicas
        if len(site.replicas) > most:
            yield f"{site.name} has {len(site.replicas)} replicas, and may have {most}"
        for content in site.serving.keys() - config.contents.keys():
            yield f"{site.name} still serves {content}, which has left the config"
        if settings is None and TOPICS.replicas(site.name) in world.broker.retained:
            yield f"the broker still holds an order for {site.name}, which has left the config"
    for proxy, content, name, _ in world.flows():
        if not _steerable(world, proxy, content):
            continue
        if name in config.sites and config.sites[name].drain:
            yield f"{proxy.name} sends {content} to {name}, which is drained"
        for pinned in config.access_nodes[proxy.node].pinned_split.get(content, {}).keys() - {name}:
            if _usable(world, proxy, pinned) and _could_carry(world, pinned, loads):
                yield f"{proxy.name} sends {content} to {name}, although it is pinned to {pinned}"


def _could_carry(world, name, loads):
    """Whether the site could hold all the video that is pinned anywhere, and still has room."""
    nodes = world.config.access_nodes
    pinned = [p for p in world.proxies if p.node in nodes and nodes[p.node].pinned_split]
    need = sum(proxy.demand["video"] for proxy in pinned)
    fits = 1.2 * need < CAPACITY * world.config.sites[name].max_replicas
    delivers = not world.active.has(Kind.NEVER_READY, name)
    return fits and delivers and _has_room(world, name, "video", loads)


def _still_frozen(world, frozen):
    """Where no record of the frozen split is left, the origin at least must not get more."""
    for proxy in world.proxies if frozen else ():
        for content, weights in frozen[proxy.name].items():
            sites = weights.keys() - {ORIGIN}
            intact = all(proxy.reaches(proxy.sites[name], content) for name in sites)
            if intact and _steerable(world, proxy, content):
                now = proxy.weights[content]
                if world.safety.frozen_split_lost:
                    changed = now.get(ORIGIN, 0) - weights.get(ORIGIN, 0) > 1e-3
                else:
                    changed = any(abs(now.get(s, 0) - share) > 1e-3 for s, share in weights.items())
                if changed:
                    yield f"{proxy.name} has {now} for {content}, but the pause froze {weights}"
