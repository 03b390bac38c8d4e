"""What the Newton-type methods share: running a table of attempts on a model, and their starts."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from vimodel.compile.instance import Point
from vimodel.compile.kkt import KKTSystem
from vimodel.complementarity.active_set import active_set
from vimodel.complementarity.attempts import Attempt, Search, runs_of
from vimodel.complementarity.iterates import Exit, Iterate, Path
from vimodel.complementarity.newton import Start, centred, scale_at
from vimodel.complementarity.scale import Scale
from vimodel.complementarity.system import System
from vimodel.errors import Stalled
from vimodel.linalg.solver import LinearSolver
from vimodel.methods.method import Iteration
from vimodel.methods.oracle import Oracle, completed, problem_of
from vimodel.numerics.arrays import Floats, finite
from vimodel.numerics.tolerances import ROUNDING_RESIDUAL
from vimodel.presentation.log import counted
from vimodel.starts.points import default_start, random_start
from vimodel.starts.repair import is_defined, repaired
from vimodel.subproblems.conic import conic_objection

# A warm start keeps its earlier scale if its residual on that scale lies between these. A fainter
# one may mean that the payoffs have shrunk, and the scale with them.
FAINT_CHANGE, SMALL_CHANGE = 1e-5, 0.05
LARGER_STARTS = (1.0, 1e2, 1e4, 1e6)
# Random starts, and the most unknowns for which they are worth their time.
RANDOM_STARTS, LARGEST_RESTARTED = 3, 5000


class ModelSearch(Search):
    """A search that knows its model."""

    system: KKTSystem

    def __init__(self, oracle: Oracle) -> None:
        problem = problem_of(oracle)
        self.problem, self.instance, self.session = problem, problem.instance, problem.session
        start = problem.start
        if self.instance.lifted.auxiliary and conic_objection(self.instance) is None:
            # A conic solver gives these epigraph variables a better start than zero.
            start, _ = completed(
                oracle, oracle.project(start.x), np.zeros(len(self.instance.lifted.rows))
            )
        super().__init__(
            self.instance.kkt,
            self.instance.whole(start),
            self.session.work.factorizations,
            self._ended,
        )
        self.counted = self.system.evaluations

    def iterations(self, table: Sequence[Attempt]) -> Iterator[Iteration]:
        for run in runs_of(self, table):
            # Only a run's last iterate is offered as an answer, so each is held back by one.
            held = None
            for following in run:
                if held is not None:
                    yield self._iteration(*held, ready=False)
                held = following
            if held is not None:
                yield self._iteration(*held, ready=True)
            self.counted = self.system.evaluations

    def _ended(self, name: str, steps: int, last: Iterate | None, ending: Exit) -> None:
        reached = f" to a residual of {last.residual:.1e}" if last else ""
        self.session.log(f"  attempt '{name}': {counted(steps, 'step')}{reached}; {ending}")

    def _iteration(self, attempt: str, iterate: Iterate, ready: bool) -> Iteration:
        self.session.work.operator_calls += self.system.evaluations - self.counted
        self.counted = self.system.evaluations
        point = Point(iterate.w[self.system.slices.variables], iterate.w)
        return Iteration(point, {"attempt": attempt, "phase": iterate.phase}, iterate, ready)

    def restart(self, x: Floats, depth: float = 0.5) -> Iterator[Start]:
        """A start near x, if the model is defined there."""
        if is_defined(self.instance, x):
            self.session.work.counts["restarts"] += 1
            yield centred(self.system, self.instance.w_of(x), depth)


def has_jacobian(search: ModelSearch) -> bool:
    search.session.remaining()
    if search.system.compiled.calls and not search.system.jacobian(search.w).reliable:
        search.session.remaining()
        raise Stalled("a function operator this large needs its `jacobian`")
    return True


def _as_given(search: ModelSearch) -> Iterator[Start]:
    system, w, earlier = search.system, search.w, search.problem.start.scale
    scale = earlier and replace(earlier, domain=system.domain)
    if scale is None or not FAINT_CHANGE < scale.residual(w, system.value(w)) < SMALL_CHANGE:
        scale = scale_at(system, w)
    yield Start(w, scale)


def _local(system: System, w: Floats, scale: Scale, solver: LinearSolver, steps: int) -> Path:
    """Active-set steps from w; or w itself, if it needs none."""
    start = Iterate(w, scale.residual(w, system.value(w)), scale, "active set")
    if start.residual <= ROUNDING_RESIDUAL or not finite(system.value(w)):
        yield start
        return Exit.CONVERGED if start.residual <= ROUNDING_RESIDUAL else Exit.UNDEFINED
    return (yield from active_set(system, w, scale, solver, steps, patience=2))


def default_starts(search: ModelSearch) -> Iterator[Start]:
    x = repaired(search.instance, default_start(search.instance))
    yield centred(search.system, search.instance.w_of(x))


def larger_starts(search: ModelSearch) -> Iterator[Start]:
    """Ever larger starts, as far as the bounds leave room.

    The path forgives a start that is too large far more readily than one that is too small, and in
    a model with mixed units one size is too small for something.
    """
    last = search.inside.w[search.system.slices.variables]
    size = max(1.0, float(np.median(np.abs(search.problem.start.x))))
    for factor in LARGER_STARTS:
        x = search.instance.inside(factor * size)
        if (np.abs(x) > 2 * np.abs(last)).any():
            yield from search.restart(last := x)


def random_starts(search: ModelSearch) -> Iterator[Start]:
    random, own, (w, scale) = (
        np.random.default_rng(0),
        search.system.slices.variables,
        search.inside,
    )
    for _ in range(RANDOM_STARTS * (len(w) <= LARGEST_RESTARTED)):
        yield from search.restart(
            random_start(search.instance, random, w[own], scale.typical_columns[own]), 0.02
        )


WARM_START = Attempt("warm start", lambda s: s.problem.given, _as_given, _local, 15)
