"""Derivatives of expressions and duals at an equilibrium, by a parameter.

A slope is reported only if it is the same at all the equilibria nearby, the same for both signs of
the change, and the same at any point that rounding cannot tell from the solution.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from vimodel.certificate.point import CertifiedPoint
from vimodel.compile.constraints import has_parts
from vimodel.compile.parameters import reads
from vimodel.complementarity.cones import unpacked
from vimodel.complementarity.tangent import NoTangent
from vimodel.declaration.records import Parameter
from vimodel.errors import ModelError
from vimodel.numerics.arrays import Floats, finite
from vimodel.numerics.tolerances import SLOPE_AGREEMENT, UNSTABLE_SLOPE
from vimodel.presentation.notation import brief
from vimodel.results.duals import records_of
from vimodel.results.implicit import SolutionChange, entries_of
from vimodel.results.smoothness import Kinks, Partials
from vimodel.results.values import parameter_vector, plain, tape_of


def sensitivity(point: CertifiedPoint, item: Any, parameter: Parameter) -> Any:
    """d item / d parameter, where a constraint stands for its dual."""
    if not isinstance(parameter, cp.Parameter):
        raise ModelError(
            f"sensitivity needs a cp.Parameter to differentiate by, not {brief(parameter)}."
        )
    with point.instance.formulation.lock, np.errstate(all="ignore"):
        is_dual = isinstance(item, cp.Constraint)
        name = f"The dual of {brief(item)}" if is_dual else f"The expression {brief(item)}"
        try:
            change = SolutionChange(point, parameter)
            reader = (_Dual if is_dual else _Value)(point, item, change)
            _require_direct(parameter, [*point.instance.formulation.parameters, *reader.parameters])
            if not len(change.entries) and not reader.uses_parameter:
                raise ModelError(f"The parameter '{parameter.name()}' is not in this model.")
            columns = [_column(change, reader, k) for k in range(parameter.size)]
        except NoTangent as reason:
            raise ModelError(
                f"{name} has no derivative by '{parameter.name()}' here: {reason}."
            ) from None
        result = np.moveaxis(reader.shaped(np.array(columns)), 0, -1)
        return plain(result.reshape(result.shape[:-1] + parameter.shape) + 0.0)


def _require_direct(parameter: Parameter, used: list[Parameter]) -> None:
    """Refuse a parameter that also acts through a callback, whose slope is unknown."""
    for other in used:
        if (
            isinstance(other, cp.CallbackParam)
            and other is not parameter
            and reads(other, parameter)
        ):
            raise ModelError(
                f"The CallbackParam '{other.name()}' reads '{parameter.name()}', and a callback "
                "cannot be differentiated. Write it as an expression in parameters, which need "
                "not be DPP."
            )


def _column(change: SolutionChange, reader: _Value | _Dual, k: int) -> Floats:
    """The derivative by the parameter's k-th entry."""
    tangent = change.tangent
    typical = reader.size(tangent.columns)
    for null in tangent.freedom:
        if (np.abs(reader.read(null, None)) > SLOPE_AGREEMENT * typical).any():
            raise NoTangent("it is not the same at all the equilibria nearby")
    if not len(change.entries):
        up = down = np.zeros(len(tangent.w))
        others = []
    else:
        (up, down), *others = change.directions(k)
    results = reader.read(up, k), reader.read(down, k)
    if not finite(results[0]):
        raise NoTangent("its slope is infinite")
    terms = reader.size(np.abs(up) + np.abs(down))
    slack = SLOPE_AGREEMENT * terms + tangent.accuracy * typical * tangent.extent(up)
    if (np.abs(results[0] - results[1]) > slack).any():
        worst = np.abs(results[0] - results[1]).argmax()
        above, below = (r[worst] * (abs(r[worst]) > slack[worst]) + 0.0 for r in results)
        raise NoTangent(
            "a bound or constraint is just starting to bind, so the slope is "
            f"{above:.6g} upward and {below:.6g} downward"
        )
    for other, _ in others:
        # A slope that is 0 but for rounding has no relative accuracy, and needs none.
        floor = SLOPE_AGREEMENT * typical * max(tangent.extent(up), 1 / max(change.size(k), 1.0))
        if not (np.abs(reader.read(other, k) - results[0]) <= UNSTABLE_SLOPE * terms + floor).all():
            raise NoTangent(
                "the Jacobian is singular to within rounding, as at a fold where the equilibrium "
                "ends with an infinite slope"
            )
    return results[0]


class _Value:
    """The change in an expression."""

    def __init__(self, point: CertifiedPoint, expression: Any, change: SolutionChange) -> None:
        instance = point.instance
        tape, parameters = tape_of(instance, expression)
        self.n, self.shape = instance.layout.size, tape.outputs["value"].shape
        entries = entries_of(parameters, change.parameter)
        inputs = {"p": parameter_vector(instance, parameters), "x": change.w[: self.n]}
        self.partials = Partials(tape, tape.outputs["value"].ravel(), "x", entries, **inputs)
        self.kinks = Kinks(tape, "x", entries, change.sizes, **inputs)
        self.parameters, self.uses_parameter = parameters, bool(len(entries))
        self.magnitudes = abs(self.partials.by_point)
        self.magnitudes.data[~np.isfinite(self.magnitudes.data)] = 0.0

    def size(self, w: Floats) -> Floats:
        return self.magnitudes @ w[: self.n]

    def read(self, direction: Floats, k: int | None) -> Floats:
        if self.kinks.crossed(direction[: self.n], k, "value").any():
            raise NoTangent("it is at a kink of abs, maximum, norm or the like")
        return self.partials.along(direction, k)[0]

    def shaped(self, columns: Floats) -> Floats:
        return columns.reshape(len(columns), *self.shape)


class _Dual:
    """The change in a constraint's multiplier, unweighted if the constraint is a player's own."""

    parameters: Sequence[Parameter] = ()
    uses_parameter = False

    def __init__(self, point: CertifiedPoint, constraint: Any, change: SolutionChange) -> None:
        if has_parts(constraint):
            raise ModelError(
                f"The dual of {brief(constraint)} has several parts; write it with <= instead."
            )
        instance, self.change = point.instance, change
        rows = np.array(
            [instance.formulation.placed[r] for r in records_of(instance, constraint, None)]
        )
        self.shape, self.is_matrix = rows.shape[1:], isinstance(constraint, cp.constraints.PSD)
        self.at = instance.kkt.slices.multipliers.start + rows.reshape(len(rows), -1)
        self.owner = instance.formulation.row_owner[rows[0].ravel()]
        self.weights = instance.weights_of(self.owner)

    def size(self, w: Floats) -> Floats:
        return w[self.at].sum(axis=0) / self.weights

    def read(self, direction: Floats, k: int | None) -> Floats:
        result = self.size(direction)
        if k is not None:
            moved = np.append(self.change.weights.along(direction, k)[0], 0.0)[self.owner]
            result -= self.size(self.change.w) * moved / self.weights
        return result

    def shaped(self, columns: Floats) -> Floats:
        columns = columns.reshape(len(columns), *self.shape)
        return unpacked(columns) if self.is_matrix else columns
