"""`cdn-controller agent access|site`: the programs that obey the daemon."""

import argparse
import asyncio
import os
import re
from pathlib import Path
from typing import TypeVar

from pydantic import ValidationError

from controller.agents.service import serve
from controller.agents.settings import AgentSettings
from controller.base import logs
from controller.base.names import ORIGIN, check_name
from controller.cli._types import seconds
from controller.config.schema import Mqtt
from controller.errors import InputError
from controller.formats.documents import load_model

S = TypeVar("S", bound=AgentSettings)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    kinds = parser.add_subparsers(metavar="KIND", required=True)
    access = kinds.add_parser("access", help="report a node's counters, and apply its split")
    access.set_defaults(agent=_access)
    add = access.add_argument
    add("--node", type=name, required=True, metavar="NAME")
    add("--reporter", type=name, metavar="NAME", help="tells apart the proxies of one node")
    add("--haproxy", metavar="SOCKET", help="its stats socket: a path, or HOST:PORT")
    add("--period", type=seconds, help="between reports (10s)")
    add("--count-only", action="store_true", help="never touch the proxy, even if a split comes")

    site = kinds.add_parser("site", help="add and remove a site's replicas")
    site.set_defaults(agent=_site)
    site.add_argument("--site", type=name, required=True, metavar="NAME")

    for kind in (access, site):
        add = kind.add_argument
        add("--mqtt", type=_broker, metavar="HOST:PORT", help="replaces the config's")
        add("--config", type=Path, required=kind is site, metavar="FILE")
        add("--state-dir", type=Path, metavar="DIR", help="replaces the config's")


def main(args: argparse.Namespace) -> int:
    args.agent(args)
    return 0


def name(text: str) -> str:
    try:
        return check_name(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _access(args: argparse.Namespace) -> None:
    from controller.agents.access.agent import AccessAgent
    from controller.agents.access.haproxy_api import absolute
    from controller.agents.access.settings import AccessSettings

    settings = load_model(args.config, AccessSettings) if args.config else AccessSettings()
    if socket := args.haproxy:
        if settings.proxies not in ([], ["haproxy"]):
            raise InputError(
                f"{args.config} steers {settings.proxies[0]}, so --haproxy cannot be given"
            )
        if args.config:
            socket = absolute(socket)
        haproxy = settings.haproxy.model_copy(update={"socket": socket})
        settings = settings.model_copy(update={"haproxy": haproxy})
    settings = _prepared(
        settings.model_copy(update={"period": args.period or settings.period}), args
    )
    agent = AccessAgent(args.node, args.reporter or "", settings, count_only=args.count_only)
    asyncio.run(serve(agent.run()))


def _site(args: argparse.Namespace) -> None:
    from controller.agents.site.agent import SiteAgent
    from controller.agents.site.settings import SiteSettings

    if args.site == ORIGIN:
        raise InputError(f"no site can be called {ORIGIN!r}: the origin needs no agent")
    settings = _prepared(load_model(args.config, SiteSettings), args, state_dir=Path("state"))
    asyncio.run(serve(SiteAgent(args.site, settings).run()))


def _prepared(settings: S, args: argparse.Namespace, state_dir: Path | None = None) -> S:
    """Lay the flags over the file, and check what can be checked before starting."""
    from controller.protocol.mqtt import check_credentials

    logs.configure(settings.log.level, settings.log.format)
    if settings.mqtt.embedded:
        raise InputError("mqtt.embedded is for the daemon; give an agent the broker's address")
    flag = args.state_dir and args.state_dir.absolute()
    unit = os.environ.get("STATE_DIRECTORY", "").partition(":")[0]
    if args.config:
        # So relative paths mean the same in the file's settings and in its commands.
        os.chdir(args.config.absolute().parent)
    if state_dir := flag or settings.state_dir or (Path(unit) if unit else state_dir):
        state_dir = state_dir.absolute()
        try:
            state_dir.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot keep state in {state_dir}: {error.strerror}") from None
    mqtt = settings.mqtt.model_copy(update=args.mqtt)
    check_credentials(mqtt)
    return settings.model_copy(update={"mqtt": mqtt, "state_dir": state_dir})


def _broker(text: str) -> dict[str, object]:
    if match := re.fullmatch(r"(?:\[([^]]+)\]|([^:]+))(?::(\d+))?", text):
        given = {"host": match[1] or match[2]} | ({"port": match[3]} if match[3] else {})
        try:
            return Mqtt.model_validate(given).model_dump(exclude_unset=True)
        except ValidationError:
            pass
    # The value is not quoted, because a URL can hold a password.
    raise argparse.ArgumentTypeError("expected HOST:PORT, as in broker.example.net:1883")
