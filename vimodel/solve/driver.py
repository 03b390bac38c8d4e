"""The one loop that runs every method, under the user's limits, and gives each run its status."""

from __future__ import annotations

import math
from contextlib import closing
from typing import NamedTuple

import numpy as np

from vimodel.certificate.point import CertifiedPoint, certify
from vimodel.compile.instance import Instance, Point
from vimodel.errors import Halt, OutOfTime, Status, SubproblemInfeasible
from vimodel.methods.catalog import name_of
from vimodel.methods.method import Method, iterations, traits_of
from vimodel.methods.problem import Problem
from vimodel.numerics.arrays import Floats
from vimodel.presentation.log import counted
from vimodel.solve.history import History, Observer, Progress
from vimodel.solve.monitor import Monitor
from vimodel.subproblems.session import Session

GAVE_UP = (Status.STALLED, Status.DIVERGED, Status.ITERATION_LIMIT)
# Endings that the certificate of the best point does not overrule.
_UNAPPEALABLE = (Status.INTERRUPTED, Status.NO_EQUILIBRIUM, Status.INFEASIBLE)
_CTRL_C = "Ctrl-C stopped it"
_UNCHECKED = "before its stationary point was checked for global best responses"


class Ending(NamedTuple):
    """How one method's run ended, and its best point."""

    method: str
    status: Status
    reason: str
    point: CertifiedPoint
    # Whether the run had a limit of `auto`'s beside the user's.
    budgeted: bool = False

    @property
    def better(self) -> Floats | None:
        """For a stationary point, where a player is known to prefer to move."""
        return self.point.optimality.better if self.status == Status.STATIONARY else None


class Driver:
    """Runs methods one after another on one instance, under shared limits and one history."""

    def __init__(
        self,
        instance: Instance,
        history: History,
        tol: float,
        max_iter: int | None,
        callback: Observer | None = None,
    ) -> None:
        self.instance, self.history, self.session = instance, history, history.session
        self.tol, self.max_iter, self.callback = tol, max_iter, callback
        self.endings: list[Ending] = []
        # What the user's own settings ruled out, to be told if the runs fail.
        self.hint = ""
        # Whether `auto` chooses the methods.
        self.automatic = False
        # Set when Ctrl-C ended a run.
        self.aborted = False

    @property
    def exhausted(self) -> bool:
        """Whether the user's limit on iterations has been reached."""
        return self.max_iter is not None and len(self.history.rows) >= self.max_iter

    def run(
        self, method: Method, problem: Problem, budget: int | None = None, label: bool = False
    ) -> Ending:
        """``budget`` caps this method's own iterations, and ``label`` names it in the history."""
        traits, history = traits_of(method), self.history
        limit = budget or (traits.max_iter if self.max_iter is None else math.inf)
        limit = min(limit, math.inf if self.max_iter is None else self.max_iter - len(history.rows))
        monitor = Monitor(problem, self.tol, traits.aim, history)
        history.trace(problem.start.x)
        try:
            try:
                status, reason = self._iterate(method, problem, monitor, int(limit), label)
            except SubproblemInfeasible as halt:
                status, reason = _unless_empty(problem, halt.status, str(halt))
            except Halt as halt:
                status, reason = halt.status, str(halt)
            ending = self._judged(
                Ending(
                    name_of(method), status, reason, monitor.certified(status == Status.TIME_LIMIT)
                ),
                problem,
            )
        except KeyboardInterrupt:
            self.aborted = True
            ending = Ending(
                name_of(method), Status.INTERRUPTED, _CTRL_C, monitor.certified(hurry=True)
            )
        history.close_stretch()
        self.endings.append(ending := ending._replace(budgeted=budget is not None))
        self.session.log(
            f"'{method.name}' ended {ending.status} after {counted(monitor.count, 'iteration')}, "
            f"with a residual of {ending.point.residual:.1e}: {ending.reason}"
        )
        return ending

    def interrupted(self, method: Method) -> None:
        """Record a Ctrl-C that came before a run, or between two."""
        if self.endings:
            name, point = self.endings[-1].method, self.endings[-1].point
        else:
            start = Point(self.instance.default_point)
            name, point = (
                method.name,
                certify(self.instance, start, self.tol, Session(), False, True),
            )
        self.aborted = True
        self.endings.append(Ending(name, Status.INTERRUPTED, _CTRL_C, point))

    def _iterate(
        self, method: Method, problem: Problem, monitor: Monitor, limit: int, label: bool
    ) -> tuple[Status, str]:
        """Why the iterations ended. STATIONARY means that the first-order conditions hold."""
        history, session = self.history, self.session
        session.remaining()
        with closing(iterations(method, problem)) as run:
            for _ in range(limit):
                session.remaining()
                try:
                    iteration = next(run)
                except StopIteration as end:
                    monitor.keep_last()
                    return Status.STALLED, end.value
                stationary, x = monitor.see(iteration), iteration.point.x
                history.add(monitor.latest, iteration.columns, method.name if label else None)
                history.trace(x)
                session.log.iteration(monitor.latest)
                if self.callback or history.record:
                    history.observe(
                        state := Progress(len(history.rows), monitor.latest, self.instance, x)
                    )
                    answer = self.callback and self.callback(state)
                    if isinstance(answer, bool | np.bool_) and answer:
                        return Status.INTERRUPTED, "the callback asked to stop"
                if stationary:
                    return Status.STATIONARY, ""
                if iteration.measured and iteration.ready:
                    history.close_stretch()
                # An iterate that is not ready belongs to one attempt, and others may follow it.
                if iteration.ready and monitor.diverged:
                    return Status.DIVERGED, "the iterates grew without bound"
        shown = self.max_iter if self.exhausted else limit
        return Status.ITERATION_LIMIT, f"it reached the limit of {shown} iterations"

    def _judged(self, ending: Ending, problem: Problem) -> Ending:
        """The ending after the certificate has had its say."""
        method, status, reason, point, _ = ending
        if status in GAVE_UP and not self.exhausted and point.violation > self.tol:
            status, reason = _unless_empty(problem, status, reason)
        if status not in _UNAPPEALABLE and point.stationary:
            try:
                with self.session.timing("certifying"):
                    objection = point.optimality_within(self.session).objection
            except OutOfTime as halt:
                return Ending(method, halt.status, f"{halt} {_UNCHECKED}", point)
            if objection is None:
                status, reason = Status.SOLVED, "the certificate holds"
            elif status not in (Status.TIME_LIMIT, Status.ITERATION_LIMIT):
                status, reason = Status.STATIONARY, objection + (reason and f", and {reason}")
        return Ending(method, status, reason, point)


def _unless_empty(problem: Problem, status: Status, reason: str) -> tuple[Status, str]:
    try:
        problem.require_feasible()
    except Halt as halt:
        return halt.status, str(halt)
    return status, reason
