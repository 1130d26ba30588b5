"""The loop's commands, as messages."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from controller.base.names import ORIGIN, Names
from controller.control.rollout import Commands
from controller.control.routing.failover import Failover
from controller.protocol.codec import named_split
from controller.protocol.messages import ReplicasCommand, SplitCommand, Topics
from controller.protocol.mqtt import Outgoing


def encode(commands: Commands, names: Names, topics: Topics) -> Iterator[Outgoing]:
    divisions = _divisions(commands, names)
    for i in commands.nodes.tolist():
        split = SplitCommand(epoch=commands.epoch, split=named_split(commands.share[i], names))
        if plan := commands.failover:
            update = {"fallback": _fallback(plan, i, names), "failover": divisions.get(i)}
            split = split.model_copy(update=update)
        yield Outgoing(topics.split(names.nodes[i]), split.encode())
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
    orders = zip(names.contents, plan.orders(node), strict=True)
    return {content: [*(names.sites[j] for j in order), ORIGIN] for content, order in orders}


def _divisions(
    commands: Commands, names: Names
) -> dict[int, dict[str, dict[str, dict[str, float]]]]:
    """By node, the `failover` key of its split."""
    found: dict[int, dict[str, dict[str, dict[str, float]]]] = {}
    if plan := commands.failover:
        divided = (commands.share[commands.nodes] > 0) & plan.weight.any(axis=1)
        for lost in np.flatnonzero(divided.any(axis=(0, 2))).tolist():
            rows = np.flatnonzero(divided[:, lost].any(axis=1))
            nodes = commands.nodes[rows]
            for row, node, share in zip(
                rows, nodes.tolist(), plan.shares(nodes, lost), strict=True
            ):
                contents = np.flatnonzero(divided[row, lost])
                some = replace(names, contents=tuple(names.contents[c] for c in contents))
                for content, shares in named_split(share[:, contents], some).items():
                    found.setdefault(node, {}).setdefault(content, {})[names.sites[lost]] = shares
    return found
