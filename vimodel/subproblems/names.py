"""What a program's columns and rows are called when a user looks at it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from vimodel.compile.formulation import Formulation
from vimodel.numerics.arrays import Ints, span


class ColumnBlock(NamedTuple):
    """A variable: its entries' columns in C order, or in the stored form if it is ``symmetric``."""

    name: str
    shape: tuple[int, ...]
    columns: Ints
    symmetric: bool = False


class RowBlock(NamedTuple):
    name: str
    rows: Ints


@dataclass(frozen=True)
class Names:
    """Blocks must not overlap. They may be empty, and what they leave out gets a general name.

    ``bounds`` lists inequalities with one entry. They are shown as bounds on their variables.
    """

    columns: Sequence[ColumnBlock] = ()
    rows: Sequence[RowBlock] = ()
    bounds: Ints = field(default_factory=lambda: span(0, 0))


def vector_block(name: str, columns: Ints) -> ColumnBlock:
    return ColumnBlock(name, (len(columns),), columns)


def variable_blocks(formulation: Formulation, column_of: Ints | None = None) -> list[ColumnBlock]:
    """The user's variables.

    ``column_of`` gives the column of each entry of x, or -1 if the program leaves it out. By
    default x comes first. A variable with entries left out becomes the vector ``<name>_part``.
    """
    layout, blocks = formulation.layout, []
    if column_of is None:
        column_of = span(0, layout.size)
    for record, where in layout.where.items():
        own = column_of[where]
        if (own >= 0).all():
            blocks.append(ColumnBlock(record.name, record.shape, own, record.symmetric))
        else:
            blocks.append(vector_block(f"{record.name}_part", own[own >= 0]))
    return blocks


def constraint_blocks(formulation: Formulation, sources: Ints | None = None) -> list[RowBlock]:
    """The user's constraints, and the rows of variables with ``psd=True``.

    ``sources`` gives, for each of the program's first rows, the declared row that it stands for, or
    -1. By default the declared rows come first.
    """
    if sources is None:
        sources = span(0, len(formulation.rows))
    names = [record.name for record in formulation.placed] + ["psd"]
    # Each constraint's rows follow the last one's, and those of psd=True end the list.
    firsts = np.cumsum([0, *(index.size for index in formulation.placed.values())])
    order = sources.argsort(kind="stable")
    groups = np.split(order, np.searchsorted(sources[order], firsts))[1:]
    return [RowBlock(name, rows) for name, rows in zip(names, groups, strict=True)]
