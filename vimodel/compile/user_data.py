"""Users' numbers, lists and tables as arrays of floats."""

from collections.abc import Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from vimodel.declaration.records import Axis
from vimodel.errors import ModelError
from vimodel.labels.fitting import Slack, looked_up
from vimodel.labels.index_sets import is_pandas
from vimodel.labels.naming import places
from vimodel.numerics.arrays import Floats
from vimodel.presentation.notation import brief
from vimodel.presentation.spelling import capitalized


def holds_expressions(value: Any) -> bool:
    """Whether this is a list or an array, at any depth, with a CVXPY expression in it."""
    if isinstance(value, np.ndarray):
        return value.dtype == object and holds_expressions(value.tolist())
    if isinstance(value, list | tuple):
        return any(map(holds_expressions, value))
    return isinstance(value, cp.Expression)


def real_array(value: Any) -> Floats | None:
    """A fresh array of floats, or None unless the value is a regular array of real numbers."""
    if isinstance(value, cp.Expression):
        return None
    try:
        array = np.array(value.toarray() if sp.issparse(value) else value)
    except ValueError:
        return None
    if array.dtype.kind in "biuf" or all(isinstance(item, Real | Decimal) for item in array.flat):
        return array.astype(float, copy=False)
    return None


def fitted(
    value: Any, axes: Sequence[Axis], what: str, slack: Slack = "nothing", fill: Any = None
) -> Floats:
    """A fresh array of the axes' shape: by broadcasting, or by labels for a pandas object.

    ``slack`` says how a table's keys may differ from the axes', and ``fill`` supplies missing ones.
    """
    shape = tuple(len(axis) for axis in axes)
    if is_pandas(value):
        cure = "Use the same labels, pick rows with vm.align, or go by position with .to_numpy()."
        array = looked_up(value, axes, what, "its axes", slack, cure, fill=fill, guess=True)
    else:
        array = _numbers(value, what)
    try:
        array = array if array.shape == shape else np.broadcast_to(array, shape)
    except ValueError:
        raise ModelError(
            f"{capitalized(what)} has shape {array.shape}, which does not broadcast to {shape}."
        ) from None
    if len(blank := np.flatnonzero(np.isnan(array))):
        raise ModelError(
            f"{capitalized(what)} contains NaN{places(axes, blank)}; give a number for every entry."
        )
    return array


def _numbers(value: Any, what: str) -> Floats:
    array = real_array(value)
    if array is not None:
        return array
    if isinstance(value, cp.Expression):
        cure = f"it is the expression {brief(value)}"
    elif holds_expressions(value):
        cure = "join expressions into one with cp.hstack or cp.vstack"
    elif isinstance(value, Mapping):
        cure = "to go by labels, pass pd.Series(...) of the dict"
    else:
        cure = f"got {brief(value)}"
    raise ModelError(f"{capitalized(what)} must be real numbers in a regular array; {cure}.")
