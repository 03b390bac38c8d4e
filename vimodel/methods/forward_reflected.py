"""Malitsky and Tam's forward–reflected–backward method."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from vimodel.methods.pace import Paced, Stepped, inverse_slope
from vimodel.subproblems.oracle import Oracle
from vimodel.subproblems.subproblem import Point


@dataclass(frozen=True)
class ForwardReflected(Stepped):
    """x ← P(x − αF(x) − α₋(F(x) − F(x₋))), for monotone F and α < 1/2L."""

    name = "forward-reflected"

    def _step(self, oracle: Oracle, state: Paced) -> Paced:
        x = state.point.x
        force = oracle.operator(x)
        earlier_force, earlier_size = state.memory or (force, 0.0)

        def attempt(size: float) -> tuple[Point, Callable[[], float]]:
            reflection = min(earlier_size, 2 * size) * (force - earlier_force)
            point = oracle.backward(x - size * force - reflection, size, x)
            return point, lambda: 0.45 * inverse_slope(oracle, x, point.x)

        point, used, size = self._paced(state, attempt)
        return self._next(state, point, used, size, (force, used))
