"""How messages, printed solutions and tables name one entry of an array."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from vimodel.declaration.records import Axis
from vimodel.labels.index_sets import Keys
from vimodel.labels.matching import listed
from vimodel.numerics.arrays import Ints


class Entry(NamedTuple):
    """One entry of a variable or a constraint. Its text is as in ``sales[Boreal, Port]``."""

    name: str
    # A label for each name of each axis.
    key: tuple[Any, ...] = ()

    @property
    def label(self) -> Any:
        """The key as a pandas index has it: a tuple, a bare label, or "" for a scalar."""
        return self.key if len(self.key) > 1 else self.key[0] if self.key else ""

    def __str__(self) -> str:
        return f"{self.name}[{', '.join(map(str, self.key))}]" if self.key else self.name


def entry_at(name: str, axes: Sequence[Axis], position: int) -> Entry:
    """The entry at a position in C order."""
    key: list[Any] = []
    at = np.unravel_index(position, [len(axis) for axis in axes])
    for axis, k in zip(axes, map(int, at), strict=True):
        key += axis.labels.row(k) if isinstance(axis.labels, Keys) else [axis.labels[k]]
    return Entry(name, tuple(key))


def places(axes: Sequence[Axis], positions: Ints) -> str:
    """Some positions in C order, as in " at [Ash]; [Birch]". Empty for a scalar."""
    return f" at {listed(positions, lambda k: str(entry_at('', axes, k)))}" if axes else ""
