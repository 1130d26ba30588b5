"""The access node and content that a series of Prometheus or Grafana stands for."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from controller.base.arrays import Ints
from controller.base.names import Names
from controller.errors import InputError
from controller.formats.tables import Spellings
from controller.formats.validation import shown, unknown

_LABEL = re.compile(r'(\w+)\s*=\s*"?([^",}]*)')
_BETWEEN_WORDS = re.compile(r"\s+[-–:]\s+|:\s+|[\s/,;|()]+")
_ONLY_CONTENT = "content"
"""The name of the content, when neither the file nor a config has one."""


def name_series(
    series: Sequence[tuple[str, str | Mapping[str, str]]], known: Names | None
) -> tuple[Names, Ints]:
    """Each of `series` is a place in a file, and a legend or a set of labels.

    The result numbers each as node × contents + content, among `known` if that is given.
    """
    pairs, first = [], dict[tuple[str, str], str]()
    spellings = Spellings(known.nodes + known.contents if known else ())

    def spelt(word: str) -> str:
        return spellings.find(word) or word.strip()

    for place, name in series:
        text = name.strip() if isinstance(name, str) else _as_legend(name)
        labels = {key.lower(): spelt(value) for key, value in _LABEL.findall(text)}
        try:
            pair = (
                _by_labels(labels, known)
                if labels
                else _by_legend(list(map(spelt, _words(text))), known)
            )
        except ValueError as error:
            raise InputError(f"{place}: the series {shown(text)}: {error}") from None
        if first.setdefault(pair, text) != text:
            raise InputError(
                f"{place}: {shown(first[pair])} and {shown(text)} are both {pair[1]} at {pair[0]}; "
                "add them up in the query, with sum by (…)"
            )
        pairs.append(pair)
    nodes, contents = (tuple(dict.fromkeys(axis)) for axis in zip(*pairs, strict=True))
    names = known or Names(nodes, (), contents)
    numbers = [names.node_index[n] * len(names.contents) + names.content_index[c] for n, c in pairs]
    return names, np.array(numbers)


def _as_legend(labels: Mapping[str, str]) -> str:
    return ", ".join(f"{key}={value}" for key, value in labels.items() if key != "__name__")


def _by_labels(labels: dict[str, str], known: Names | None) -> tuple[str, str]:
    node, content = labels.get("access_node"), labels.get("content")
    if known is None:
        if not (node := node or labels.get("node")):
            raise ValueError("without a --config, it needs the label access_node")
        return node, content or _ONLY_CONTENT
    values = list(labels.values())
    if node is None and not set(values) & set(known.nodes):
        node = labels.get("node")
    return (
        _one_of(known.nodes, values, node, "access node"),
        _one_of(known.contents, values, content, "content"),
    )


def _words(legend: str) -> list[str]:
    # Grafana calls a series without labels `Value`, or after its query.
    if legend.lower() in ("value", "requests", "{}") or re.search(r"\w\(", legend):
        return []
    return [word for word in _BETWEEN_WORDS.split(legend) if word]


def _by_legend(words: list[str], known: Names | None) -> tuple[str, str]:
    if known is None:
        if len(words) not in (1, 2):
            raise ValueError("without a --config, call it NODE or NODE/CONTENT")
        return words[0], words[1] if words[1:] else _ONLY_CONTENT
    for word in words:
        if word not in known.node_index and word not in known.content_index:
            raise ValueError(unknown("access node or content", word, known.nodes + known.contents))
    return (
        _one_of(known.nodes, words, None, "access node"),
        _one_of(known.contents, words, None, "content"),
    )


def _one_of(names: Sequence[str], words: list[str], stated: str | None, kind: str) -> str:
    if stated is not None:
        if stated not in names:
            raise ValueError(unknown(kind, stated, names))
        return stated
    found = {word for word in words if word in names} or set(names)
    if len(found) != 1:
        raise ValueError(
            f"it does not name one {kind} of the config; give it the labels access_node and "
            "content, or the legend NODE/CONTENT"
        )
    return found.pop()
