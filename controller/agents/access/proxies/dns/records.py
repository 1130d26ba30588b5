"""The Lua records behind a steered name. There is no I/O here.

    NAME              asks the record below it for the answer, and is the same for every node
    _nodes.NAME       finds the client's node by its network; changes when a node's networks do
    NODE._nodes.NAME  holds that node's weights, and is written by its agent alone

PowerDNS can only replace a whole record set, so weights that shared one would overwrite each other.
Only IP addresses, numbers and checked domain names are put into Lua.
"""

import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from ipaddress import ip_network
from itertools import groupby

from controller.agents.access.dns_settings import Subnet
from controller.agents.access.failover import Route, Shares
from controller.agents.access.weights import apportion, normalised
from controller.agents.proxy_file import version_of

_PARTS = 1000
"""The sum of the weights. PowerDNS takes a client's hash modulo it, so another sum would move
most clients to other caches."""

Claims = dict[Subnet, str]
"""The label of the node that each network belongs to."""

# With backupSelector, `ifportup` gives all addresses when it finds none up, as before its first
# check. The weights then hold as they are.
_ANSWER = """
local function reachable()
  local up = {}
  for _, ip in ipairs(ifportup(port, checked, {selector='all', backupSelector='all'})) do
    up[ip] = true
  end
  return up
end
local function answer(kind)
  local up, all, left, usable = reachable(), {}, {}, {}
  for i, site in ipairs(sites) do
    usable[i], all[i] = {}, {site.weight, tostring(i)}
    for _, ip in ipairs(site[kind]) do if up[ip] then table.insert(usable[i], ip) end end
    if site.weight > 0 and #usable[i] > 0 then table.insert(left, all[i]) end
  end
  local chosen = tonumber(pickwhashed(all))
  if #usable[chosen] > 0 then return usable[chosen] end
  if #left > 0 then return usable[tonumber(pickwhashed(left))] end
  for _, i in ipairs(standby) do if #usable[i] > 0 then return usable[i] end end
  return sites[chosen][kind]
end
local function state()
  local up, words = reachable(), {version}
  for _, ip in ipairs(checked) do if not up[ip] then table.insert(words, ip) end end
  return table.concat(words, ' ')
end
cdn_node = {answer=answer, state=state}
"""


def label_of(node: str) -> str:
    """A node's name as one DNS label. Two names never get the same."""
    if re.fullmatch(r"[a-z0-9-]{1,63}", node):
        return node
    return f"{re.sub('[^a-z0-9]', '-', node.lower())[:40]}_{version_of(node)}"


def entry_records(relative: str) -> list[str]:
    """`relative` is the name without its zone. TXT tells the node, the version of its record, and
    the addresses that PowerDNS finds down."""
    calls = {"A": "answer('A')", "AAAA": "answer('AAAA')", "TXT": "state()"}
    return [
        _record(kind, f";cdn_node = nil include('_nodes.{relative}') return cdn_node.{call}")
        for kind, call in calls.items()
    ]


def nodes_record(relative: str, claims: Claims) -> str:
    """The longest prefix wins. A client that has no node, or whose node's record was deleted, is
    answered by the node with the widest network, so that nobody goes without an answer."""
    ordered = sorted(claims, key=lambda net: (-net.prefixlen, claims[net], str(net)))
    lines = [f"local function use(node) include(node .. '._nodes.{relative}') end"]
    for label, networks in groupby(ordered, claims.__getitem__):
        lines.append(f"if not cdn_node and netmask({_strings(networks)}) then use('{label}') end")
    for label in dict.fromkeys(claims[net] for net in reversed(ordered)):
        lines.append(f"if not cdn_node then use('{label}') end")
    return _record("LUA", " ".join(lines))


def claims_in(record: str) -> Claims:
    """Raises `ValueError` on a network that is not one."""
    rules = re.findall(r"netmask\(\{([^}]*)\}\) then use\('([a-z0-9_-]+)'\)", _code(record))
    return {ip_network(net): label for nets, label in rules for net in _quoted(nets)}


def node_record(
    label: str,
    sites: Mapping[str, Sequence[str]],
    withheld: set[str],
    route: Route,
    port: int,
) -> tuple[str, str]:
    """The record and its version. `withheld` addresses are not given out while their site has
    another of that family."""
    weights = apportion(route.shares, _PARTS)
    # Sites keep their places, at a weight of 0 if need be, so that a change moves few clients.
    names = sorted(sites)
    rows = []
    for site in names:
        ipv4, ipv6 = ([ip for ip in sites[site] if (":" in ip) == six] for six in (False, True))
        a, aaaa = (
            _strings([ip for ip in ips if ip not in withheld] or ips) for ips in (ipv4, ipv6)
        )
        rows.append(f"{{weight={weights.get(site, 0)}, A={a}, AAAA={aaaa}}}")
    standby = dict.fromkeys(names.index(site) + 1 for site in (*route.standby, *names))
    data = (
        f"local sites = {{{', '.join(rows)}}} "
        f"local standby = {{{', '.join(map(str, standby))}}} "
        f"local port, checked = {port}, {_strings(ip for site in names for ip in sites[site])}"
    )
    version = f"{label}/{version_of(data + _ANSWER)}"
    return _record("LUA", f"local version = '{version}' {data} {_ANSWER}"), version


def shares_in(record: str, sites: Mapping[str, Sequence[str]]) -> Shares:
    rows = re.findall(r"\{weight=(\d{1,9}), (.*?)\}\}", _code(record))
    return normalised(
        {
            site: float(weight)
            for weight, row in rows
            for site, ips in sites.items()
            if set(ips) & set(_quoted(row))
        }
    )


def client_of(label: str, claims: Claims) -> Subnet | None:
    """An address that the node answers for. None if narrower networks have taken them all."""
    for own in (net for net in claims if claims[net] == label):
        holes = [
            net
            for net in claims
            if claims[net] != label and net.prefixlen > own.prefixlen and net.overlaps(own)
        ]
        for number in sorted([int(own[0]), *(int(hole[-1]) + 1 for hole in holes)]):
            if number <= int(own[-1]):
                client = type(own)(number)
                if not any(client.overlaps(hole) for hole in holes):
                    return client
    return None


def _record(kind: str, code: str) -> str:
    """A zone transfer cuts a longer string at 255 bytes, wherever that falls."""
    parts = textwrap.wrap(" ".join(code.split()), 250, break_on_hyphens=False)
    return f"{kind} " + " ".join(f'"{part} "' for part in parts)


def _code(record: str) -> str:
    return record.replace('" "', "")


def _strings(values: Iterable[object]) -> str:
    return "{" + ", ".join(f"'{value}'" for value in values) + "}"


def _quoted(text: str) -> list[str]:
    return re.findall(r"'([^']*)'", text)
