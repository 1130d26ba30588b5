"""What the three planners' inputs have in common."""

from abc import abstractmethod
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import islice
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict, Field
from scipy import sparse

from controller.errors import InputError
from controller.formats.validation import ValidationIssue, listed, unknown
from controller.formats.yaml_tree import Key

Amount = Annotated[float, Field(ge=0, le=1e18)]
Share = Annotated[float, Field(ge=0, le=1)]
Link = tuple[str, str, Amount]

_FLAWS_SHOWN = 10


class Input(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )


class Whole(Input):
    """A planner's whole input."""

    @abstractmethod
    def flaws(self) -> Iterator[ValidationIssue]:
        """Where its parts disagree. The config, a map or a trace may still fill some gaps."""


Entry = TypeVar("Entry", bound=Input)


def over(entry: Entry, defaults: Entry) -> Entry:
    """`entry`, with whatever it leaves unset taken from `defaults`."""
    missing = defaults.model_fields_set - entry.model_fields_set
    if not missing:
        return entry
    return entry.model_copy(update={field: getattr(defaults, field) for field in missing})


def strangers(
    key: Key, kind: str, names: Iterable[str], known: Collection[str]
) -> Iterator[ValidationIssue]:
    """A flaw for each of `names` that is not `known`."""
    for name in names:
        if name not in known:
            yield ValidationIssue((*key, name), unknown(kind, name, known))


def link_flaws(
    links: Iterable[Link], kind: str, known: Collection[str], key: str = "links"
) -> Iterator[ValidationIssue]:
    for at, link in enumerate(links):
        for name in link[:2]:
            if name not in known:
                yield ValidationIssue((key, at), unknown(kind, name, known))


def graph_of(links: Iterable[Link], names: Sequence[str]) -> Any:
    """Sparse [node, node]: the shortest link between two nodes. A stored zero is a link too."""
    index = {name: at for at, name in enumerate(names)}
    lengths: dict[tuple[int, int], float] = {}
    for a, b, length in sorted(links, key=lambda link: -link[2]):
        if a != b:
            lengths[index[a], index[b]] = lengths[index[b], index[a]] = length
    ends = np.array(list(lengths), np.int32).reshape(-1, 2).T
    return sparse.csr_array((list(lengths.values()), tuple(ends)), (len(names),) * 2, float)


def refuse(flaws: Iterable[ValidationIssue]) -> None:
    if found := list(islice(flaws, _FLAWS_SHOWN)):
        raise InputError("\n".join(map(str, found)))


def named(kind: str, names: Iterable[str]) -> str:
    """As in `customers 'paris', 'rome'`."""
    names = list(names)
    return f"{kind}{'s' * (len(names) > 1)} {listed(map(repr, names))}"
