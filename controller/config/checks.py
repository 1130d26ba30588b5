"""Settings that are each valid, but not together."""

import math
import os
from collections.abc import Collection, Iterable, Iterator, Mapping

from controller.base.names import ORIGIN
from controller.config.schema import AccessNode, Config, Mqtt, Place, Site
from controller.formats.validation import ValidationIssue, unknown
from controller.formats.yaml_tree import Key

_LOOPBACK = ("127.0.0.1", "localhost")
_SHARE_SLACK = 0.011
"""Three shares of 0.33 are meant as thirds."""
_MAX_FORECAST_VALUES = 100_000_000


def errors(config: Config) -> Iterator[ValidationIssue]:
    yield from _broker(config.mqtt)
    yield from _distance_sources(config)
    if "@" in (config.solver.scheduler or ""):
        yield ValidationIssue(
            ("solver", "scheduler"), "expected an address with no user or password"
        )
    if ORIGIN in config.sites:
        yield ValidationIssue(
            ("sites", ORIGIN), "this name is reserved for traffic that no site takes"
        )
    for name, site in config.sites.items():
        yield from _replica_counts(("sites", name), site, config.contents)
    for name, node in config.access_nodes.items():
        key = ("access_nodes", name, "distances")
        yield from _unknown_keys(key, node.distances, "site", config.sites)
    yield from _events(config)
    yield from _horizon(config)


def warnings(config: Config) -> Iterator[ValidationIssue]:
    """What may be meant, but is more often a slip. Call this once distances are resolved."""
    open_sites = {name for name, s in config.sites.items() if s.max_replicas and not s.drain}
    reached, alone = set(), []
    for name, node in config.access_nodes.items():
        near = _in_reach(config, node)
        reached |= near
        if not near & open_sites:
            message = f"no site in reach takes replicas, so its traffic goes to {ORIGIN}"
            yield ValidationIssue(("access_nodes", name), message)
        elif len(near & open_sites) == 1:
            alone.append(name)
    if alone:
        others = f", and neither can {len(alone) - 1:,} more nodes" if len(alone) > 1 else ""
        message = f"only one site is in reach, so it cannot survive the loss of that site{others}"
        yield ValidationIssue(("access_nodes", alone[0]), message)
    if any(site.max_bandwidth for site in config.sites.values()):
        for name, content in config.contents.items():
            if content.response_size is None:
                message = (
                    "has no response_size, so it uses no bandwidth until agents count its bytes"
                )
                yield ValidationIssue(("contents", name), message)
    for name in config.sites:
        if name in open_sites and name not in reached:
            yield ValidationIssue(("sites", name), "no access node has this site in reach")
    # Only a warning: `check` often runs on another machine, or as another user, than the daemon.
    files = {("tls", name): path for name, path in config.mqtt.tls or ()}
    for key, path in ({("password_file",): config.mqtt.password_file} | files).items():
        if path and not os.access(path, os.R_OK):
            yield ValidationIssue(("mqtt", *key), f"{path} cannot be read")


def pinned_splits(config: Config) -> Iterator[ValidationIssue]:
    """Call this once distances are resolved."""
    for name, node in config.access_nodes.items():
        key = ("access_nodes", name, "pinned_split")
        yield from _unknown_keys(key, node.pinned_split, "content", config.contents)
        for content, shares in node.pinned_split.items():
            yield from _unknown_keys((*key, content), shares, "site", [*config.sites, ORIGIN])
            if abs((total := sum(shares.values())) - 1) > _SHARE_SLACK:
                yield ValidationIssue((*key, content), f"the shares sum to {total:g}, not to 1")
            for site in (s for s, share in shares.items() if share and s in config.sites):
                fixed = config.sites[site].fixed
                if site not in _in_reach(config, node):
                    yield ValidationIssue((*key, content, site), f"is out of the reach of {name}")
                elif fixed is not None and not fixed.get(content):
                    yield ValidationIssue((*key, content, site), f"has no fixed cache of {content}")


def _in_reach(config: Config, node: AccessNode) -> set[str]:
    reach = node.max_distance or config.max_distance or math.inf
    return {site for site, distance in node.distances.items() if distance <= reach}


def _broker(mqtt: Mqtt) -> Iterator[ValidationIssue]:
    if mqtt.tls and mqtt.tls.key_file and not mqtt.tls.cert_file:
        yield ValidationIssue(("mqtt", "tls", "key_file"), "a key needs its cert_file")
    passwords = [name for name in ("password_file", "password_credential") if getattr(mqtt, name)]
    if len(passwords) > 1:
        yield ValidationIssue(("mqtt", passwords[1]), f"set this or {passwords[0]}, not both")
    if passwords and not mqtt.username:
        yield ValidationIssue(("mqtt", passwords[0]), "a password needs a username")
    if not mqtt.embedded:
        return
    if mqtt.tls:
        yield ValidationIssue(
            ("mqtt", "tls"), "the embedded broker has no TLS; use a broker of your own"
        )
    if passwords:
        yield ValidationIssue(("mqtt", passwords[0]), "the embedded broker checks no password")
    if mqtt.host not in _LOOPBACK:
        yield ValidationIssue(("mqtt", "host"), "the embedded broker listens on 127.0.0.1 only")


def _distance_sources(config: Config) -> Iterator[ValidationIssue]:
    """Sources differ in unit, so a mixture would compare milliseconds with kilometres."""
    source = config.distances
    if source.table and source.topology:
        yield ValidationIssue(("distances", "topology"), "set this or table, not both")
    if source.table and source.scale != 1:
        yield ValidationIssue(("distances", "scale"), "a table is used as it is written")
    sections: dict[str, Mapping[str, Place]] = {
        "sites": config.sites,
        "access_nodes": config.access_nodes,
    }
    for section, places in sections.items():
        for name, place in places.items():
            if place.coordinates and (source.table or source.topology):
                used = "table" if source.table else "topology"
                yield ValidationIssue(
                    (section, name, "coordinates"), f"set these or a {used}, not both"
                )
            if place.topology_node and not source.topology:
                yield ValidationIssue((section, name, "topology_node"), "needs distances.topology")


def _replica_counts(key: Key, site: Site, contents: Collection[str]) -> Iterator[ValidationIssue]:
    yield from _unknown_keys((*key, "min_replicas"), site.min_replicas, "content", contents)
    yield from _unknown_keys((*key, "pinned"), site.pinned, "content", contents)
    if site.fixed is not None:
        yield from _unknown_keys((*key, "fixed"), site.fixed, "content", contents)
        for setting in ("min_replicas", "pinned"):
            if getattr(site, setting):
                yield ValidationIssue((*key, setting), "a fixed site takes no orders")
        if (held := sum(site.fixed.values())) > site.max_replicas:
            message = f"{site.max_replicas} is below the {held} that are fixed; leave it out"
            yield ValidationIssue((*key, "max_replicas"), message)
    for content, count in site.pinned.items():
        if count < (least := site.min_replicas.get(content, 0)):
            yield ValidationIssue(
                (*key, "pinned", content), f"{count} is below min_replicas of {least}"
            )
    needed = sum((site.min_replicas | site.pinned).values())
    if needed > site.max_replicas and not site.drain:
        message = f"{site.max_replicas} is below the {needed} that min_replicas and pinned ask for"
        yield ValidationIssue((*key, "max_replicas"), message)


def _horizon(config: Config) -> Iterator[ValidationIssue]:
    """A slip of unit, such as 10ms for 10m, would otherwise end in running out of memory."""
    steps = round((config.rollout.warmup + config.interval) / config.sample_period)
    series = len(config.access_nodes) * len(config.contents)
    if steps * series > _MAX_FORECAST_VALUES:
        yield ValidationIssue(
            ("rollout", "warmup") if config.rollout.warmup > config.interval else ("interval",),
            f"warmup and interval span {steps:,} samples of {series:,} series, over the limit of "
            f"{_MAX_FORECAST_VALUES:,} forecast values; shorten them or raise sample_period",
        )


def _events(config: Config) -> Iterator[ValidationIssue]:
    for at, event in enumerate(config.events):
        if event.end <= event.start:
            yield ValidationIssue(("events", at, "end"), "must be after start")
        if event.content not in config.contents:
            message = unknown("content", event.content, config.contents)
            yield ValidationIssue(("events", at, "content"), message)
        for position, node in enumerate(event.access_nodes):
            key = ("events", at, "access_nodes", position)
            if node not in config.access_nodes:
                yield ValidationIssue(key, unknown("access node", node, config.access_nodes))
            elif node in event.access_nodes[:position]:
                yield ValidationIssue(key, f"{node} is listed twice")


def _unknown_keys(
    key: Key, names: Iterable[str], kind: str, known: Collection[str]
) -> Iterator[ValidationIssue]:
    return (ValidationIssue((*key, n), unknown(kind, n, known)) for n in names if n not in known)
