"""Looking up a table's rows for each entry of an array with labelled axes."""

from __future__ import annotations

from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np

from vimodel.declaration.records import Axis
from vimodel.errors import ModelError
from vimodel.labels import matching
from vimodel.labels.index_sets import (
    Keys,
    counted_axis,
    entries,
    keys_of,
    names_of,
    positions,
    read_keys,
    side_by_side,
    translated,
)
from vimodel.labels.inference import warn
from vimodel.numerics.arrays import Floats, Ints

# What may differ between a table's keys and the wanted ones:
#   "nothing"  they are the same keys
#   "extra"    the table may have more
#   "either"   it may have more or fewer, but not both, which suggests a misspelling
#   "both"     anything, short of keys that differ only in spaces, case or type
Slack = Literal["nothing", "extra", "either", "both"]


class Column(NamedTuple):
    """Numbers under keys. NaN stands for an empty cell."""

    keys: Keys
    values: Floats


def column_of(data: Any, names: Sequence[Any], what: str) -> Column:
    """A Series, or a DataFrame that is wide, or is long with some of these names as its columns."""
    if data.ndim == 2 and (keyed := [name for name in data.columns if name in names]):
        rest = [name for name in data.columns if name not in keyed]
        if len(rest) != 1:
            raise ModelError(
                f"Beside its keys, {what} has the columns {rest}. Pass one of them, "
                f"as in table.set_index({keyed})[column]."
            )
        indexed = any(name is not None for name in data.index.names)
        data = data.set_index(keyed, append=indexed)[rest[0]]
    if data.ndim == 1:
        keys = read_keys(data.index, what)
        return Column(keys, _numbers(data, keys, what))
    import pandas as pd

    sides = [read_keys(side, what) for side in data.axes]
    keys = entries([Axis(None, side) for side in sides])
    return Column(keys, _numbers(pd.Series(data.to_numpy().ravel()), keys, what))


def _numbers(series: Any, keys: Keys, what: str) -> Floats:
    import pandas as pd

    if getattr(series.dtype, "kind", "O") in "biuf":
        return np.array(series.to_numpy(dtype=float, na_value=np.nan))
    cells, blank = series.to_numpy(dtype=object), series.isna().to_numpy()
    wrong = ~blank & np.array([not isinstance(c, Real | Decimal | np.bool_) for c in cells], bool)
    if wrong.any():
        # One bad cell makes pandas read a whole column as text, so that cell is the one to show.
        worse = (
            wrong & pd.to_numeric(pd.Series(cells).astype(str), errors="coerce").isna().to_numpy()
        )
        rows = np.flatnonzero(worse if worse.any() else wrong)
        shown = matching.listed(rows, lambda k: f"{cells[k]!r} at {keys[k]!r}")
        raise ModelError(f"The values of {what} must be real numbers, but there is {shown}.")
    return np.where(blank, np.nan, cells).astype(float)


def rows_for(
    keys: Keys,
    axes: Sequence[Axis],
    what: str,
    whom: str,
    slack: Slack,
    cure: str = "",
    guess: bool = False,
) -> Ints:
    """The row of ``keys`` for each entry, or −1. It has length 1 along the axes that they lack.

    With ``guess``, a column whose name the axes lack is recognized by its labels.
    """
    parts = [keys_of(axis) for axis in axes]
    keys = matching.in_form_of(keys, parts)
    matching.require_distinct(keys, what)
    columns = matching.corresponding(keys, parts, what, whom, exact=guess)
    wanted, shape = _wanted(axes, columns)
    found = positions(wanted, keys)
    missing, spare = found < 0, matching.unused_rows(keys, found)
    refused = {
        "nothing": missing.any() or spare.any(),
        "extra": missing.any(),
        "either": missing.any() and spare.any(),
        "both": False,
    }[slack]
    if (slips := matching.near_misses(wanted, keys, found)).any():
        cure = "" if slack in ("extra", "both") else cure
        if slack == "both":
            # Only the slips are reported; the other missing keys are allowed.
            wanted, found, refused = wanted.take(slips | ~missing), found[slips | ~missing], True
    if not refused:
        if missing.any() and spare.any():
            _warn_of_misspellings(matching.misspellings(wanted, keys, found), what, whom)
        return found.reshape(shape)
    report = (
        f"The labels of {what} do not match those of {whom}, {matching.listed_names(wanted.names)}."
    )
    if spare.any() and (slack in ("nothing", "either") or missing.all()):
        unknown = matching.listed(np.flatnonzero(spare), lambda k: f"{keys[k]!r} in row {k}")
        report += f" Unknown: {unknown}."
    if missing.any():
        report += f" Missing: {matching.missing_keys(wanted, keys, found)}."
    raise ModelError(f"{report} {cure}".rstrip())


def _warn_of_misspellings(pairs: Sequence[tuple[str, str]], what: str, whom: str) -> None:
    """A spare row beside a filled key may be meant for it, or may be another key altogether."""
    if pairs:
        shown = matching.listed(
            np.arange(len(pairs)), lambda k: f"{pairs[k][0]!r} (nearest: {pairs[k][1]!r})"
        )
        warn(
            f"Some labels of {what} are not among those of {whom}, and resemble ones that get the "
            f"fill: {shown}. Mend them if they are misspelt; otherwise drop their rows."
        )


def _wanted(axes: Sequence[Axis], columns: Sequence[int]) -> tuple[Keys, list[int]]:
    """These columns' keys over the axes that have any of them, and the shape of that array."""
    home = [k for k, axis in enumerate(axes) for _ in names_of(axis)]
    involved = sorted({home[j] for j in columns})
    kept = [j for j, k in enumerate(home) if k in involved]
    wanted = entries([axes[k] for k in involved]).select([kept.index(j) for j in columns])
    return wanted, [len(axis) if k in involved else 1 for k, axis in enumerate(axes)]


def looked_up(
    data: Any,
    axes: Sequence[Axis],
    what: str,
    whom: str,
    slack: Slack,
    cure: str = "",
    *,
    fill: Any = None,
    rename: Any = None,
    guess: bool = False,
) -> Floats:
    """A pandas object's number for each entry, in an array that broadcasts to the axes' shape."""
    names = [name for axis in axes for name in names_of(axis) if name is not None]
    keys, values = column_of(data, [*names, *(rename if isinstance(rename, dict) else ())], what)
    if data.ndim == 2 and len(keys) == data.size:
        keys = _sides_in_form(data, axes, what)
    keys = matching.renamed(keys, rename, what)
    rows = rows_for(keys, axes, what, whom, slack, cure, guess)
    # In a wide table, an empty cell is the only way to leave a key out.
    if fill is not None and data.ndim == 2 and len(keys) == data.size:
        rows = np.where(np.isnan(np.append(values, 0.0))[rows], -1, rows)
    require_numbers(Column(keys, values), ~matching.unused_rows(keys, rows.ravel()), what)
    found = np.append(values, np.nan)[rows]
    return found if fill is None else np.where(rows < 0, fill, found)


def _sides_in_form(data: Any, axes: Sequence[Axis], what: str) -> Keys:
    """The keys of a wide table's cells, when either side may hold tuples that are one label."""
    parts = [keys_of(axis) for axis in axes]
    sides = [matching.in_form_of(read_keys(side, what), parts) for side in data.axes]
    at = entries([counted_axis(length) for length in data.shape]).codes
    return side_by_side([side.take(own) for side, own in zip(sides, at, strict=True)])


def require_numbers(column: Column, used: Any, what: str) -> None:
    if len(blank := np.flatnonzero(np.isnan(column.values) & used)):
        shown = matching.listed(blank, lambda k: repr(column.keys[k]))
        raise ModelError(f"The data of {what} contain NaN at {shown}. Give a number for each.")


def shares_labels(index: Any, axes: Sequence[Axis]) -> bool:
    """Whether any label of a pandas index is on one of these axes."""
    return any(
        (translated(own, level) >= 0).any()
        for own in read_keys(index, "a table").levels
        for axis in axes
        for level in keys_of(axis).levels
    )
