"""Reads the blocks of a file that nginx includes in `http`, whoever wrote it."""

import re
from dataclasses import dataclass

_TOKEN = re.compile(
    r"""\#[^\n]*                               # A comment starts only where a word could.
    | (?P<mark>[{};])
    | (?P<quote>["'])(?P<quoted>(?:\\.|(?!(?P=quote))[^\\])*)(?P=quote)
    | (?P<word>(?:\$\{|[^\s{;])+)""",
    re.VERBOSE | re.DOTALL,
)

Words = tuple[str, ...]


@dataclass(frozen=True)
class Block:
    head: Words
    """As in `("upstream", "cdn_video")`."""
    directives: tuple[Words, ...]
    text: str


class NginxText:
    """nginx ignores case in the names of upstreams and variables, so they are kept in lower."""

    def __init__(self, text: str = "") -> None:
        self.text = text
        self.upstreams: dict[str, Block] = {}
        self.variables: dict[str, Block] = {}
        """The `split_clients`, `map` or `geo` that sets each, by its name with no `$`."""
        for block in _blocks(text):
            name = block.head[-1].lower()
            if block.head[0] == "upstream":
                self.upstreams[name] = block
            elif name.startswith("$"):
                self.variables[name[1:]] = block


def servers(upstream: Block) -> dict[str, float]:
    """The weight of each address that takes traffic."""
    found: dict[str, float] = {}
    for words in upstream.directives:
        if words[0] == "server" and words[1:] and not {"backup", "down"} & set(words[2:]):
            given = [m[1] for word in words[2:] if (m := re.fullmatch(r"weight=([0-9]+)", word))]
            found[words[1]] = found.get(words[1], 0) + (float(given[-1]) if given else 1)
    return found


def values(variable: Block) -> dict[str, float]:
    """The percentage of requests for which a `split_clients`, or a constant map, has each value."""
    found: dict[str, float] = {}
    rest = None
    for key, *_, value in (words for words in variable.directives if words[1:]):
        if key in ("*", "default"):
            rest = value
        elif re.fullmatch(r"([0-9]+\.?[0-9]*|\.[0-9]+)%", key):
            found[value] = found.get(value, 0) + float(key[:-1])
    if rest:
        found[rest] = found.get(rest, 0) + max(100 - sum(found.values()), 0)
    return found


def _blocks(text: str) -> list[Block]:
    """Those at the top level. One that never closes is left out."""
    blocks: list[Block] = []
    words: list[str] = []
    directives: list[Words] = []
    head: Words = ()
    depth = start = 0
    for token in _TOKEN.finditer(text):
        if mark := token["mark"]:
            if mark == "{" and not depth:
                head, directives = tuple(words), []
            elif mark == ";" and depth == 1 and words:
                directives.append(tuple(words))
            elif mark == "}" and depth == 1 and head:
                blocks.append(Block(head, tuple(directives), text[start : token.end()] + "\n"))
            depth, words = max(depth + (mark == "{") - (mark == "}"), 0), []
        elif token["word"] or token["quote"]:
            if not (depth or words):
                start = token.start()
            words.append(token["word"] or token["quoted"])
    return blocks
