"""Malitsky's projected reflected gradient method."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from vimodel.methods.pace import Paced, Stepped, inverse_slope
from vimodel.subproblems.oracle import Oracle
from vimodel.subproblems.subproblem import Point


@dataclass(frozen=True)
class Reflected(Stepped):
    """x ← P(x − αF(2x − x₋)), for monotone F and α < (√2 − 1)/L."""

    name = "reflected"

    def _step(self, oracle: Oracle, state: Paced) -> Paced:
        x = state.point.x
        mirror = x if state.memory is None else state.memory
        mirrors = []

        def attempt(size: float) -> tuple[Point, Callable[[], float]]:
            point = oracle.backward(x - size * oracle.operator(mirror), size, x)
            # F is never asked for outside the bounds.
            mirrors.append(oracle.usable(Point(oracle.instance.clip(2 * point.x - x)), point).x)
            return point, lambda: 0.4 * inverse_slope(oracle, mirror, mirrors[-1])

        return self._next(state, *self._paced(state, attempt), mirrors[-1])
