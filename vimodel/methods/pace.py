"""Step sizes for the first-order methods: given by the user, or found from F's local behaviour."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from vimodel.arrays import Floats, length, scatter
from vimodel.errors import Halt
from vimodel.methods.method import Method, State
from vimodel.subproblems.oracle import Oracle
from vimodel.subproblems.subproblem import Point

GROWTH = 1.2
# A step is cut by at most this factor at a time, since a pole exaggerates F's slope.
DEEPEST_CUT = 0.05
MOST_CUTS = 60
# A step grows to at most this multiple of the first.
RANGE = 1e6
# Differences this small, relative to the point, are rounding and say nothing about F.
NOISE = 1e-14


@dataclass(kw_only=True)
class Paced(State):
    """The state of a method with a step size."""

    size: float
    # The step never grows past this, which matters where F is constant.
    limit: float
    # Whatever else the method carries from one step to the next.
    memory: Any = None


@dataclass(frozen=True)
class Stepped(Method):
    """A method whose one setting is its step. ``None`` means: find a safe step."""

    step: float | None = None

    def __post_init__(self) -> None:
        self._require("step")

    def _start(self, oracle: Oracle) -> Paced:
        size = self.step or first_step(oracle, oracle.start.x)
        return Paced(point=oracle.start, size=size, limit=RANGE * size)

    def _paced(
        self, state: Paced, attempt: Callable[[float], tuple[Point, Callable[[], float]]]
    ) -> tuple[Point, float, float]:
        """A move, the step it used, and the step to try next.

        ``attempt(size)`` gives a point, and a function for the longest step that is safe there.
        """
        size = state.size
        if self.step is not None:
            return attempt(size)[0], size, size
        for _ in range(MOST_CUTS):
            point, safe_step = attempt(size)
            safe = safe_step()
            if size <= safe:
                return point, size, min(GROWTH * size, 0.9 * safe, state.limit)
            size = max(min(size / 2, 0.9 * safe), DEEPEST_CUT * size)
        raise Halt("stalled", "no step is short enough; the operator may be discontinuous here")

    @staticmethod
    def _next(state: Paced, point: Point, used: float, size: float, memory: Any = None) -> Paced:
        return Paced(
            point=point, size=size, limit=state.limit, memory=memory, columns={"step": used}
        )


def inverse_slope(oracle: Oracle, a: Floats, b: Floats) -> float:
    """‖a − b‖ / ‖F(a) − F(b)‖: a local 1/L. It is 0 where F is undefined."""
    forces = oracle.operator(a) - oracle.operator(b)
    if oracle.metric is not None:
        forces, a, b = forces * oracle.metric, a / oracle.metric, b / oracle.metric
    change, distance = length(forces), length(a - b)
    if not change < math.inf:
        return 0.0
    return distance / change if change and distance > NOISE * length(a) else math.inf


def first_step(oracle: Oracle, x: Floats) -> float:
    """About 1 / 2L, from a few steps of the power method on F's differences."""
    if oracle.metric is not None:
        # In the metric, a step of 1 moves each variable by about its own size.
        return 0.5
    force, unit = oracle.operator(x), oracle.unit
    direction, steepest = scatter(len(x)) - 0.3, 0.0
    for _ in range(4):
        moves = [
            oracle.instance.clip(x + s * 1e-4 * unit * direction / length(direction))
            for s in (1, -1)
        ]
        near = max(moves, key=lambda point: length(point - x))
        direction = oracle.operator(near) - force
        if not (0 < length(direction) < math.inf and length(near - x) > 0):
            break
        steepest = max(steepest, length(direction) / length(near - x))
    # Where F hardly changes, a step should move the point by a fair multiple of its size.
    rows = float(np.median(oracle.scale.typical_rows[: len(x)]))
    return 0.5 / max(steepest, 0.05 * rows / unit)
