"""The loop's commands, as messages."""

from collections.abc import Iterator

from controller.base.names import Names
from controller.control.rollout import Commands
from controller.protocol.codec import named_split
from controller.protocol.messages import ReplicasCommand, SplitCommand, Topics
from controller.protocol.mqtt import Outgoing


def encode(commands: Commands, names: Names, topics: Topics) -> Iterator[Outgoing]:
    for i in commands.nodes:
        split = SplitCommand(epoch=commands.epoch, split=named_split(commands.share[i], names))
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
