"""The latest status of every agent, and what they add up to."""

import math
from dataclasses import dataclass, replace

import numpy as np

from controller.base.arrays import Bools
from controller.config import Config, Network
from controller.control.rollout import NEVER, Observed, ProxyChecks
from controller.protocol.codec import counts_of
from controller.protocol.messages import AccessStatus, Refused, SitesByContent, SiteStatus

_PROBLEMS, _PROBLEM_LENGTH = 5, 300
_SILENT_SAMPLES = 6


@dataclass(frozen=True)
class _Proxy:
    epoch: int = NEVER
    offline_since: float | None = None
    up: SitesByContent | None = None
    down: SitesByContent | None = None
    problems: tuple[str, ...] = ()
    joined: float = 0.0
    overtaken_at: float | None = None
    """Since then it has sent nothing, while another agent of its node counts and is ahead of it."""


class Statuses:
    """A shadow hears the agents of another controller, and takes from them only what would be
    the same under its own commands: the health of the fixed sites.
    """

    def __init__(self, config: Config, network: Network, *, shadow: bool) -> None:
        self._shadow = shadow
        self._sites: dict[str, SiteStatus] = {}
        self._nodes: dict[str, dict[str, _Proxy]] = {}
        self.configure(config, network)

    def configure(self, config: Config, network: Network) -> None:
        self._names, self._links, self._fixed = network.names, network.links, network.is_fixed
        self._forget_after, self._most = config.demand.forget_after, config.limits.reporters
        self._patience = _SILENT_SAMPLES * config.sample_period
        self._checks: ProxyChecks | None = None
        self._rechecked = set(self._nodes)

    def reconnected(self, now: float) -> None:
        """A broker that has lost its store sends no last will for those who died meanwhile."""
        self._sites.clear()
        for reporters in self._nodes.values():
            for name, proxy in reporters.items():
                reporters[name] = _Proxy(
                    proxy.epoch, proxy.offline_since or now, joined=proxy.joined
                )
        self._rechecked |= self._nodes.keys()

    def note_site(self, site: str, status: SiteStatus) -> bool:
        """True if it is news."""
        if site not in self._names.site_index:
            ready = {c: n for c, n in status.ready.items() if c in self._names.content_index}
            status = status.model_copy(update={"ready": ready, "draining": None})
        before, self._sites[site] = self._sites.get(site), status
        return status != before

    def note_node(self, node: str, reporter: str, status: AccessStatus | None, now: float) -> bool:
        """True if it is news. With no `status`, the reporter's topic has been cleared."""
        reporters = self._nodes.setdefault(node, {})
        before = reporters.get(reporter, _Proxy(joined=now))
        if status is None:
            self._rechecked.add(node)
            return reporters.pop(reporter, None) is not None
        if reporter not in reporters and len(reporters) >= self._most:
            offline = [name for name, proxy in reporters.items() if proxy.offline_since]
            if not offline:
                raise Refused("too_many_reporters", "more than limits.reporters for one node")
            del reporters[offline[0]]
        proxy = _Proxy(before.epoch if status.epoch is None else status.epoch, joined=before.joined)
        if status.online:
            problems = tuple(map(_printable, (status.problems or [])[:_PROBLEMS]))
            proxy = replace(proxy, up=status.up, down=status.down, problems=problems)
            if before.overtaken_at and proxy == _as_reported(before):
                return False
        else:
            proxy = replace(proxy, offline_since=before.offline_since or now)
        if (proxy.up, proxy.down) != (before.up, before.down) or before.offline_since:
            self._rechecked.add(node)
        reporters[reporter] = proxy
        return proxy != before

    def has_moved_on(self, node: str, reporter: str, epoch: int, confirmed: int) -> bool:
        """Whether an agent that is not known to be connected has been beyond `epoch`.

        `confirmed` is its node's epoch, which outlasts a restart.
        """
        known = self._nodes.get(node, {}).get(reporter)
        if known and known.offline_since is None:
            return False
        return epoch < max(known.epoch if known else NEVER, confirmed)

    def note_counters(self, node: str, reporter: str, now: float) -> None:
        """A status outlives its agent if the last will is lost, as in a crash of the broker.

        So an agent that neither counts nor takes splits, beside one that does both, counts as gone.
        """
        reporters = self._nodes.get(node, {})
        if (sender := reporters.get(reporter)) is None:
            return
        for name, proxy in reporters.items():
            if name == reporter and proxy.overtaken_at:
                reporters[name] = _as_reported(proxy)
            elif proxy.epoch < sender.epoch and proxy.offline_since is None:
                since = proxy.overtaken_at or now
                gone = now if now - since > self._patience else None
                reporters[name] = replace(proxy, overtaken_at=since, offline_since=gone)
            if reporters[name].offline_since != proxy.offline_since:
                self._rechecked.add(node)

    def lost(self, node: str, now: float) -> list[str]:
        """The node's reporters that are gone, and whose proxies are still waited for."""
        gone = ((name, p.offline_since) for name, p in self._nodes.get(node, {}).items())
        return [name for name, since in gone if since and now - since <= self._forget_after]

    def give_up(self, now: float) -> list[tuple[str, str]]:
        """Each node and reporter that is no longer waited for, beside a live one. Only once."""
        given_up = []
        for node, reporters in self._nodes.items():
            for name, proxy in reporters.items():
                absence = now - (proxy.offline_since or now)
                if self._forget_after < absence < math.inf and self._online(node):
                    reporters[name] = replace(proxy, offline_since=-math.inf)
                    given_up.append((node, name))
        return given_up

    def problems(self) -> dict[str, list[str]]:
        """By node, what its agents say keeps their proxies from following a split."""
        found = {
            node: sorted({text for proxy in self._online(node) for text in proxy.problems})
            for node in self._nodes
            if node in self._names.node_index
        }
        return {node: texts[:_PROBLEMS] for node, texts in found.items() if texts}

    def observed(self, now: float) -> Observed:
        names, observed = self._names, Observed.unheard(self._names)
        observed.checks = self._current_checks()
        if self._shadow:
            return observed
        for j, site in enumerate(names.sites):
            if (status := self._sites.get(site)) and not self._fixed[j]:
                observed.heard[j], observed.online[j] = True, status.online
                observed.site_epoch[j] = NEVER if status.epoch is None else status.epoch
                observed.ready[j] = counts_of(status.ready, names)
                observed.draining[j] = counts_of(status.draining or {}, names)
        for i, node in enumerate(names.nodes):
            if proxies := self._nodes.get(node, {}).values():
                # A proxy outlives its agent, so an offline one counts until it is long gone.
                recent = [
                    p for p in proxies if now - (p.offline_since or now) <= self._forget_after
                ]
                live = [p for p in recent if p.offline_since is None and p.epoch != NEVER]
                observed.node_epoch[i] = min(p.epoch for p in recent or proxies)
                observed.live_epoch[i] = min(p.epoch for p in live or recent or proxies)
                observed.node_online[i] = any(p.offline_since is None for p in recent)
                observed.node_gone[i] = not observed.node_online[i] or self._lacks_one(recent, now)
        return observed

    def _lacks_one(self, proxies: list[_Proxy], now: float) -> bool:
        """Not for long, as its proxy may have gone too, and the others must be steered again."""
        lost = max((p.offline_since for p in proxies if p.offline_since), default=None)
        if lost is None or now - lost > 2 * self._patience:
            return False
        return all(p.offline_since or p.joined < lost - self._patience for p in proxies)

    def _online(self, node: str) -> list[_Proxy]:
        return [proxy for proxy in self._nodes[node].values() if proxy.offline_since is None]

    def _current_checks(self) -> ProxyChecks | None:
        old, links, changed = self._checks, self._links, []
        for node in self._rechecked & self._names.node_index.keys():
            rows, proxies = links.rows(self._names.node_index[node]), self._online(node)
            lists = [p.up for p in proxies], [p.down for p in proxies]
            up, down = (self._cells(listed)[links.site[rows]] for listed in lists)
            before = (old.up[rows], old.down[rows]) if old else (False, False)
            if (up != before[0]).any() or (down != before[1]).any():
                changed.append((rows, (up, down)))
        self._rechecked.clear()
        if changed:
            shape = 2, len(links), len(self._names.contents)
            both = np.array([old.up, old.down]) if old else np.zeros(shape, bool)
            for rows, checks in changed:
                both[:, rows] = checks
            self._checks = ProxyChecks(links, *both)
        return self._checks

    def _cells(self, lists: list[SitesByContent | None]) -> Bools:
        sites, contents = self._names.site_index, self._names.content_index
        cells = np.zeros((len(sites), len(contents)), dtype=bool)
        for listed in filter(None, lists):
            for content in listed.keys() & contents.keys():
                cells[[sites[s] for s in listed[content] if s in sites], contents[content]] = True
        return cells & self._fixed[:, None] if self._shadow else cells


def _as_reported(proxy: _Proxy) -> _Proxy:
    return replace(proxy, overtaken_at=None, offline_since=None)


def _printable(text: str) -> str:
    return "".join(char if char.isprintable() else " " for char in text[:_PROBLEM_LENGTH])
