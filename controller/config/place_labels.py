"""The config's places, as the labels of a distance table spell them."""

import re
from collections.abc import Iterable, Sequence
from functools import cache

from controller.formats.tables import Spellings

# A hyphen does not end a word: `ams-2` is another place than `ams`.
_WORD = re.compile(r"[\w.@-]+")
_LONGEST_LABEL = 200
_WORDS_IN_A_NAME = 4


class PlaceLabels:
    """A label is a place's name, or has it among its words, as `EU (Amsterdam) ams` does."""

    def __init__(self, names: Iterable[str]) -> None:
        self._spellings = Spellings(names)
        self.find = cache(self._find)
        self.inferred: dict[str, str] = {}
        """The longer labels that `along` has taken for a place."""

    def along(self, labels: Sequence[str]) -> list[str | None]:
        """The places down one side. Where `London` is there, `New London` is somewhere else."""
        exact = {label: self._spellings.find(label) for label in dict.fromkeys(labels)}
        taken = {None, *exact.values()}
        for label, name in exact.items():
            if not name and (name := self.find(label)) and name not in taken:
                exact[label] = self.inferred[label] = name
        return [exact[label] for label in labels]

    def _find(self, label: str) -> str | None:
        if (name := self._spellings.find(label)) or len(label) > _LONGEST_LABEL:
            return name
        words = _WORD.findall(label)
        found = {
            (start, end): name
            for start in range(len(words))
            for end in range(start + 1, min(start + _WORDS_IN_A_NAME, len(words)) + 1)
            if (name := self._spellings.find(" ".join(words[start:end])))
        }
        # `New York` names new-york, and not york as well.
        names = {
            name
            for (start, end), name in found.items()
            if not any(a <= start and end <= b and b - a > end - start for a, b in found)
        }
        return names.pop() if len(names) == 1 and any(map(str.isalpha, label)) else None
