"""`status`: what a running daemon is doing, and why."""

import argparse
import json
from dataclasses import replace
from datetime import UTC, datetime
from http.client import HTTPException
from pathlib import Path
from typing import Any
from urllib.error import HTTPError
from urllib.parse import urlencode, urlsplit
from urllib.request import ProxyHandler, build_opener

from rich.console import Console
from rich.table import Column, Table

from controller.base.printable import printable
from controller.config.schema import Http, Section
from controller.errors import InputError, OperationError
from controller.formats.documents import Document

Json = dict[str, Any]

_TIMEOUT = 10
_LISTED_NODES, _LISTED_CONTENTS, _LISTED_DECISIONS = 20, 4, 10
_STYLES = {"error": "bold red", "warning": "yellow", "info": "cyan"}


class _Listening(Section):
    http: Http = Http()


def add_arguments(parser: argparse.ArgumentParser) -> None:
    where = parser.add_mutually_exclusive_group()
    where.add_argument(
        "--url", default=Http().listen, help="of the daemon's status page (default: %(default)s)"
    )
    where.add_argument("--config", type=Path, metavar="FILE", help="ask at its http.listen")
    parser.add_argument("--content", metavar="NAME", help="show this content alone")
    parser.add_argument("--json", action="store_true", help="print everything, as JSON")


def main(args: argparse.Namespace) -> int:
    status = _fetch(_base_url(_listen(args.config) if args.config else args.url), args.content)
    if args.json:
        print(json.dumps(status, indent=2))
    else:
        _show(status)
    return 0


def _listen(path: Path) -> str:
    # A slip elsewhere in the file must not hide the status, which reports the failed reload.
    document = Document.read(path)
    if isinstance(document.data, dict):
        document = replace(document, data={k: v for k, v in document.data.items() if k == "http"})
    host, port = document.validate(_Listening).http.address
    if not port:
        raise InputError(f"{path}: http.listen takes any free port, so give --url from the log")
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def _base_url(text: str) -> str:
    try:
        url = urlsplit(text if "://" in text else f"http://{text}")
        if url.scheme in ("http", "https") and url.hostname and url.port != 0 and not url.username:
            return f"{url.scheme}://{url.netloc}{url.path.removesuffix('status.json').rstrip('/')}/"
    except ValueError:
        pass
    raise InputError("--url: expected HOST:PORT or an http(s) URL with no user name in it")


def _fetch(url: str, content: str | None) -> Json:
    query = f"?{urlencode({'content': content})}" if content else ""
    # A proxy in the environment is meant for the outside world, not for a daemon next door.
    opener = build_opener(ProxyHandler({}))
    try:
        with opener.open(f"{url}status.json{query}", timeout=_TIMEOUT) as response:
            status = json.load(response)
    except HTTPError as error:
        text = error.read(500).decode(errors="replace").strip()
        if text.startswith("no content"):
            raise InputError(text) from None
        raise OperationError(f"{url} answered {error.code} {error.reason}") from None
    except OSError as error:
        cause = getattr(error, "reason", error)
        raise OperationError(
            f"no answer from {url}: {getattr(cause, 'strerror', None) or cause}. "
            "Is the daemon running? --url or --config names another address"
        ) from None
    except (ValueError, HTTPException):
        status = None
    if not isinstance(status, dict) or not status.keys() >= {"role", "notices", "sites", "nodes"}:
        raise OperationError(f"what answers at {url} is not a cdn-controller")
    return status


def _show(status: Json) -> None:
    console = Console(markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = 1000
    total = status["total"]
    paused = ", paused" if status["paused"] else ""
    console.print(f"{status['role']}{paused}, epoch {status['epoch']}", style="bold")
    for notice in status["notices"]:
        console.print(f"{notice['level']}: {notice['text']}", style=_STYLES.get(notice["level"]))
    console.print(
        f"demand {_rate(total['demand'])}, forecast {_rate(total['forecast'])}, "
        f"capacity {_rate(total['capacity'])}, to origin {_rate(total['overflow'])}\n"
        f"overload {_percent(total['overload_ratio'])} (epsilon {_percent(status['epsilon'])}), "
        f"forecast error {_percent(total['forecast_error'])} "
        f"(last value {_percent(total['last_value_error'])})"
    )
    if (loss := status.get("site_loss")) and loss["site"]:
        console.print(f"losing {loss['site']} would strand {_percent(loss['share'])} of demand")
    if hint := status.get("first_counters"):
        console.print("No counters have come yet. Start an agent beside each proxy:")
        console.print(f"  {hint['agent']}", soft_wrap=True)
    tables = [_overrides(status["overrides"])] if status.get("overrides") else []
    tables += _sites(status["sites"]), _nodes(status["nodes"]), _decisions(status["decisions"])
    for table in tables:
        console.print()
        for line in console.render_lines(table, pad=False):
            console.print("".join(part.text for part in line).rstrip(), soft_wrap=True)


def _overrides(overrides: list[Json]) -> Table:
    table = _table("OVERRIDE", "BY", "SINCE (UTC)", "UNTIL", "REASON")
    for override in overrides:
        problem = f" (not applied: {override['problem']})" if override["problem"] else ""
        since, until = (
            f"{datetime.fromtimestamp(override[key], UTC):%F %T}" if override[key] else None
            for key in ("time", "until")
        )
        cells = override["text"] + problem, override["user"], since, until, override["reason"]
        table.add_row(*(printable(cell or "-") for cell in cells))
    return table


def _sites(sites: list[Json]) -> Table:
    table = _table("SITE", "STATE", "LOAD", "BUSY", "SLOTS", "REPLICAS")
    for site in sites:
        cells = sorted(site["replicas"].items(), key=lambda item: -item[1]["desired"])
        held = [f"{content} {_replicas(cell)}" for content, cell in cells]
        if len(held) > _LISTED_CONTENTS:
            held[_LISTED_CONTENTS:] = [f"{len(held) - _LISTED_CONTENTS} more"]
        table.add_row(
            site["name"],
            _state(site),
            _rate(site["load"]),
            _percent(site["load"] / site["capacity"] if site["capacity"] else None),
            f"{site['slots_used']}/{site['max_replicas']}",
            ", ".join(held) or "-",
        )
    return table


def _nodes(nodes: list[Json]) -> Table:
    table = _table("ACCESS NODE", "DEMAND", "SENT TO")
    nodes = sorted(nodes, key=lambda node: (not node["silent"], -(node["demand"] or 0)))
    for node in nodes[:_LISTED_NODES]:
        table.add_row(
            node["name"],
            _rate(node["demand"]) + (" (silent)" if node["silent"] else ""),
            _sent_to(node),
        )
    if len(nodes) > _LISTED_NODES:
        table.add_row(f"{len(nodes) - _LISTED_NODES} more", "", "see --json")
    return table


def _decisions(decisions: list[Json]) -> Table:
    """Oldest first, as in a log. Splits only fill the room that the rest leaves."""
    table = _table("UTC", "DECISION")
    chosen = sorted(decisions, key=lambda d: d["kind"] == "split")[:_LISTED_DECISIONS]
    for decision in reversed([d for d in decisions if d in chosen]):
        table.add_row(f"{datetime.fromtimestamp(decision['time'], UTC):%T}", decision["text"])
    return table


def _table(*titles: str) -> Table:
    return Table(*(Column(title, overflow="fold") for title in titles), box=None, pad_edge=False)


def _state(site: Json) -> str:
    if "state" not in site:  # A daemon of the first release.
        return "offline" if not site["online"] else "drained" if site["drained"] else "online"
    return f"{site['state']}{'' if site['online'] else ', no agent'}"


def _sent_to(node: Json) -> str:
    def listed(split: dict[str, float]) -> str:
        shares = sorted(split.items(), key=lambda item: -item[1])
        return ", ".join(f"{site} {_percent(share)}" for site, share in shares)

    if node.get("evidence") == "none":
        return "no split yet"
    if node.get("causes"):
        causes = ", ".join(node["causes"]).replace("_", " ")
        return f"{listed(node['split'])} ({causes}; wanted: {listed(node['wanted'])})"
    return listed(node["split"]) + " (not confirmed)" * (node.get("evidence") == "sent")


def _replicas(cell: Json) -> str:
    change = f" → {cell['desired']}" if cell["desired"] != cell["ready"] else ""
    return f"{cell['ready']}{change}{' (stalled)' if cell['stalled'] else ''}"


def _rate(value: float | None) -> str:
    return "-" if value is None else f"{value:,.0f}/s" if value >= 100 else f"{value:.3g}/s"


def _percent(value: float | None) -> str:
    return "-" if value is None else f"{value:.0%}" if value >= 0.1 else f"{100 * value:.2g}%"
