"""Malitsky's golden ratio algorithm; adaptive unless given a step."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from vimodel.methods.pace import Paced, Stepped, inverse_slope
from vimodel.subproblems.oracle import Oracle
from vimodel.subproblems.subproblem import Point

GOLDEN = (1 + 5**0.5) / 2
# The adaptive rule needs a smaller ratio, which leaves the step room to grow.
ADAPTIVE = 1.5


@dataclass(frozen=True)
class GoldenRatio(Stepped):
    """x̄ ← ((φ − 1)x + x̄)/φ; x ← P(x̄ − αF(x)), for monotone F and α ≤ φ/2L."""

    name = "golden-ratio"

    def _step(self, oracle: Oracle, state: Paced) -> Paced:
        x, phi = state.point.x, GOLDEN if self.step else ADAPTIVE
        mean, earlier_size = state.memory or (x, state.size * phi)
        mean = ((phi - 1) * x + mean) / phi

        def attempt(size: float) -> tuple[Point, Callable[[], float]]:
            point = oracle.backward(mean - size * oracle.operator(x), size, x)
            # The rule below needs no line search; this only keeps clear of poles.
            return point, lambda: 100 * inverse_slope(oracle, x, point.x)

        point, used, size = self._paced(state, attempt)
        if self.step is None:
            theta = phi * used / earlier_size
            fitted = phi * theta / (4 * used) * inverse_slope(oracle, x, point.x) ** 2
            size = min((1 / phi + 1 / phi**2) * used, fitted, state.limit)
        return self._next(state, point, used, size, (mean, used))
