"""`cdn-controller init`: write a first config from a running HAProxy, which it only reads."""

import argparse
import asyncio
import sys
from collections.abc import Mapping
from pathlib import Path

from controller.agents.access.first_config.survey import Survey, survey
from controller.agents.access.first_config.text import agent_yaml, controller_yaml
from controller.agents.access.haproxy_api import RuntimeApi, absolute
from controller.cli.agent import name
from controller.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--haproxy", required=True, metavar="SOCKET", help="its stats socket: a path, or HOST:PORT")
    add("--node", type=name, required=True, metavar="NAME", help="a name for this access node")
    add("--dir", type=Path, default=Path(), help="where controller.yaml and agent.yaml go (here)")


def main(args: argparse.Namespace) -> int:
    if not (socket := absolute(args.haproxy)).isprintable():
        raise InputError(f"a config cannot hold the control characters in {socket!r}")
    found = asyncio.run(_survey(RuntimeApi(args.haproxy)))
    left = [f"backend {each} is left alone: {why}" for each, why in found.unmanaged.items()]
    if not found.splits:
        raise InputError("\n  ".join(["HAProxy has no backend that can be steered", *left]))
    files = {
        args.dir / "controller.yaml": controller_yaml(found, args.node),
        args.dir / "agent.yaml": agent_yaml(found, socket),
    }
    _create(files)
    for line in (*left, *found.warnings):
        print(f"warning: {line}", file=sys.stderr)
    print(f"Wrote {' and '.join(map(str, files))}. They keep the shares that HAProxy has now.")
    print("Capacities and distances are guesses: the comments say what to measure.")
    return 0


async def _survey(api: RuntimeApi) -> Survey:
    _, backends = await api.read()
    # Below this level HAProxy hides the `balance` method, which decides what is safe to steer.
    if (await api.run(["show cli level"])).strip() != "admin":
        raise InputError("HAProxy's stats socket needs `level admin`")
    return survey(backends, await api.sticky_tables())


def _create(files: Mapping[Path, str]) -> None:
    """Writes all of them or none."""
    created: list[Path] = []
    for path, text in files.items():
        try:
            if not path.parent.exists():
                path.parent.mkdir(parents=True)
            with path.open("x", encoding="utf-8") as file:
                created.append(path)
                file.write(text)
        except OSError as error:
            for each in created:
                each.unlink()
            advice = "; move it, or give another --dir" * isinstance(error, FileExistsError)
            raise InputError(f"cannot create {path}: {error.strerror}{advice}") from None
