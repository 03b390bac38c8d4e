"""The projection method (Barbagallo, Guarino Lo Bianco and Toraldo 2020, section 3.1)."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from vimodel.arrays import Floats, length
from vimodel.methods.pace import Paced, Stepped, inverse_slope
from vimodel.subproblems.oracle import Oracle
from vimodel.subproblems.subproblem import Point

# Where F turns without pulling back no step is safe; the method then takes this share of 1/L.
LEAST_ALIGNMENT = 1e-3


@dataclass(frozen=True)
class Projection(Stepped):
    """x ← P(x − αF(x)), for strongly monotone F and α < 2ν/L²."""

    name = "projection"

    def _step(self, oracle: Oracle, state: Paced) -> Paced:
        x = state.point.x

        def attempt(size: float) -> tuple[Point, Callable[[], float]]:
            point = oracle.step(x, x, size)
            return point, lambda: _contracting_step(oracle, x, point.x)

        return self._next(state, *self._paced(state, attempt))


def _contracting_step(oracle: Oracle, a: Floats, b: Floats) -> float:
    """1.5 ν/L², with both constants measured between two points."""
    reach = inverse_slope(oracle, a, b)
    if reach in (0.0, math.inf):
        return reach
    change = oracle.operator(b) - oracle.operator(a)
    alignment = float(change @ (b - a)) / (length(change) * length(b - a))
    return 1.5 * reach * max(abs(alignment), LEAST_ALIGNMENT)
