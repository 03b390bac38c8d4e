"""The extragradient method (Barbagallo, Guarino Lo Bianco and Toraldo 2020, section 3.2)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from vimodel.methods.pace import Paced, Stepped, inverse_slope
from vimodel.subproblems.oracle import Oracle
from vimodel.subproblems.subproblem import Point


@dataclass(frozen=True)
class Extragradient(Stepped):
    """x̃ = P(x − αF(x)); x ← P(x − αF(x̃)), for monotone F and α < 1/L."""

    name = "extragradient"

    def _step(self, oracle: Oracle, state: Paced) -> Paced:
        x = state.point.x

        def attempt(size: float) -> tuple[Point, Callable[[], float]]:
            ahead = oracle.step(x, x, size)
            return ahead, lambda: 0.8 * inverse_slope(oracle, x, ahead.x)

        ahead, used, size = self._paced(state, attempt)
        point = oracle.step(ahead.x, x, used)
        return self._next(state, point if self.step else oracle.usable(point, ahead), used, size)
