"""What `auto` runs on conic subproblems: extragradient with Anderson's acceleration."""

from dataclasses import dataclass, field

import numpy as np

from vimodel.arrays import Floats, finite, length
from vimodel.complementarity.active_set import CONVERGED
from vimodel.complementarity.search import polish, scale_at, solver_for
from vimodel.methods.adaptive_extragradient import AdaptiveExtragradient
from vimodel.methods.method import Method, State
from vimodel.methods.pace import Paced
from vimodel.subproblems.oracle import Oracle
from vimodel.subproblems.subproblem import LARGEST_POLISHED_CONE, Point

MEMORY = 12
# The active set is first guessed after this many steps, and then after half as many again.
FIRST_GUESS = 6

_PLAIN = AdaptiveExtragradient()


@dataclass(kw_only=True)
class _State(State):
    plain: Paced
    # Recent images T(x) of the extragradient map, and the moves T(x) − x.
    images: list[Floats] = field(default_factory=list)
    moves: list[Floats] = field(default_factory=list)
    count: int = 0
    next_guess: int = FIRST_GUESS


@dataclass(frozen=True)
class Accelerated(Method):
    """Each step starts from the mix of recent results whose moves cancel best."""

    name = _PLAIN.name

    def _start(self, oracle: Oracle) -> _State:
        return _State(point=oracle.start, plain=_PLAIN._start(oracle))

    def _step(self, oracle: Oracle, state: _State) -> _State:
        before, images, moves = state.plain, state.images, state.moves
        after = _PLAIN._step(oracle, before)
        image, used = after.point, after.columns["step"]
        metric = 1.0 if oracle.metric is None else oracle.metric
        move = (image.x - before.point.x) / metric
        state.point, state.columns, state.residual = image, after.columns, None
        state.count += 1
        # Mixing needs one map throughout, so the step changes only when it must or gains much.
        if used == before.size and ((images and state.count % 40) or after.size < 1.19 * used):
            after.size = used
        if len(images) > 1 and length(move) > 1.5 * length(moves[-1]) * used / before.size:
            after.point = Point(images[-1])
            del images[:], moves[:]
        elif after.size != before.size:
            del images[:], moves[:]
        else:
            images[:], moves[:] = [*images[-MEMORY:], image.x], [*moves[-MEMORY:], move]
            after.point = _mixed(oracle, images, moves, metric) or image
        state.plain = after
        if state.count >= state.next_guess:
            state.next_guess += state.count // 2
            _finish(oracle, state)
        return state


def _mixed(
    oracle: Oracle, images: list[Floats], moves: list[Floats], metric: float | Floats
) -> Point | None:
    if len(images) < 2:
        return None
    changes, shifts = np.diff(moves, axis=0), np.diff(images, axis=0)
    gram = changes @ changes.T
    damping = 1e-10 * np.trace(gram) + 1e-14 * ((shifts / metric) ** 2).sum()
    if not 0 < damping < np.inf:
        return None
    weights = np.linalg.solve(gram + damping * np.eye(len(gram)), changes @ moves[-1])
    x = oracle.instance.clip(images[-1] - weights @ shifts)
    return Point(x) if finite(oracle.operator(x)) else None


def _finish(oracle: Oracle, state: _State) -> None:
    """Report the exact solution instead, if the iterate's active set leads to it."""
    system, w = oracle.instance.conditions, state.point.w
    if w is None or any(c.index.shape[1] > LARGEST_POLISHED_CONE for c in system.domain.cones):
        return
    scale = scale_at(system, w)
    best = polish(system, w, scale, solver_for(scale), 10)
    if best.residual <= CONVERGED:
        state.point, state.residual = Point(best.w[: oracle.n], best.w), best.residual
        oracle.session.counts["finishes"] += 1
