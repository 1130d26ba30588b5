"""The two files, as commented YAML.

No capacity is safe to guess. A low one sheds traffic to the origin, and a high one gathers it at
one cache. So the files pin the split that HAProxy has, until the operator has measured.
"""

import math
import re
import textwrap
from collections.abc import Mapping

import yaml

from controller.agents.access.first_config.survey import Survey

UNMEASURED_CAPACITY = 1_000_000
"""Above any real load, since a pin waits until its sites can carry it."""

_PLAIN = re.compile(r"(?!(?:y|n|yes|no|on|off|true|false|null)$)[a-z/][\w/.-]*", re.I | re.ASCII)
_UNSEEN = (
    "HAProxy's socket does not show `use-server`, `force-persist`, or other programs that set "
    "weights. Look for those yourself."
)


def controller_yaml(found: Survey, node: str) -> str:
    lines = [
        *_comment(
            "The controller's config, from `cdn-controller init`. As it stands, it keeps the "
            "shares that HAProxy has now. To let the controller choose them, follow the three "
            "numbered comments in order. docs/config.md lists every setting."
        ),
        "#",
        "# What may defeat steering:",
        *(line for text in (*found.warnings, _UNSEEN) for line in _comment(text, bullet=True)),
        "",
        "# A built-in broker, on loopback. For other machines, see docs/deploying.md.",
        "mqtt: {embedded: true, port: 1883}",
        "survive: 1",
        "",
        *_comment(
            "1. MEASURE the requests a second that one cache serves well, with a load test. If a "
            "cache serves several contents, divide it between them. This guess is far too high on "
            "purpose, so that no traffic is shed to the origin."
        ),
        "contents:",
        *(f"  {_text(c)}: {{replica_capacity: {UNMEASURED_CAPACITY}}}" for c in found.splits),
        "",
        *_comment(
            "Guessed: each server is a site with one cache. Raise the count where a server leads "
            "to several. To join servers into one site, map them in the agent's config."
        ),
        "sites:",
    ]
    for site, addresses in found.addresses.items():
        fixed = {content: "1" for content, split in found.splits.items() if site in split}
        lines += _comment(", ".join(sorted(addresses - {""})), indent=2)
        lines.append(f"  {_text(site)}: {{fixed: {_mapping(fixed)}}}")
    lines += [
        "",
        "access_nodes:",
        f"  {_text(node)}:",
        "    # 2. MEASURE the round trip to each site, in milliseconds. Guessed: all are as near.",
        f"    distances: {_mapping(dict.fromkeys(found.addresses, '1'))}",
        "    # 3. Then delete this pin. Without it, the guesses would put everything on one cache.",
        "    pinned_split:",
    ]
    for content, split in found.splits.items():
        shares = {site: f"{share:.6f}".rstrip("0") for site, share in split.items()}
        lines.append(f"      {_text(content)}: {_mapping(shares)}")
    return "\n".join([*lines, ""])


def agent_yaml(found: Survey, socket: str) -> str:
    lines = [
        "# The access agent's config, from `cdn-controller init`. docs/agents.md lists every key.",
        "",
        "mqtt: {host: 127.0.0.1, port: 1883}",
        "",
        "haproxy:",
        f"  socket: {_text(socket)}",
    ]
    if found.backends:
        lines += ["  # The content of each backend whose own name cannot be one.", "  backends:"]
        lines += [f"    {_text(name)}: {_text(to)}" for name, to in found.backends.items()]
    if found.servers:
        lines += _comment(
            "The site of each server that is not named after it. Guessed: a backup is the origin, "
            "unless it has the address of a cache.",
            indent=2,
        )
        lines += [
            "  servers:",
            *(f"    {_text(n)}: {_text(to)}" for n, to in found.servers.items()),
        ]
    if found.unmanaged:
        lines += ["  # These backends are neither counted nor steered.", "  unmanaged:"]
        for name, why in found.unmanaged.items():
            lines += [*_comment(f"Because {why}.", indent=4), f"    - {_text(name)}"]
    return "\n".join([*lines, ""])


def _text(value: str) -> str:
    """Quoted where YAML would read something else, as it would `no`, `010` or `1:30`."""
    if _PLAIN.fullmatch(value):
        return value
    return yaml.safe_dump(value, default_style='"', allow_unicode=True, width=math.inf).strip()


def _mapping(values: Mapping[str, str]) -> str:
    return "{" + ", ".join(f"{_text(key)}: {value}" for key, value in values.items()) + "}"


def _comment(text: str, indent: int = 0, *, bullet: bool = False) -> list[str]:
    start = " " * indent + "# "
    return textwrap.wrap(
        "".join(character if character.isprintable() else " " for character in text),
        width=100,
        initial_indent=start + "- " * bullet,
        subsequent_indent=start + "  " * bullet,
        break_long_words=False,
        break_on_hyphens=False,
    )
