"""Newton's method on the KKT system: the table of its attempts, and the method that runs it."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vimodel.compile.instance import Instance
from vimodel.complementarity.attempts import FOLLOW_UPS, Attempt
from vimodel.complementarity.homotopy import homotopy
from vimodel.complementarity.interior import pushed_inside
from vimodel.complementarity.newton import Start, finished, solver_for
from vimodel.errors import Stalled
from vimodel.linalg.factors import Singular
from vimodel.linalg.solver import REGULARIZATION
from vimodel.methods.method import Method
from vimodel.methods.oracle import Oracle
from vimodel.methods.search import (
    WARM_START,
    ModelSearch,
    default_starts,
    has_jacobian,
    larger_starts,
    random_starts,
)
from vimodel.numerics.arrays import Floats

# Each cone adds a dense block of its own size to the Newton matrix.
LARGEST_CONE = 700
# That is no great burden beside data that are as dense, and a conic solver would do worse.
LARGEST_DENSE_CONE = 2500
# The path is tried on a widened scale if that multiplies some size by this much.
WIDER = 30


@dataclass(frozen=True)
class Newton(Method):
    """An interior-point method finished on the active set, with fallbacks for nonmonotone models.

    It runs the rows of ``ATTEMPTS`` in turn. It has no conic subproblems, so it takes no
    ``solver``.
    """

    name = "newton"
    _max_iter = 3000
    _uses_solver = False

    def _objection(self, instance: Instance) -> str | None:
        widest = max((cone.index.shape[1] for cone in instance.lifted.rows.cones), default=0)
        dense = 4 * sum(op.args.size for op in instance.lifted.tape.ops) > widest**2
        most = LARGEST_DENSE_CONE if dense else LARGEST_CONE
        if widest > most:
            return f"a cone has {widest} entries, and it takes at most {most}"
        return None

    def iterate(self, oracle: Oracle, x: Floats) -> Iterator[Any]:
        yield from ModelSearch(oracle).iterations(ATTEMPTS)
        raise Stalled("neither the central path, a homotopy nor other starts converged")


def _is_worth_more(search: ModelSearch) -> bool:
    """The costly attempts take no cones. A proof that there is no solution ends the run here."""
    search.problem.require_solvable()
    return not search.system.domain.cones


def _widened(search: ModelSearch) -> Iterator[Start]:
    """The first start, in a scaling where nothing is smaller than the median of its kind.

    One coordinate that starts far too near its bound blocks every step of the central path, while
    one that starts too far costs only a few. Small sizes come from constants that nearly cancel,
    and from rows that are differences. In a linear system, Newton's step shows how far there is
    to go.
    """
    system, domain, (w, scale) = search.system, search.system.domain, search.inside
    rows, columns = scale.typical_rows.copy(), np.maximum(scale.typical_columns, np.abs(w))
    if system.linear:
        jacobian = system.jacobian(w)
        with suppress(Singular):
            factors = solver_for(scale).regularized(jacobian, 0.0, domain.lower == domain.upper)
            step = np.abs(factors.solve(system.value(w)))
            # A longer step was held by the proximal term alone.
            if np.median(step / scale.typical_columns) < 0.1 / REGULARIZATION[0]:
                columns = np.maximum(columns, step)
                rows = np.maximum(rows, abs(jacobian) @ columns)
    for sizes in (rows, columns):
        for kind in (sizes[system.slices.primal], sizes[system.slices.multipliers]):
            if len(kind):
                np.maximum(kind, np.median(kind), out=kind)
        for cone in domain.cones:
            sizes[cone.index] = sizes[cone.index].max(axis=1, keepdims=True)
    if (columns > WIDER * scale.typical_columns).any():
        wide = replace(scale, typical_rows=rows, typical_columns=columns)
        yield Start(pushed_inside(system, w, wide, 0.5), wide)


_HOMOTOPY: dict[str, Any] = {"path": finished(homotopy), "steps": 600}

# To add a fallback, add a row. `python -m benchmarks.ablation` shows what each row rescues.
ATTEMPTS = (
    WARM_START,
    Attempt("central path", has_jacobian, lambda s: [s.inside], then=FOLLOW_UPS),
    Attempt("widened scaling", lambda s: True, _widened),
    Attempt("default start", lambda s: s.problem.given, default_starts, then=FOLLOW_UPS),
    Attempt("larger start", _is_worth_more, larger_starts, then=FOLLOW_UPS),
    Attempt("homotopy", _is_worth_more, lambda s: [s.inside], **_HOMOTOPY),
    Attempt("random homotopy", _is_worth_more, random_starts, **_HOMOTOPY),
)
