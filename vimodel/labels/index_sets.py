"""Index sets: rows of keys, held as integer codes so that no work loops over them in Python.

A *name* is a column of keys, such as "node". A *label* is a value in one column, and a *key* is a
whole row. An axis has one name, unless its labels are ``Keys`` with several.
"""

from __future__ import annotations

import datetime
import math
import sys
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from vimodel.declaration.records import Axis
from vimodel.errors import ModelError
from vimodel.numerics.arrays import Ints


class Keys(Sequence[Any]):
    """Row k has the label ``levels[j][codes[j][k]]`` under ``names[j]``.

    A level is any sequence of distinct labels. As a sequence, this holds a tuple for each row, or a
    bare label if there is one name; they are made only when asked for.
    """

    def __init__(self, names: Iterable[Any], levels: Iterable[Any], codes: Iterable[Ints]) -> None:
        self.names, self.levels, self.codes = tuple(names), tuple(levels), tuple(codes)

    def __len__(self) -> int:
        return len(self.codes[0])

    def __getitem__(self, k: Any) -> Any:
        if isinstance(k, slice):
            return self.take(k)
        row = self.row(k)
        return row if len(row) > 1 else row[0]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Keys) and self.names == other.names and same_rows(self, other)

    def __hash__(self) -> int:
        return hash((self.names, len(self)))

    def row(self, k: int) -> tuple[Any, ...]:
        columns = zip(self.levels, self.codes, strict=True)
        return tuple(plain_label(level[int(codes[k])]) for level, codes in columns)

    def take(self, rows: Any) -> Keys:
        return Keys(self.names, self.levels, (codes[rows] for codes in self.codes))

    def select(self, columns: Sequence[int]) -> Keys:
        return Keys(*([own[j] for j in columns] for own in (self.names, self.levels, self.codes)))

    def named(self, names: Iterable[Any]) -> Keys:
        return Keys(names, self.levels, self.codes)

    def used(self, j: int) -> Any:
        """The labels that occur in a column, as a pandas Index."""
        return as_index(self.levels[j])[np.bincount(self.codes[j], None, len(self.levels[j])) > 0]


def plain_label(label: Any) -> Any:
    return label.item() if isinstance(label, np.number | np.str_ | np.bool_) else label


def is_pandas(value: Any, kinds: str = "Series DataFrame") -> bool:
    """Whether this is one of these kinds of pandas object, without importing pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, tuple(map(vars(pandas).get, kinds.split())))  # type: ignore[arg-type]


def as_index(level: Any) -> Any:
    import pandas as pd

    return level if isinstance(level, pd.Index) else pd.Index(level, tupleize_cols=False)


def counted_axis(length: int) -> Axis:
    """An axis that has only a length."""
    return Axis(None, range(length))


def is_labelled(axis: Axis) -> bool:
    return axis.name is not None or not isinstance(axis.labels, range)


def names_of(axis: Axis) -> tuple[Any, ...]:
    return axis.labels.names if isinstance(axis.labels, Keys) else (axis.name,)


def keys_of(axis: Axis) -> Keys:
    if isinstance(axis.labels, Keys):
        return axis.labels
    return Keys([axis.name], [axis.labels], [np.arange(len(axis))])


def axis_with(keys: Keys, name: str | None = None) -> Axis:
    """An index set as an axis."""
    return Axis(keys.names[0] if len(keys.names) == 1 else name, keys, by_label=True)


def taken(axis: Axis, rows: Ints | slice) -> Axis:
    """Some of an axis's rows. The result remembers the axis as it was declared."""
    labels = axis.labels[rows] if isinstance(rows, slice) else keys_of(axis).take(rows)
    return replace(axis, labels=labels, origin=axis.origin or axis)


def side_by_side(parts: Sequence[Keys]) -> Keys:
    """The columns of several sets of keys that have as many rows."""
    return Keys(
        (name for keys in parts for name in keys.names),
        (level for keys in parts for level in keys.levels),
        (codes for keys in parts for codes in keys.codes),
    )


def entries(axes: Sequence[Axis]) -> Keys:
    """A key for each entry of an array with these axes, in C order."""
    if len(axes) == 1:
        return keys_of(axes[0])
    shape = [len(axis) for axis in axes]
    grids = np.indices(shape).reshape(len(shape), math.prod(shape))
    return side_by_side([keys_of(axis).take(at) for axis, at in zip(axes, grids, strict=True)])


def read_keys(table: Any, what: str) -> Keys:
    """The rows of a pandas Index, a MultiIndex or a DataFrame of keys. They may repeat."""
    import pandas as pd

    if isinstance(table, pd.MultiIndex):
        names, levels, codes = list(table.names), list(table.levels), list(table.codes)
    else:
        framed = isinstance(table, pd.DataFrame)
        columns = [column for _, column in table.items()] if framed else [table]
        if not columns:
            raise ModelError(f"The table of {what} has no columns of keys; pass its .index.")
        try:
            codes, found = map(list, zip(*(column.factorize() for column in columns), strict=True))
        except TypeError:
            raise ModelError(f"The labels of {what} must be strings, numbers or tuples.") from None
        names, levels = [column.name for column in columns], [flat_index(own) for own in found]
    for name, own in zip(names, codes, strict=True):
        if name is not None and names.count(name) > 1:
            raise ModelError(f"The keys of {what} have the name {name!r} twice; rename one.")
        if len(blank := np.flatnonzero(own < 0)):
            column = "" if name is None else f" under {name!r}"
            raise ModelError(
                f"The keys of {what} have no label{column} in {listed_rows(blank)}. If a label is "
                "'NA' or 'None', read the file with keep_default_na=False."
            )
    return Keys(names, levels, (np.array(own, dtype=np.intp) for own in codes))


def flat_index(labels: Any) -> Any:
    """An Index with one level, in which a tuple is one label."""
    return labels.to_flat_index() if labels.nlevels > 1 else labels


def listed_rows(rows: Ints, most: int = 5) -> str:
    """Rows of a table, counted from 0 as ``iloc`` counts them."""
    more = f" and {len(rows) - most:,} more" if len(rows) > most else ""
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:most]))}{more}"


def pandas_index(axes: Sequence[Axis]) -> Any:
    """The index of a table with a row for each entry, in C order."""
    import pandas as pd

    if len(axes) == 1 and not isinstance(axes[0].labels, Keys):
        return as_index(axes[0].labels).rename(axes[0].name)
    keys = entries(axes)
    columns = [as_index(level)[codes] for level, codes in zip(keys.levels, keys.codes, strict=True)]
    if len(columns) == 1:
        return columns[0].set_names([keys.names[0]])
    return pd.MultiIndex.from_arrays(columns, names=keys.names)


def translated(level: Any, into: Any) -> Ints:
    """Where each label of one level is in another; −1 where it is not."""
    if level is into:
        return np.arange(len(level))
    level, into = as_index(level), as_index(into)
    kinds = {getattr(own.dtype, "kind", "O") for own in (level, into)}
    alike = level.dtype == into.dtype and (kinds != {"O"} or level.inferred_type == "string")
    if not (alike or kinds <= set("iuf")):
        # Left to itself, pandas would read text as dates, and find numbers inside intervals.
        level, into = _as_objects(level), _as_objects(into)
    return np.asarray(into.get_indexer(level))


def _as_objects(level: Any) -> Any:
    """The labels as Python objects. A day is the same label as its midnight."""
    import pandas as pd

    labels = level.astype(object)
    if labels.inferred_type not in ("date", "mixed", "mixed-integer"):
        return labels
    days = [pd.Timestamp(own) if type(own) is datetime.date else own for own in labels]
    return pd.Index(days, dtype=object, tupleize_cols=False)


def same_rows(a: Keys, b: Keys) -> bool:
    """Whether two sets have the same labels in the same places, whatever their names."""
    if (len(a), len(a.names)) != (len(b), len(b.names)):
        return False
    return a is b or all(
        np.array_equal(translated(a.levels[j], b.levels[j])[a.codes[j]], b.codes[j])
        for j in range(len(a.names))
    )


def numbered(codes: Sequence[Ints], sizes: Sequence[int]) -> Ints:
    """One integer for each row, equal where rows are equal. Column j is below ``sizes[j]``."""
    import pandas as pd

    numbers, bound = np.zeros(len(codes[0]), dtype=np.int64), 1
    for own, size in zip(codes, sizes, strict=True):
        if bound * size >= 2**62:
            numbers, distinct = pd.factorize(numbers)
            bound = len(distinct)
        numbers, bound = numbers * size + own, bound * size
    return numbers


def grouped(keys: Keys) -> tuple[Ints, Ints]:
    """Each row's group of equal rows, in order of first appearance, and each group's first row."""
    import pandas as pd

    group, _ = pd.factorize(numbered(keys.codes, [len(level) for level in keys.levels]))
    return group, np.flatnonzero(np.diff(np.maximum.accumulate(group), prepend=-1))


def positions(wanted: Keys, known: Keys) -> Ints:
    """The first row of ``known`` that equals each wanted row, column for column, or −1."""
    import pandas as pd

    # Codes move up by one, which leaves 0 for the labels that `known` lacks.
    both = [
        np.concatenate([known.codes[j], translated(wanted.levels[j], level)[wanted.codes[j]]]) + 1
        for j, level in enumerate(known.levels)
    ]
    group, distinct = pd.factorize(numbered(both, [len(level) + 1 for level in known.levels]))
    first = np.full(len(distinct), -1)
    first[group[: len(known)][::-1]] = np.arange(len(known))[::-1]
    return first[group[len(known) :]]
