"""The labels of a constraint's rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from vimodel.declaration.records import Axis, Constraint, ConstraintRecord
from vimodel.labels.index_sets import counted_axis
from vimodel.labels.inference import Axes, Inference, filled
from vimodel.labels.tables import LabelledArray


def row_shape(constraint: Constraint) -> tuple[int, ...]:
    """The shape of a constraint's rows, where a whole cone counts as one."""
    kind = type(constraint).__name__
    if kind in ("Inequality", "Equality"):
        return tuple(constraint.shape)
    shape = tuple(constraint.args[kind == "PowConeND"].shape)
    return shape[:-2] if kind == "PSD" else shape


def row_axes(constraint: Constraint, walk: Inference) -> Axes:
    """The labels of those rows, as far as the constraint's expressions have any."""
    kind, shape = type(constraint).__name__, row_shape(constraint)
    if kind in ("Inequality", "Equality"):
        return walk.axes(constraint)
    args = [walk.axes(arg) for arg in constraint.args]
    if kind == "PSD":
        return args[0][:-2]
    if kind in ("SOC", "PowConeND"):
        heads, body = args if kind == "SOC" else args[::-1]
        # A matrix holds a cone in each row or in each column.
        across = body[1 - constraint.axis] if len(body) == 2 and len(shape) == 1 else None
        return (heads[0] or across,) if across else heads
    return tuple(next(filter(None, own), None) for own in zip(*args, strict=True))


def rows_of(record: ConstraintRecord) -> tuple[Axis, ...]:
    """The axes of a declared constraint's rows."""
    axes = filled(row_axes(record.constraint, Inference()), row_shape(record.constraint))
    if record.owner and record.owner.axis and record.members is None:
        return (record.owner.axis, *axes[1:])
    return axes


def constraint_axes(record: ConstraintRecord, shape: Sequence[int]) -> tuple[Axis, ...]:
    """The axes of an array that starts with the constraint's rows, as its multipliers do."""
    rows = rows_of(record)
    if type(record.constraint).__name__ == "PSD" and shape == record.constraint.shape:
        return (*rows, *filled(Inference().axes(record.constraint.args[0]), shape)[-2:])
    if tuple(map(len, rows)) != tuple(shape[: len(rows)]):
        rows = ()
    return (*rows, *map(counted_axis, shape[len(rows) :]))


def dual_parts(record: ConstraintRecord, dual: Any) -> list[LabelledArray]:
    """Each array in a dual. A cone's has one for each argument."""
    if not isinstance(dual, list):
        return [LabelledArray(record.name, constraint_axes(record, np.shape(dual)), dual)]
    return [
        LabelledArray(f"{record.name}.{k}", constraint_axes(record, np.shape(part)), part)
        for k, part in enumerate(dual)
    ]
