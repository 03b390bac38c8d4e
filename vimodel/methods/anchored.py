"""The extra-anchored gradient method of Yoon and Ryu."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from vimodel.arrays import length
from vimodel.methods.pace import Paced, Stepped, inverse_slope
from vimodel.subproblems.oracle import Oracle
from vimodel.subproblems.subproblem import Point

# The anchor is moved when the step ‖x − x̃‖/α has fallen to this share of its first value.
RESTART = 0.35


@dataclass(frozen=True)
class Anchored(Stepped):
    """Extragradient from x + (x₀ − x)/(k + 2), for monotone F and α ≤ 1/8L.

    Its error falls like 1/k and no faster, so when it finds its own step it also restarts.
    """

    name = "anchored"

    def _step(self, oracle: Oracle, state: Paced) -> Paced:
        x = state.point.x
        anchor, k, first = state.memory or (x, 0, None)
        centre = x + (anchor - x) / (k + 2)

        def attempt(size: float) -> tuple[Point, Callable[[], float]]:
            ahead = oracle.step(x, centre, size)
            return ahead, lambda: 0.6 * inverse_slope(oracle, x, ahead.x)

        ahead, used, size = self._paced(state, attempt)
        point = oracle.usable(oracle.step(ahead.x, centre, used), ahead)
        push = length(point.x - centre) / used
        if self.step is None and first is not None and push <= RESTART * first:
            oracle.session.counts["restarts"] += 1
            return self._next(state, point, used, size)
        return self._next(state, point, used, size, (anchor, k + 1, first or push))
