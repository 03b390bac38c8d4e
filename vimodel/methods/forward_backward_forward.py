"""Tseng's forward–backward–forward method, with one subproblem an iteration."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from vimodel.methods.pace import Paced, Stepped, inverse_slope
from vimodel.subproblems.oracle import Oracle
from vimodel.subproblems.subproblem import Point


@dataclass(frozen=True)
class ForwardBackwardForward(Stepped):
    """y = P(x − αF(x)); x ← y − α(F(y) − F(x)), for monotone F and α < 1/L. It reports y."""

    name = "forward-backward-forward"

    def _step(self, oracle: Oracle, state: Paced) -> Paced:
        x = state.point.x if state.memory is None else state.memory
        force = oracle.operator(x)

        def attempt(size: float) -> tuple[Point, Callable[[], float]]:
            point = oracle.backward(x - size * force, size, x)
            return point, lambda: 0.8 * inverse_slope(oracle, x, point.x)

        point, used, size = self._paced(state, attempt)
        # Tseng allows a projection on any closed convex set that holds the solutions.
        corrected = oracle.instance.clip(point.x - used * (oracle.operator(point.x) - force))
        return self._next(state, point, used, size, oracle.usable(Point(corrected), point).x)
