"""The loop that runs every method: limits, history, the best point, and when to certify."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from vimodel.arrays import Floats, largest, length
from vimodel.certificate.certificate import Certificate
from vimodel.certificate.first_order import FirstOrder, first_order, unless_receding
from vimodel.compile.instance import Instance
from vimodel.complementarity.active_set import CONVERGED
from vimodel.complementarity.search import scale_at
from vimodel.declaration import Expression
from vimodel.errors import Halt
from vimodel.methods.method import Method, State
from vimodel.results.status import Status
from vimodel.results.values import value_at
from vimodel.subproblems.oracle import Oracle, whole
from vimodel.subproblems.session import Session
from vimodel.subproblems.subproblem import Infeasible, Point

# Runs aim below `tol`, so that `check`, which finds its own multipliers, agrees with them.
MARGIN = 0.4
# Iterates this many times the size of the start and of the model's scale have diverged.
FAR = 1e14
# A run that is within `tol` and aims for more gives up after this many steps without a gain.
PATIENCE = 25
# A run that is within `tol`, but not within this many times `tol` of the solution, goes on. It
# takes at most OVERTIME times its iterations so far.
NEAR, OVERTIME = 30, 3
RESCALE = 1.5
RECEDING = 1e3

_REACHED = "the first-order conditions hold"
# Endings that the certificate of the best point does not overrule.
_SETTLED = (Status.INTERRUPTED, Status.NO_EQUILIBRIUM, Status.INFEASIBLE)


@dataclass(frozen=True)
class Progress:
    """What a callback sees: ``iteration``, ``residual``, and ``state[expression]``."""

    iteration: int
    residual: float
    _instance: Instance
    _x: Any

    def __getitem__(self, expression: Expression) -> Any:
        return value_at(self._instance, self._x, expression)

    __iter__ = None


@dataclass(frozen=True)
class Ending:
    """How one method's run ended."""

    method: str
    status: Status
    reason: str
    certificate: Certificate

    @property
    def better(self) -> Floats | None:
        """For a stationary point, where a player is known to prefer to move."""
        return self.certificate._standing.better if self.status == Status.STATIONARY else None


class Driver:
    """Runs methods one after another on one instance, under shared limits and one history."""

    def __init__(
        self,
        instance: Instance,
        session: Session,
        tol: float,
        max_iter: int | None,
        observers: list[Callable[[Progress], Any]],
    ) -> None:
        self.instance, self.session, self.tol = instance, session, tol
        self.max_iter, self.observers = max_iter, observers
        self.rows: list[dict[str, Any]] = []
        self.endings: list[Ending] = []
        # The start and the iterates, kept for plots if the model has two unknowns.
        self.path: list[Any] = []
        # What the user's own settings ruled out, to be told if the runs fail.
        self.hint = ""
        # Set when Ctrl-C ended a run.
        self.aborted = False
        # Set when Newton's method has chased a solution that recedes: no point this large counts.
        self.horizon = math.inf
        # The first point at which Newton's method ended within `tol`, but adrift.
        self.adrift_at: Floats | None = None

    @property
    def exhausted(self) -> bool:
        """Whether the user's limit on iterations has been reached."""
        return self.max_iter is not None and len(self.rows) >= self.max_iter

    def run(
        self,
        method: Method,
        oracle: Oracle,
        budget: int | None = None,
        aim: float = MARGIN,
        label: bool = False,
    ) -> Ending:
        """Run to a residual of ``aim`` × tol. ``budget`` caps this method's own iterations."""
        watch = _Watch(self, oracle)
        self._trace(oracle.start)
        try:
            try:
                status, reason = self._iterate(method, oracle, watch, budget, aim, label)
            except Halt as halt:
                status, reason = Status(halt.status), str(halt)
                if isinstance(halt, Infeasible):
                    status, reason = self._unless_infeasible(oracle, status, reason)
            certificate = watch.certificate(hurry=status == Status.TIME_LIMIT)
            gave_up = status in (Status.STALLED, Status.DIVERGED, Status.ITERATION_LIMIT)
            if gave_up and not self.exhausted and certificate.violation > self.tol:
                status, reason = self._unless_infeasible(oracle, status, reason)
            if status not in _SETTLED and watch.within(certificate):
                if certificate.holds:
                    status, reason = Status.SOLVED, "the certificate holds"
                elif status not in (Status.TIME_LIMIT, Status.ITERATION_LIMIT):
                    also = "" if reason == _REACHED else f", and {reason}"
                    status, reason = Status.STATIONARY, f"{certificate._standing.objection}{also}"
        except KeyboardInterrupt:
            self.aborted = True
            status, reason = Status.INTERRUPTED, "Ctrl-C stopped it"
            certificate = watch.certificate(hurry=True)
        self.endings.append(Ending(method.name, status, reason, certificate))
        return self.endings[-1]

    def interrupted(self, method: Method) -> None:
        """Record a Ctrl-C that came before a run, or between two."""
        if self.endings:
            name, certificate = self.endings[-1].method, self.endings[-1].certificate
        else:
            point = Point(self.instance.default_point)
            first = first_order(self.instance, point, self.tol, Session(), search=False)
            name, certificate = method.name, Certificate(first, self.tol)
        self.aborted = True
        self.endings.append(Ending(name, Status.INTERRUPTED, "Ctrl-C stopped it", certificate))

    def _iterate(
        self,
        method: Method,
        oracle: Oracle,
        watch: _Watch,
        budget: int | None,
        aim: float,
        label: bool,
    ) -> tuple[Status, str]:
        rows, session = self.rows, self.session
        left = math.inf if self.max_iter is None else self.max_iter - len(rows)
        limit = int(min(left, budget or (method._max_iter if self.max_iter is None else math.inf)))
        session.remaining()
        state = method._start(oracle)
        for count in range(1, limit + 1):
            session.remaining()
            state = method._step(oracle, state)
            residual = watch.residual(state, count)
            reached = state.ready and watch.reached(residual, aim, count, state.residual is None)
            rows.append({"residual": watch.latest, "seconds": session.seconds, **state.columns})
            self._trace(state.point)
            if label:
                rows[-1]["method"] = method.name
            for observer in self.observers:
                answer = observer(Progress(len(rows), watch.latest, self.instance, state.point.x))
                if isinstance(answer, bool | np.bool_) and answer:
                    return Status.INTERRUPTED, "the callback asked to stop"
            if reached:
                return Status.STALLED, _REACHED
            if state.stop:
                # A paper's own stopping rule returns the point at which it fired.
                if "_tol" in state.stop:
                    watch.keep(state.point, residual, count)
                return Status.STALLED, state.stop
            if count % 16 == 0 and not largest(state.point.x) < watch.far:
                if state.ready:
                    return Status.DIVERGED, "the iterates grew without bound"
                # The method has other attempts to make, and only this one is lost.
                self.horizon = min(self.horizon, watch.far)
        return Status.ITERATION_LIMIT, f"it reached the limit of {len(rows)} iterations"

    def _trace(self, point: Point) -> None:
        if len(point.x) == 2:
            self.path.append(point.x.copy())

    def _unless_infeasible(self, oracle: Oracle, status: Status, reason: str) -> tuple[Status, str]:
        try:
            oracle.require_feasible()
        except Halt as halt:
            return Status(halt.status), str(halt)
        return status, reason


class _Watch:
    """The residuals of one run's iterates, and the best of them."""

    def __init__(self, driver: Driver, oracle: Oracle) -> None:
        self.instance, self.session, self.tol = oracle.instance, driver.session, driver.tol
        self.best, self.least, self.best_at = oracle.start, math.inf, 0
        self.latest, self.far = math.inf, FAR * max(largest(oracle.start.x), 1.0)
        self.driver, self.system = driver, self.instance.conditions
        self.scale: Any = None
        self.rescale_at, self.scaled_at = 1, oracle.start.x
        # Points without multipliers are costly to judge, so later ones are judged ever more rarely.
        self.search_at = 1
        self.certify_at = 1
        # The residual to go on to, and the iteration to go on until, for a point that is not near.
        self.goal = self.overtime = math.inf
        self.judged: tuple[Point, Certificate] | None = None

    def residual(self, state: State, count: int) -> float:
        """The certificate's residual, on a scale that is measured only now and then."""
        point, residual = state.point, state.residual
        if residual is None and point.w is None and len(self.instance.lifted.rows):
            if count < self.search_at and not state.stop:
                if state.preferred:
                    self.keep(point, math.inf, count)
                return math.inf
            self.search_at = count + 1 + count // 20
            first = first_order(self.instance, point, self.tol, self.session)
            same = first.instance is self.instance
            point, residual = Point(point.x, first.w if same else None), first.error
        elif residual is None:
            w = whole(self.instance, point)
            if count >= self.rescale_at or (count % 4 == 0 and self._left_behind(point.x)):
                self.scale, self.rescale_at = scale_at(self.system, w), 8 * count
                self.scaled_at = point.x
            if count == 1:
                self.far = max(self.far, FAR * largest(self.scale.typical_columns[: len(point.x)]))
            residual = self.scale.residual(w, self.system.value(w))
        self.latest = residual
        if self.driver.horizon < math.inf and largest(point.x) > self.driver.horizon:
            return math.inf
        final = state.residual is not None and state.ready and residual <= self.tol
        if residual < self.least or final or state.preferred:
            self.keep(point, residual, count)
        return residual

    def _left_behind(self, x: Floats) -> bool:
        """Whether the iterates have grown or shrunk a good deal since the scale was measured."""
        now, then = length(x), length(self.scaled_at)
        return not then / RESCALE <= now <= then * RESCALE

    def keep(self, point: Point, residual: float, count: int) -> None:
        self.best, self.least, self.best_at = point, residual, count

    def reached(self, residual: float, aim: float, count: int, creeping: bool) -> bool:
        """Whether the best point meets the first-order conditions, when judged in full.

        A ``creeping`` method, which gains a little at each step, is given time for more digits.
        """
        tol = self.tol
        spent = count - self.best_at > PATIENCE or count >= self.overtime
        due = residual <= min(aim * tol, self.goal) or (self.least <= MARGIN * tol and spent)
        if not due or count < self.certify_at:
            return False
        first = self._judged_best(self.session, search=False)
        if first.adrift and not creeping and self.driver.adrift_at is None:
            self.driver.adrift_at = first.x
        self.judged = self.best, Certificate(first, tol)
        self.least = first.error
        if first.adrift and residual <= 10 * CONVERGED:
            size = largest(first.x)
            if size > RECEDING * (largest(self.instance.default_start) or 1.0):
                self.driver.horizon = size / 10
        if first.instance is self.instance:
            self.scale = first.scale
        if self.best_at == count:
            self.latest = first.residual
        self.certify_at = count + 1 + count // 50
        if creeping and not spent and first.error <= tol and first.distance > NEAR * tol:
            self.goal = residual * NEAR * tol / first.distance / 2
            self.overtime = min(self.overtime, OVERTIME * count)
            return False
        return first.error <= tol

    def within(self, certificate: Certificate) -> bool:
        return certificate._first.error <= self.tol

    def certificate(self, hurry: bool) -> Certificate:
        if self.judged and self.judged[0] is self.best and self.within(self.judged[1]):
            return self.judged[1]
        return Certificate(self._judged_best(Session(), search=not hurry), self.tol)

    def _judged_best(self, session: Session, search: bool) -> FirstOrder:
        first = first_order(self.instance, self.best, self.tol, session, search)
        before = self.driver.adrift_at
        return first if before is None else unless_receding(first, before)
