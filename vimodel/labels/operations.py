"""``sum_by`` and ``align``: the two operations that go by label."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from vimodel.declaration.records import Axis, Expression, player_record
from vimodel.errors import ModelError
from vimodel.labels import fitting, matching
from vimodel.labels.index_sets import (
    Keys,
    axis_with,
    entries,
    grouped,
    is_pandas,
    names_of,
    positions,
    read_keys,
)
from vimodel.labels.inference import Inference, carry, filled
from vimodel.numerics.arrays import Ints


class _Labelled(NamedTuple):
    """The axes of an argument, and how messages name it."""

    axes: tuple[Axis, ...]
    title: str


def sum_by(expr: Any, by: Any, *, rename: Any = None) -> Any:
    """The sums of ``expr`` over all its names but those of ``by``.

    ``by`` is a name or a list of names, which gives the groups that occur, in order of first
    appearance. Or it is anything labelled: an expression, a family, an index or a frame of keys.
    That fixes the groups, their order and the shape; an empty group is 0, and a row in no group is
    refused. ``rename`` maps names of ``expr`` to those of ``by``. A Series gives a NumPy array.

    >>> import pandas as pd
    >>> import vimodel as vm
    >>> routes = pd.DataFrame({"plant": ["Ayr", "Ayr", "Bude"], "town": ["Cork", "Derry", "Cork"]})
    >>> vi = vm.VI()
    >>> x = vi.variable("x", routes)
    >>> vi.operator(x, x - [1, 2, 4])
    >>> vi.solve().table(vm.sum_by(x, "town")).round(6).to_dict()
    {'Cork': 5.0, 'Derry': 2.0}
    """
    if is_pandas(expr, "Series"):
        what = _title(expr)
        column = fitting.column_of(expr, [], what)
        matching.require_distinct(column.keys, what)
        fitting.require_numbers(column, True, what)
        group, axes = _groups([axis_with(column.keys)], what, by, rename)
        shape = tuple(map(len, axes))
        return np.bincount(group, column.values, math.prod(shape)).reshape(shape)
    own = _of_expression(
        expr, "The first argument of vm.sum_by", "a labelled expression or a Series"
    )
    group, axes = _groups(own.axes, own.title, by, rename)
    return summed(expr, group, axes, own.title)


def summed(expr: Expression, group: Ints, axes: Sequence[Axis], source: str) -> Expression:
    """An array with these axes, to whose entry ``group[k]`` the expression's k-th is added."""
    shape, count = tuple(map(len, axes)), expr.size
    matrix = sp.csc_array((np.ones(count), group, np.arange(count + 1)), (math.prod(shape), count))
    result = cp.Constant(matrix) @ _flat(expr)
    result = result if result.shape == shape else cp.reshape(result, shape, order="C")
    carry(result, _by_label(axes), source, ("sum_by", expr))
    return result


def _groups(own: Sequence[Axis], what: str, by: Any, rename: Any) -> tuple[Ints, tuple[Axis, ...]]:
    """The group of each entry, and the axes of the groups."""
    keys = matching.renamed(entries(own), rename, what)
    if isinstance(by, str | list | tuple):
        asked = [by] if isinstance(by, str) else list(by)
        if not asked or not all(isinstance(name, str) for name in asked):
            raise ModelError(
                "A list given to vm.sum_by must hold names, such as ['node', 'season']. "
                "For groups with these labels, pass pd.Index(labels, name=...)."
            )
        # The name of an axis that is an index set stands for all its names.
        sets = {axis.name: names_of(axis) for axis in own if axis.name not in keys.names}
        names = dict.fromkeys(name for given in asked for name in sets.get(given, [given]))
        keys = keys.select([matching.column_named(n, keys.names, what, "`by`") for n in names])
        group, first = grouped(keys)
        return group, (axis_with(keys.take(first)),)
    target = _labelled(by, "The second argument of vm.sum_by", "a name, a list of names, ")
    groups = matching.in_form_of(entries(target.axes), [keys])
    matching.require_distinct(groups, target.title)
    if len(groups.names) == 1:
        keys = matching.in_form_of(keys, [groups])
    keys = keys.select(matching.corresponding(groups, [keys], target.title, what))
    group = positions(keys, groups)
    matching.require_found(keys, groups, group, what, target.title)
    return group, target.axes


def align(values: Any, like: Any, *, rename: Any = None, fill: Any = None) -> Any:
    """``values`` looked up for each entry of ``like``, and repeated along the names that it lacks.

    ``values`` is a Series, which gives a NumPy array, or a labelled expression. ``like`` is an
    expression, a family, an index or a frame of keys. Missing or doubled labels are refused, unless
    ``fill`` supplies the missing ones. ``rename`` maps names of ``values`` to those of ``like``.

    >>> import pandas as pd
    >>> import vimodel as vm
    >>> routes = pd.DataFrame({"plant": ["Ayr", "Ayr", "Bude"], "town": ["Cork", "Derry", "Cork"]})
    >>> toll = pd.Series({"Derry": 3.0, "Cork": 1.0}).rename_axis("town")
    >>> vm.align(toll, routes)
    array([1., 3., 1.])
    """
    target = _labelled(like, "The second argument of vm.align")
    shape = tuple(map(len, target.axes))
    symbolic = isinstance(fill, cp.Expression) and fill.size == 1 and not is_pandas(values)
    if not (fill is None or isinstance(fill, Real) or symbolic):
        raise ModelError(f"fill must be one number, not {type(fill).__name__}.")
    slack: fitting.Slack = "extra" if fill is None else "both"
    cure = "If keys are left out on purpose, pass fill=..."
    if is_pandas(values):
        given = (values, target.axes, _title(values), target.title, slack, cure)
        found = fitting.looked_up(*given, fill=fill, rename=rename)
        return np.broadcast_to(found, shape).copy()
    if isinstance(values, Real):
        return np.full(shape, float(values))
    if isinstance(values, cp.Expression) and not values.shape:
        rows, source = np.zeros((), dtype=int), target.title
    else:
        own = _of_expression(
            values, "The first argument of vm.align", "a Series or a labelled expression"
        )
        keys, source = matching.renamed(entries(own.axes), rename, own.title), own.title
        rows = fitting.rows_for(keys, target.axes, source, target.title, slack, cure)
    flat = _flat(values)
    if (rows < 0).any():
        # Position −1 is now the filler's.
        flat = cp.hstack([flat, _flat(cp.Expression.cast(fill))])
    result = flat[np.broadcast_to(rows % flat.size, shape).copy()]
    carry(result, _by_label(target.axes), source, ("align", values))
    return result


def _flat(expr: Expression) -> Expression:
    return expr if expr.ndim == 1 else cp.reshape(expr, (expr.size,), order="C")


def _by_label(axes: Sequence[Axis]) -> list[Axis]:
    return [axis if axis.by_label else replace(axis, by_label=True) for axis in axes]


def _title(data: Any) -> str:
    name = data.name if data.ndim == 1 else None
    return f"the {type(data).__name__}" + ("" if name is None else f" {name!r}")


def _of_expression(given: Any, argument: str, kinds: str) -> _Labelled:
    if not isinstance(given, cp.Expression):
        cure = " Pass pd.Series(...) of the dict." * isinstance(given, dict)
        raise ModelError(f"{argument} must be {kinds}, not {type(given).__name__}.{cure}")
    found = Inference(checks=True)(given)
    if found is None:
        raise ModelError(
            f"{argument}, an expression of shape {given.shape}, has no labels. They come from "
            "variables declared with an index or with named axes, and do not pass through a "
            "product with a matrix, or along the axis of a stack."
        )
    # The walk keeps one object for equal labels, so a variable's own name is read from itself.
    title = f"'{given.name()}'" if isinstance(given, cp.Variable) else found.source
    return _Labelled(filled(found.axes, given.shape), title)


def _labelled(given: Any, argument: str, others: str = "") -> _Labelled:
    """The axes of anything that has labels."""
    if (player := player_record(given)) is not None:
        if player.axis is None:
            raise ModelError(f"{argument} is the one player '{player.name}', who has no labels.")
        return _Labelled((player.axis,), f"the family '{player.name}'")
    if is_pandas(given, "Index DataFrame Series"):
        table = given.index if is_pandas(given, "Series") else given
        title = _title(given) if is_pandas(given, "Series") else f"the {type(given).__name__}"
        keys: Keys = read_keys(table, title)
        if not len(keys):
            raise ModelError(f"{argument} has no rows.")
        return _Labelled((axis_with(keys),), title)
    kinds = f"{others}a labelled expression, a family, a pandas index or a DataFrame of keys"
    return _of_expression(given, argument, kinds)
