"""Prometheus' text format, for whole arrays.

prometheus_client makes objects for every series on every scrape, which a large network has tens of
thousands of. Here the label sets are written once, and the text comes in pieces, so that the event
loop can turn between them.
"""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

_PIECE = 4000
"""Series in one piece: a few milliseconds of work."""
_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n"})


class Family(NamedTuple):
    name: str
    help: str
    values: ArrayLike
    """With an axis for each label. NaN leaves a series out."""
    labels: Sequence[tuple[str, tuple[str, ...]]] = ()
    """For each axis, the label's name and its values."""

    @property
    def type(self) -> str:
        return "counter" if self.name.endswith("_total") else "gauge"

    def lines(self) -> Iterator[str]:
        yield f"# HELP {self.name} {self.help}\n# TYPE {self.name} {self.type}\n"
        values = np.asarray(self.values, dtype=float).ravel()
        rows = _rows(tuple(self.labels))
        for start in range(0, len(values), _PIECE):
            piece = zip(
                rows[start : start + _PIECE], values[start : start + _PIECE].tolist(), strict=True
            )
            yield "".join(
                f"{self.name}{{{row}}} {value:.16g}\n" if row else f"{self.name} {value:.16g}\n"
                for row, value in piece
                if not math.isnan(value)
            )


@lru_cache(maxsize=24)
def _rows(labels: tuple[tuple[str, tuple[str, ...]], ...]) -> list[str]:
    axes = [[f'{name}="{v.translate(_ESCAPES)}"' for v in values] for name, values in labels]
    return list(map(",".join, product(*axes)))
