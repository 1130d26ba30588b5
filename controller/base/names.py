"""Names of access nodes, sites and contents, and their place in arrays."""

import re
import unicodedata
from dataclasses import dataclass
from functools import cached_property

ORIGIN = "origin"
"""In a split, the traffic that no site takes."""

# Names end up in topics, metric labels, proxy commands and file names. Refusing everything that
# means something in one of those places is safer than escaping it in each.
_NAME = re.compile(r"\w[\w.:@-]{0,127}")


def is_name(name: str) -> bool:
    # Scripts such as Devanagari write vowels as marks, which \w leaves out.
    letters = name[:1] + "".join("a" if unicodedata.category(c)[0] == "M" else c for c in name[1:])
    return bool(_NAME.fullmatch(letters))


def check_name(name: str) -> str:
    if not is_name(name):
        raise ValueError(
            f"{name!r} is not a valid name: use up to 128 letters, digits and . _ - : @, "
            "starting with a letter, a digit or _"
        )
    return name


@dataclass(frozen=True)
class Names:
    """The order of the node, site and content axes."""

    nodes: tuple[str, ...]
    sites: tuple[str, ...]
    contents: tuple[str, ...]

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.nodes), len(self.sites), len(self.contents)

    @cached_property
    def node_index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.nodes)}

    @cached_property
    def site_index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.sites)}

    @cached_property
    def content_index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.contents)}
