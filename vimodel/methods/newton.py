"""Newton's method on the first-order conditions, with exact sparse Jacobians."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from vimodel.arrays import Floats, finite
from vimodel.compile.instance import Instance
from vimodel.complementarity.active_set import CONVERGED, Iterate, active_set
from vimodel.complementarity.homotopy import homotopy
from vimodel.complementarity.interior import interior_point
from vimodel.complementarity.scale import Scale
from vimodel.complementarity.search import (
    COSTLY,
    centred,
    follow,
    follow_again,
    scale_at,
    solver_for,
    widened,
)
from vimodel.complementarity.system import System
from vimodel.errors import Halt
from vimodel.methods.method import Method, State
from vimodel.subproblems.oracle import Oracle, whole
from vimodel.subproblems.repair import defined, repaired
from vimodel.subproblems.subproblem import Point

# Each cone adds a dense block of its own size to the Newton matrix.
LARGEST_CONE = 700
# That is no great burden beside data that are as dense, and a conic solver would do worse.
LARGEST_DENSE_CONE = 2500
LOCAL_STEPS = 15
# A warm start keeps its earlier scale if its residual on that scale lies between these. A fainter
# one may mean that the payoffs have shrunk, and the scale with them.
FAINT, SMALL_CHANGE = 1e-5, 0.05
FARTHER = (1.0, 1e2, 1e4, 1e6)
OTHER_STARTS = 6
# The path is tried on a widened scale if that multiplies some size by this much.
WIDER = 30
# Other starts are not tried on models with more unknowns than this.
LARGEST_RESTARTED = 5000


@dataclass(kw_only=True)
class _State(State):
    iterates: Iterator[tuple[Iterate, bool]]


@dataclass(frozen=True)
class Newton(Method):
    """An interior-point method finished on the active set, with fallbacks for nonmonotone models.

    In turn it tries active-set steps from a given start, the central path, a homotopy, and larger
    and scattered starts. It has no conic subproblems, so it takes no ``solver``.
    """

    name = "newton"
    _max_iter = 3000
    _uses_solver = False

    def _objection(self, instance: Instance) -> str | None:
        widest = max((cone.index.shape[1] for cone in instance.lifted.rows.cones), default=0)
        dense = 4 * sum(op.args.size for op in instance.lifted.tape.ops) > widest**2
        most = LARGEST_DENSE_CONE if dense else LARGEST_CONE
        if widest > most:
            return f"a cone has {widest} entries, and it takes at most {most}"
        return None

    def _start(self, oracle: Oracle) -> _State:
        return _State(point=oracle.start, iterates=_attempts(oracle))

    def _step(self, oracle: Oracle, state: _State) -> _State:
        iterate, last = next(state.iterates, (None, True))
        if iterate is None:
            raise Halt("stalled", "neither the central path, a homotopy nor other starts converged")
        return _State(
            point=Point(iterate.w[: oracle.n], iterate.w),
            iterates=state.iterates,
            residual=iterate.residual,
            ready=last,
            columns={"phase": iterate.phase},
        )


def _attempts(oracle: Oracle) -> Iterator[tuple[Iterate, bool]]:
    """Every iterate of every attempt, and whether it is its attempt's last."""
    system, w = oracle.instance.conditions, whole(oracle.instance, oracle.start)
    if oracle.instance.lifted.auxiliary:
        w = whole(
            oracle.instance, oracle.subproblem(()).project(oracle.start.x, 1.0, oracle.start.x)
        )
    if oracle.given:
        yield from _marked(_local(system, w, oracle.start.scale))
    inside, scale = centred(system, w)
    oracle.session.remaining()
    if not system.exact:
        raise Halt("stalled", "a function operator this large needs its `jacobian`")
    yield from _marked(follow_again(system, inside, scale))
    deeper, wide = widened(system, inside, scale, system.linear)
    if (wide.typical_columns > WIDER * scale.typical_columns).any():
        yield from _marked(follow(system, deeper, wide))
    if oracle.given:
        home = oracle.instance.bare(repaired(oracle.instance, oracle.instance.default_start))
        yield from _marked(follow_again(system, *centred(system, home)))
    oracle.require_feasible()
    paths = [interior_point] if system.domain.cones else [homotopy, interior_point]
    # Far out, a cone is flat enough to pass for solved.
    farther = iter(()) if system.domain.cones else _from_farther(oracle, inside)
    # A homotopy takes hundreds of steps, so in a large system it comes second.
    if len(w) > COSTLY:
        yield from farther
    if not system.domain.cones:
        yield from _marked(follow(system, inside, scale, homotopy))
    yield from farther
    yield from _marked(_local(system, inside))
    random, n = np.random.default_rng(0), oracle.n
    for attempt in range(OTHER_STARTS * (len(w) <= LARGEST_RESTARTED)):
        other = w.copy()
        other[:n] = oracle.instance.scattered(random, inside[:n], scale.typical_columns[:n])
        if defined(oracle.instance, other[:n]):
            oracle.session.counts["restarts"] += 1
            path = paths[attempt % len(paths)]
            yield from _marked(follow(system, *centred(system, other, 0.02), path))


def _from_farther(oracle: Oracle, tried: Floats) -> Iterator[tuple[Iterate, bool]]:
    """Central paths from ever larger starts, as far as the bounds leave room.

    The path forgives a start that is too large far more readily than one that is too small, and in
    a model with mixed units one size is too small for something.
    """
    instance, last = oracle.instance, tried[: oracle.n]
    size = max(1.0, float(np.median(np.abs(oracle.start.x))))
    for factor in FARTHER:
        x = instance.inside(factor * size)
        if (np.abs(x) > 2 * np.abs(last)).any() and defined(instance, last := x):
            oracle.session.counts["restarts"] += 1
            inside, scale = centred(instance.conditions, instance.bare(x))
            yield from _marked(follow_again(instance.conditions, inside, scale))


def _local(system: System, w: Floats, earlier: Scale | None = None) -> Iterator[Iterate]:
    """Active-set steps from w, of which there is always at least the start itself."""
    scale = earlier and replace(earlier, domain=system.domain)
    if scale is None or not FAINT < scale.residual(w, system.value(w)) < SMALL_CHANGE:
        scale = scale_at(system, w)
    last = Iterate(w, scale.residual(w, system.value(w)), "active set")
    if last.residual > CONVERGED / 100 and finite(system.value(w)):
        start = last
        for last in active_set(system, w, scale, solver_for(scale), LOCAL_STEPS, patience=2):
            yield last
        if last is not start:
            return
    yield last


def _marked(iterates: Iterator[Iterate]) -> Iterator[tuple[Iterate, bool]]:
    previous = next(iterates, None)
    for iterate in iterates:
        assert previous is not None
        yield previous, False
        previous = iterate
    if previous is not None:
        yield previous, True
