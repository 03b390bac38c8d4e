"""Popov's method, which looks ahead with the previous value of F."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from vimodel.methods.pace import Paced, Stepped, inverse_slope
from vimodel.subproblems.oracle import Oracle
from vimodel.subproblems.subproblem import Point


@dataclass(frozen=True)
class Optimistic(Stepped):
    """y ← P(x − αF(y)); x ← P(x − αF(y)), for monotone F and α < 1/2L."""

    name = "optimistic"

    def _step(self, oracle: Oracle, state: Paced) -> Paced:
        x = state.point.x
        y = x if state.memory is None else state.memory

        def attempt(size: float) -> tuple[Point, Callable[[], float]]:
            ahead = oracle.step(y, x, size)
            return ahead, lambda: 0.4 * inverse_slope(oracle, y, ahead.x)

        ahead, used, size = self._paced(state, attempt)
        point = oracle.step(ahead.x, x, used)
        return self._next(state, oracle.usable(point, ahead), used, size, ahead.x)
