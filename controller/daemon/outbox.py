"""The loop's commands, as messages."""

from collections.abc import Iterator

import numpy as np

from controller.base.arrays import Floats
from controller.base.names import ORIGIN, Names
from controller.control.rollout import Commands
from controller.control.routing.failover import Failover
from controller.protocol.codec import named_shares
from controller.protocol.messages import ReplicasCommand, SplitCommand, Topics
from controller.protocol.mqtt import Outgoing

_FALLBACKS = 4
"""Sites in a fallback order. More would only make each message larger."""
_DIGITS = 3
"""Of a failover share. No proxy's weights are finer."""


def encode(commands: Commands, names: Names, topics: Topics) -> Iterator[Outgoing]:
    links, plan = commands.links, commands.failover
    divided = plan.weight.sum(axis=1) > 0 if plan and len(commands.nodes) else None
    for i in commands.nodes.tolist():
        sites, share = links.site[links.rows(i)], commands.share[links.rows(i)]
        split = named_shares(share.T, [names.sites[j] for j in sites], digits=9)
        fallback = failover = None
        if plan and divided is not None:
            fallback = _fallback(plan, i, names)
            failover = _failover(plan, i, share * divided[sites], names) or None
        # Checked already, and validating it again would take longer than making it.
        command = SplitCommand.model_construct(
            epoch=commands.epoch,
            split=dict(zip(names.contents, split, strict=True)),
            fallback=fallback,
            failover=failover,
        )
        yield Outgoing(topics.split(names.nodes[i]), command.encode())
    for j in commands.sites:
        counts = commands.replicas[j]
        change = dict(
            zip(names.contents, (counts - commands.replicas_before[j]).tolist(), strict=True)
        )
        replicas = ReplicasCommand(
            epoch=commands.epoch,
            replicas=dict(zip(names.contents, counts.tolist(), strict=True)),
            add={content: n for content, n in change.items() if n > 0},
            remove={content: -n for content, n in change.items() if n < 0},
        )
        yield Outgoing(topics.replicas(names.sites[j]), replicas.encode())


def _fallback(plan: Failover, node: int, names: Names) -> dict[str, list[str]]:
    near = plan.choices(node)
    usable, doubted = plan.usable[near], plan.doubted[near]
    rank = np.select([usable & (near[:, None] == plan.first[node]), usable, doubted], [0, 1, 2], 3)
    order = rank.argsort(axis=0, kind="stable")[:_FALLBACKS]
    sites = np.array([names.sites[j] for j in near], dtype=object)[order].T.tolist()
    rows = zip(names.contents, sites, (usable | doubted).sum(axis=0).tolist(), strict=True)
    return {content: [*row[:count], ORIGIN] for content, row, count in rows}


def _failover(
    plan: Failover, node: int, share: Floats, names: Names
) -> dict[str, dict[str, dict[str, float]]]:
    """`share` is the node's [link, content], where the order alone would overload a site."""
    rows, contents = np.nonzero(share)
    lost = plan.links.site[plan.links.rows(node)][rows]
    sites = [names.sites[j] for j in plan.choices(node)]
    divisions = named_shares(plan.divisions(node, lost, contents), sites, _DIGITS)
    found: dict[str, dict[str, dict[str, float]]] = {}
    for j, c, shares in zip(lost.tolist(), contents.tolist(), divisions, strict=True):
        found.setdefault(names.contents[c], {})[names.sites[j]] = shares
    return found
