"""The nodes and links of a GraphML or GML file, as written.

Published maps repeat labels, hold parallel links without declaring them and use accents in GML.
General graph libraries refuse such files, and do not say on which line.
"""

import html
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from xml.parsers import expat

from controller.errors import InputError
from controller.formats.text import MIB, read_text
from controller.formats.validation import shown

MAX_BYTES = 64 * MIB

_GML_TOKEN = re.compile(r'#.*|"[^"]*"|[\[\]"]|[^\s\[\]"]+')
_GML_KEY = re.compile(r"[^\W\d][\w.-]*")


@dataclass
class Element:
    """A node, which has an `id`, or a link, which has a `source` and a `target`."""

    line: int
    attributes: dict[str, str] = field(default_factory=dict)
    """By name, in lower case."""


@dataclass
class GraphFile:
    nodes: list[Element] = field(default_factory=list)
    links: list[Element] = field(default_factory=list)
    directed: bool = False


def read_graph(path: Path) -> GraphFile:
    text = read_text(path, max_bytes=MAX_BYTES)
    graph = _GraphMl(path).read(text) if text.lstrip().startswith("<") else _read_gml(text, path)
    if not graph.nodes:
        raise InputError(f"{path}: no nodes found; expected a graph in GraphML or GML")
    return graph


def _read_gml(text: str, path: Path) -> GraphFile:
    graph = GraphFile()
    blocks: list[tuple[str, Element]] = []
    tokens = _gml_tokens(text)
    for line, key in tokens:
        if key == "]" and blocks:
            blocks.pop()
            continue
        if not _GML_KEY.fullmatch(key):
            raise InputError(f"{path}:{line}: not GraphML or GML: {shown(key)} is not a key")
        _, value = next(tokens, (line, "]"))
        if value in ("]", '"'):
            raise InputError(f"{path}:{line}: {shown(key)} has no value, or a quote is left open")
        key = key.lower()
        in_graph = len(blocks) == 1 and blocks[0][0] == "graph"
        if value == "[":
            element = Element(line)
            blocks.append((key, element))
            if in_graph and key in ("node", "edge"):
                (graph.nodes if key == "node" else graph.links).append(element)
        elif in_graph and key == "directed":
            graph.directed = value == "1"
        elif blocks:
            blocks[-1][1].attributes[key] = html.unescape(value.strip('"')).strip()
    if blocks:
        raise InputError(f"{path}:{blocks[-1][1].line}: this [ is never closed")
    return graph


def _gml_tokens(text: str) -> Iterator[tuple[int, str]]:
    line, counted = 1, 0
    for token in _GML_TOKEN.finditer(text):
        line += text.count("\n", counted, token.start())
        counted = token.start()
        if not token[0].startswith("#"):
            yield line, token[0]


class _GraphMl:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._graph = GraphFile()
        self._key_names: dict[str, str] = {}
        self._key: dict[str, str] = {}
        self._defaults: dict[tuple[str, str], str] = {}
        self._open: list[Element] = []
        self._data_name = ""
        self._text: list[str] = []
        self._skipped_lines = 0
        self._parser = expat.ParserCreate(namespace_separator=" ")
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end
        self._parser.CharacterDataHandler = self._text.append
        self._parser.EntityDeclHandler = self._refuse_entity

    def read(self, text: str) -> GraphFile:
        # XML allows nothing before its declaration, but a pasted file often has a blank line.
        body = text.lstrip()
        self._skipped_lines = text.count("\n", 0, len(text) - len(body))
        try:
            self._parser.Parse(body, True)
        except expat.ExpatError as error:
            raise self._error(f"not valid XML: {expat.ErrorString(error.code)}") from None
        return self._graph

    def _start(self, qualified: str, attributes: dict[str, str]) -> None:
        tag = qualified.rpartition(" ")[2]
        self._text.clear()
        if tag == "key":
            self._key = attributes
            self._key_names[attributes.get("id", "")] = _key_name(attributes)
        elif tag == "graph":
            self._graph.directed |= attributes.get("edgedefault") == "directed"
        elif tag in ("node", "edge"):
            self._open.append(Element(self._line(), dict(attributes)))
            (self._graph.nodes if tag == "node" else self._graph.links).append(self._open[-1])
        elif tag == "data":
            key = attributes.get("key", "")
            self._data_name = self._key_names.get(key, key.lower())
        elif tag == "hyperedge":
            raise self._error("a hyperedge has no length; draw it as a node with links")

    def _end(self, qualified: str) -> None:
        tag = qualified.rpartition(" ")[2]
        text = "".join(self._text).strip()
        self._text.clear()
        if tag == "default":
            self._defaults[self._key.get("for", "all"), _key_name(self._key)] = text
        elif tag in ("node", "edge"):
            element = self._open.pop()
            for (scope, name), value in self._defaults.items():
                if scope in (tag, "all"):
                    element.attributes.setdefault(name, value)
        elif tag in ("data", "NodeLabel") and self._open and text:  # yEd writes NodeLabel.
            name = self._data_name if tag == "data" else "label"
            self._open[-1].attributes.setdefault(name, text)

    def _refuse_entity(self, *_: object) -> None:
        raise self._error("XML entities are not read, since they can expand without limit")

    def _line(self) -> int:
        return self._parser.CurrentLineNumber + self._skipped_lines

    def _error(self, message: str) -> InputError:
        return InputError(f"{self._path}:{self._line()}: {message}")


def _key_name(key: dict[str, str]) -> str:
    return key.get("attr.name", key.get("id", "")).lower()
