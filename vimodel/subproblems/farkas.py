"""Proof that linear conditions cannot all hold, by Farkas's lemma."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from vimodel.compile.instance import Instance
from vimodel.complementarity.scale import Scale
from vimodel.linalg.sparse import Triplets, assembled
from vimodel.numerics.arrays import Floats, Ints, Mask, largest
from vimodel.numerics.tolerances import FARKAS_CANCELLATION
from vimodel.subproblems.scaled import unit_rows
from vimodel.subproblems.session import Session


class Conflict(NamedTuple):
    """Coordinates of w whose rows of G, lower bounds and upper bounds cannot all hold."""

    rows: Ints
    lower: Ints
    upper: Ints


def unmet_conditions(instance: Instance, session: Session, scale: Scale) -> Conflict | None:
    """A proof that no point gives each affine row of G the sign that a solution needs.

    A monotone linear system has a solution whenever there is such a point, so there the test is
    complete.
    """
    system = instance.kkt
    # On a cone a solution may lack multipliers. A nonsmooth term of either sign gives two systems,
    # and this one says nothing of the other.
    if system.domain.cones or instance.oriented(instance.default_point, True) is not instance:
        return None
    return conflict_among(instance, system.affine_rows, session, scale)


def conflict_among(
    instance: Instance, chosen: Mask, session: Session, scale: Scale
) -> Conflict | None:
    """The same for the bounds and some rows, which must be affine. None of it is needless."""
    if not chosen.any():
        return None
    system, domain = instance.kkt, instance.kkt.domain
    w = instance.w_of(instance.default_point)
    jacobian, n = system.jacobian(w), len(w)
    # The other rows may be undefined here, and are not used.
    jacobian = jacobian.with_data(np.nan_to_num(jacobian.matrix.data, posinf=0.0, neginf=0.0))
    constant, size = system.value(w) - jacobian @ w, jacobian.matrix.shape[0]
    # Rounding in that difference must not pass for a constant.
    exact = system.value(np.zeros(n))
    constant = np.where(np.isfinite(exact), exact, constant)
    below, above = np.isfinite(domain.lower), np.isfinite(domain.upper)
    # A row is ≥ 0 unless an upper bound can hold it, and ≤ 0 unless a lower one can.
    rows, lower, upper = map(np.flatnonzero, (chosen & ~(below & above), below, above))
    sign, defined = np.where(above[rows], -1.0, 1.0), np.arange(n, size)
    parts = (
        Triplets.of(jacobian.matrix[rows]).scaled(sign),
        Triplets(np.arange(len(lower)), lower, np.ones(len(lower))),
        Triplets(np.arange(len(upper)), upper, -np.ones(len(upper))),
        Triplets.of(jacobian.matrix[defined]),
    )
    first = np.cumsum([0, len(rows), len(lower), len(upper), len(defined)])
    moved = (part.moved(start, 0) for part, start in zip(parts, first[:-1], strict=True))
    entries = Triplets.of(assembled((first[-1], size), *moved))
    offsets = [sign * constant[rows], -domain.lower[lower], domain.upper[upper], 0.0 * defined]
    equality = np.arange(first[-1]) >= first[-2]
    equality[: len(rows)] = ~(below | above)[rows]
    units = np.pad(scale.typical_columns, (0, size - n), "median")
    values, scaled, _ = unit_rows(
        entries.rows, entries.values * units[entries.columns], np.concatenate(offsets), equality
    )
    matrix = assembled((first[-1], size), entries._replace(values=values))
    if (weights := farkas_weights(matrix, scaled, equality, session)) is None:
        return None
    used = np.split(weights != 0, first[1:-1])
    return Conflict(rows[used[0]], lower[used[1]], upper[used[2]])


def farkas_weights(matrix: Any, offsets: Floats, equality: Mask, session: Session) -> Floats | None:
    """For Av + b ≥ 0: a checked y with Aᵀy = 0 and bᵀy < 0, and y ≥ 0 on the inequalities.

    It is a vertex of the set of such y, so none of the rows that it weighs can be left out.
    """
    if not offsets.any():
        return None
    columns, count = sp.csc_array(matrix.T), len(offsets)
    system = sp.vstack([columns, offsets[None]], format="csc")
    found = linprog(
        np.ones(count + equality.sum()),
        A_eq=sp.hstack([system, -system[:, equality]]),
        b_eq=np.append(np.zeros(columns.shape[0]), -1.0),
        method="highs-ds",
        options={"time_limit": session.remaining() or np.inf},
    )
    if not found.success:
        session.remaining()
        return None
    weights = np.maximum(found.x[:count], 0.0)
    weights[equality] -= found.x[count:]
    weights[np.abs(weights) < 1e-14 * largest(weights)] = 0.0
    cancels = np.abs(columns @ weights) <= FARKAS_CANCELLATION * (abs(columns) @ np.abs(weights))
    rounding = FARKAS_CANCELLATION * (np.abs(offsets) @ np.abs(weights))
    return weights if cancels.all() and offsets @ weights < -rounding else None
