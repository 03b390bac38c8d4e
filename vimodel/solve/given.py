"""A start, or a point to check, from whatever the user gave."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from vimodel.certificate.multipliers import estimated_multipliers
from vimodel.compile.constraints import has_parts, multipliers_from
from vimodel.compile.instance import Instance, Point
from vimodel.declaration.records import Axis, ConstraintRecord
from vimodel.errors import ModelError
from vimodel.labels.constraints import constraint_axes
from vimodel.labels.index_sets import entries, is_labelled, positions
from vimodel.labels.matching import in_form_of, relabelled
from vimodel.labels.naming import places
from vimodel.labels.tables import LabelledArray
from vimodel.numerics.arrays import Floats
from vimodel.results.saved import SavedSolution, is_saved_data, stored
from vimodel.results.solution import Solution, point_of
from vimodel.results.stored_axes import stored_label
from vimodel.starts.points import default_start
from vimodel.subproblems.session import Session


def given_point(instance: Instance, given: Any, what: str) -> Point:
    """A start, which may leave entries out, or a point to check, which may not."""
    if isinstance(given, Solution) and point_of(given).instance.formulation is instance.formulation:
        first = point_of(given)
        if first.instance.lifted is instance.lifted and np.isfinite(first.w).all():
            return Point(first.x, first.w, first.weights)
        return Point(first.x)
    default = default_start(instance) if what == "start" else None
    if isinstance(given := detached(given, what), SavedSolution):
        return _resumed(instance, given, what, default)
    return Point(instance.layout.flat(given, what, default))


def detached(given: Any, what: str) -> Any:
    """A solution or its data as names, labels and numbers alone; anything else as it is."""
    data = given.to_dict() if isinstance(given, Solution) else given
    return SavedSolution(data, f"The {what}") if is_saved_data(data) else given


def _resumed(instance: Instance, saved: SavedSolution, what: str, default: Floats | None) -> Point:
    """The variables and duals whose names and labels the model has too."""
    layout, (variables, duals) = instance.layout, stored(saved)
    found = {r: _carried_over(variables.get(r.name), r.axes) for r in layout.records}
    if all(np.isnan(values).all() for values in found.values()):
        raise ModelError(
            f"The {what} is a solution of another model; it shares no variables, by name and label."
        )
    complete, point = True, {}
    for record, values in found.items():
        if (new := np.isnan(values)).any():
            if default is None:
                where = "" if new.all() else places(record.axes, np.flatnonzero(new))
                raise ModelError(f"The {what} gives no value for {record.name}{where}.")
            complete, values = False, np.where(new, layout.value(record, default), values)
        point[record.variable] = values
    x, formulation = layout.flat(point, what, default), instance.formulation
    if default is None:
        return Point(x)
    multipliers = np.zeros(len(instance.lifted.rows))
    for constraint, rows in formulation.placed.items():
        own = _multipliers(constraint, rows.shape, duals)
        # The duals of a player's own constraints are in its payoff, before its weight.
        multipliers[rows] = own * instance.weights_of(formulation.row_owner[rows])
    w = instance.w_of(x, multipliers)
    # Nonsmooth atoms and psd=True add rows of their own, whose multipliers no file holds.
    if complete and len(multipliers) > sum(rows.size for rows in formulation.placed.values()):
        w = estimated_multipliers(instance, w, Session())
    return Point(x, w)


def _multipliers(
    record: ConstraintRecord, shape: tuple[int, ...], duals: Mapping[str, LabelledArray]
) -> Floats:
    """The multipliers of a constraint's block, with 0 in the rows that are new."""

    def dual(name: str, own: tuple[int, ...]) -> Floats:
        return np.nan_to_num(_carried_over(duals.get(name), constraint_axes(record, own)))

    constraint = record.constraint
    if not has_parts(constraint):
        return multipliers_from(constraint, dual(record.name, constraint.shape)).reshape(shape)
    parts = [dual(f"{record.name}.{k}", arg.shape) for k, arg in enumerate(constraint.args)]
    return multipliers_from(constraint, parts).reshape(shape)


def _carried_over(earlier: LabelledArray | None, axes: tuple[Axis, ...]) -> Floats:
    """An earlier array's value for each entry of these axes; NaN where it has none."""
    shape = tuple(map(len, axes))
    if earlier is None:
        return np.full(shape, np.nan)
    # An array that has no labels goes by position, if it fits.
    fits = np.squeeze(earlier.values).shape == tuple(n for n in shape if n != 1)
    if fits and not any(map(is_labelled, earlier.axes)):
        return earlier.values.reshape(shape)
    if not (axes and earlier.axes):
        return np.full(shape, np.nan)
    # Labels are compared as a file keeps them, where a period or an interval is text.
    wanted, known = (relabelled(entries(own), stored_label) for own in (axes, earlier.axes))
    known = in_form_of(known, [wanted])
    if len(set(wanted.names)) == len(known.names) and set(wanted.names) == set(known.names):
        known = known.select([known.names.index(name) for name in wanted.names])
    pairs = zip(wanted.names, known.names, strict=False)
    if len(wanted.names) != len(known.names) or any(a and b and a != b for a, b in pairs):
        return np.full(shape, np.nan)
    return np.append(earlier.values, np.nan)[positions(wanted, known)].reshape(shape)
