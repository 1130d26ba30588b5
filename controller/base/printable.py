"""A user's text, made fit for one line of a log or a terminal."""

import unicodedata

_JOINERS = "\u200c\u200d"
"""Invisible, but part of the spelling in Persian, in Indic scripts and in emoji."""


def printable(text: str) -> str:
    """`text` with line breaks, escape sequences and changes of direction spelt out."""
    if text.isprintable():
        return text
    return "".join(char if _harmless(char) else ascii(char)[1:-1] for char in text)


def _harmless(char: str) -> bool:
    return char.isprintable() or char in _JOINERS or unicodedata.category(char) == "Zs"
