"""Plans as tables for a terminal."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise

from rich import box
from rich.console import RenderableType
from rich.table import Table
from rich.text import Text

from controller.formats.validation import listed
from controller.planning.adaptive.schema import AdaptivePlan, AdaptiveProblem, Step
from controller.planning.plans import OfflinePlan
from controller.planning.provision.schema import ProvisionPlan, ProvisionProblem
from controller.planning.qos.schema import QosPlan, QosProblem

Cell = str | float | None

_NAMES = 8
_PATHS = 6
_OUTCOMES = {
    "optimal": "proven optimal",
    "finished": "finished",
    "time_limit": "stopped by the time limit",
    "interrupted": "its process ended early, perhaps for lack of memory",
    "fallback": "it found no plan of its own, so this is a simple stand-in",
}


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1e5 else f"{value:,.6g}"


def provision(problem: ProvisionProblem, plan: ProvisionPlan) -> Iterator[RenderableType]:
    sites: list[Sequence[Cell]] = []
    for name, loads in plan.loads().items():
        stored = sum(problem.objects[item].size for item in loads)
        busiest = sorted(loads, key=loads.__getitem__, reverse=True)
        capacity = problem.site(name).capacity
        sites.append((name, sum(loads.values()), capacity, stored, listed(busiest, _NAMES)))
    yield _table(("Site", "Load", "Capacity", "Stored", "Objects"), sites)
    customers: list[Sequence[Cell]] = []
    for name, routes in plan.routing.items():
        served: defaultdict[str, float] = defaultdict(float)
        for rates in routes.values():
            for site, rate in rates.items():
                served[site] += rate
        if total := sum(served.values()):
            distances = problem.customers[name].distances
            mean = sum(distances[site] * rate for site, rate in served.items()) / total
            ranked = sorted(served, key=served.__getitem__, reverse=True)
            shares = listed(f"{site} {served[site] / total:.0%}" for site in ranked)
            customers.append((name, total, mean, shares))
    yield _table(("Customer", "Demand", "Mean distance", "Served from"), customers)
    if unused := [name for name in problem.sites if name not in plan.replicas]:
        yield _text(f"Not leased: {listed(unused, 30)}")
    yield from _summary(plan)


def qos(problem: QosProblem, plan: QosPlan) -> Iterator[RenderableType]:
    served: dict[str, list[str]] = {name: [] for name in (problem.origin, *plan.replicas)}
    for name, copy in plan.served_by.items():
        served[copy].append(name)
    rows = (
        (
            f"{name} (origin)" if name == problem.origin else name,
            None if name == problem.origin else problem.node(name).storage_cost,
            max((plan.distances[node] for node in nodes), default=None),
            listed(nodes, _NAMES),
        )
        for name, nodes in served.items()
    )
    yield _table(("Copy at", "Storage cost", "Farthest", "Serves"), rows)
    yield from _summary(plan)


def adaptive(problem: AdaptiveProblem, plan: AdaptivePlan) -> Iterator[RenderableType]:
    stores: list[Sequence[Cell]] = []
    for site, titles in plan.replicas.items():
        for name, step in problem.renditions.items():
            if held := [title for title, renditions in titles.items() if name in renditions]:
                size = step.gigabytes_a_minute * sum(problem.objects[t].minutes for t in held)
                stores.append((site, name, size, listed(held, _NAMES)))
    yield _table(("Site", "Rendition", "GB", "Objects"), stores)
    rows: list[Sequence[Cell]] = []
    for client, classes in plan.paths.items():
        demand = problem.clients[client].demand
        for device, paths in classes.items():
            takers: defaultdict[str, list[str]] = defaultdict(list)
            for title, path in paths.items():
                takers[_arrows(path)].append(title)
            total = sum(demand[title] for title in paths)
            share = {way: sum(demand[t] for t in titles) / total for way, titles in takers.items()}
            ranked = sorted(share, key=share.__getitem__, reverse=True)
            for way in ranked[:_PATHS]:
                rows.append((client, device, f"{share[way]:.0%}", way, listed(takers[way], 3)))
            if rest := ranked[_PATHS:]:
                others = f"{len(rest)} more paths: see --json"
                rows.append((client, device, f"{sum(share[w] for w in rest):.0%}", others, ""))
    yield _table(("Client", "Device", "Share", "Path", "Objects"), rows)
    yield _text(f"Profit {number(plan.profit)}, upper bound {number(plan.upper_bound)}")
    yield from _summary(plan)


def _arrows(path: list[Step]) -> str:
    """As in `ams 1080p → fra → 720p`: each step names what it changes."""
    changes = (after[0] if before[1] == after[1] else after[1] for before, after in pairwise(path))
    return " → ".join((" ".join(path[0]), *changes))


def _summary(plan: OfflinePlan) -> Iterator[Text]:
    parts = " + ".join(f"{name} {number(cost)}" for name, cost in plan.costs.items())
    yield _text(f"Cost {number(plan.cost)} = {parts}")
    gap = "" if plan.gap is None else f", gap {plan.gap:.2%}"
    yield _text(f"Lower bound {number(plan.lower_bound)}{gap}")
    yield _text(f"Method {plan.method}: {_OUTCOMES[plan.outcome]}")


def _table(headings: Sequence[str], rows: Iterable[Sequence[Cell]]) -> Table:
    rows = list(rows)
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for at, heading in enumerate(headings):
        is_text = any(isinstance(row[at], str) for row in rows)
        table.add_column(heading, justify="left" if is_text else "right", overflow="fold")
    for row in rows:
        cells = ("–" if c is None else c if isinstance(c, str) else number(c) for c in row)
        table.add_row(*map(_text, cells))
    return table


def _text(text: str) -> Text:
    """Names are never read as markup, and cannot send codes to the terminal."""
    return Text("".join(c if c.isprintable() else ascii(c)[1:-1] for c in text))
