"""``solve`` and ``check``, from the user's arguments to a result."""

import math
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from numbers import Integral, Real
from typing import Any

import numpy as np

from vimodel.certificate.certificate import Certificate
from vimodel.certificate.first_order import first_order
from vimodel.compile.formulation import Formulation
from vimodel.compile.instance import Instance
from vimodel.errors import ConvergenceWarning, Interrupted, ModelError
from vimodel.methods.catalog import require_able, resolve, specialized
from vimodel.methods.method import Method
from vimodel.methods.newton import Newton
from vimodel.results.solution import Solution
from vimodel.results.status import Status
from vimodel.solve.auto import run_auto
from vimodel.solve.driver import Driver, Progress
from vimodel.solve.report import solution_of
from vimodel.solve.validation import validated
from vimodel.subproblems.oracle import Oracle
from vimodel.subproblems.session import Session
from vimodel.subproblems.subproblem import Point


def solve(
    compiled: Callable[[], Formulation],
    method: Any = "auto",
    *,
    solver: Any = None,
    solver_options: Any = None,
    tol: Any = 1e-6,
    max_iter: Any = None,
    time_limit: Any = None,
    start: Any = None,
    callback: Any = None,
    verbose: bool = False,
) -> Solution:
    """Solve, without warning of the status or setting the variables' values."""
    require_positive("tol", tol)
    if time_limit is not None and time_limit != 0:
        require_positive("time_limit", time_limit, finite=False)
    if max_iter is not None and not is_count(max_iter, 0):
        raise ModelError(f"max_iter must be a whole number, at least 0, not {max_iter!r}.")
    if callback is not None and not callable(callback):
        raise ModelError(f"callback must be a function of one argument, not {callback!r}.")
    chosen = resolve(method)
    session = Session(solver, solver_options, None if time_limit == math.inf else time_limit)
    formulation = compiled()
    with formulation.lock, np.errstate(all="ignore"), ExitStack() as stack:
        instance = validated(formulation)
        stack.enter_context(_deadline_for(formulation, session))
        observers: list[Any] = [stack.enter_context(_Bar(max_iter))] if verbose else []
        observers += [] if callback is None else [callback]
        driver = Driver(instance, session, tol, max_iter, observers)
        try:
            _run(driver, chosen, start)
        except KeyboardInterrupt:
            driver.interrupted(chosen or Newton())
        solution = solution_of(driver)
    if driver.aborted:
        raise Interrupted(solution)
    return solution


def _run(driver: Driver, method: Method | None, start: Any) -> None:
    instance, session = driver.instance, driver.session
    point = point_of(instance, {} if start is None else start, "start")
    if (facing := instance.facing(point.x)) is not instance:
        instance, point = facing, Point(point.x)
    if method is not None:
        named = session.solver if session.named or session.options else None
        method = specialized(method, instance, named)
        require_able(method, instance, named)
    oracle = Oracle(instance, session, point, start is not None)
    if method is None:
        if (session.named or session.options) and Newton()._objection(instance) is None:
            driver.hint = "Leave the solver out to allow 'newton'."
        run_auto(driver, oracle)
    else:
        if getattr(method, "step", None):
            driver.hint = (
                "The given step may be too long or too short; without one, a safe step is found."
            )
        driver.run(method, oracle)


@contextmanager
def _deadline_for(formulation: Formulation, session: Session) -> Iterator[None]:
    """Hold function operators, whose Jacobians may take many calls, to the session's time limit."""
    for callback in formulation.callbacks:
        callback.deadline = session.deadline or math.inf
    try:
        yield
    finally:
        for callback in formulation.callbacks:
            callback.deadline = math.inf


def announce(solution: Solution) -> Solution:
    """Set the variables' values, and warn unless the status is solved."""
    layout, x = solution._instance.layout, solution.certificate._x
    for record in layout.records:
        known = solution.status != Status.INFEASIBLE
        record.variable.save_value(layout.value(record, x) if known else None)
    if not solution.solved:
        warnings.warn(
            f"{solution.status.value}: {solution.message}", ConvergenceWarning, stacklevel=3
        )
    return solution


def check(formulation: Formulation, point: Any, tol: Any) -> Certificate:
    require_positive("tol", tol)
    with formulation.lock, np.errstate(all="ignore"):
        instance = validated(formulation)
        first = first_order(instance, point_of(instance, point, "point"), tol, Session())
        return Certificate(first, tol)


def is_count(value: Any, least: int) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least


def require_positive(name: str, value: Any, finite: bool = True) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, Real)
        or not float(value) > 0
        or (finite and value == math.inf)
    ):
        raise ModelError(f"{name} must be a positive number, not {value!r}.")


def point_of(instance: Instance, given: Any, what: str) -> Point:
    """A start, which may leave variables out, or a point to check, which may not."""
    layout = instance.layout
    if isinstance(given, Solution):
        first, earlier = given.certificate._first, given._instance
        if earlier.formulation is instance.formulation:
            if earlier.lifted is not instance.lifted:
                return Point(first.x)
            finite = np.isfinite(first.w).all()
            return Point(first.x, first.w, first.scale) if finite else Point(first.x)
        # The model has grown since, or is another one: only the variables that it has carry over.
        known = [r.variable for r in earlier.layout.records if layout.has(r.variable)]
        if not known:
            raise ModelError(f"The {what} is a solution of another model; it shares no variables.")
        given = {variable: given[variable] for variable in known}
    return Point(layout.flat(given, what, instance.default_start if what == "start" else None))


class _Bar:
    """A progress bar on standard error, as an observer of the driver."""

    def __init__(self, total: int | None) -> None:
        from tqdm import tqdm

        self.bar = tqdm(total=total, unit="it", file=sys.stderr)

    def __call__(self, progress: Progress) -> None:
        self.bar.set_postfix_str(f"residual {progress.residual:.1e}", refresh=False)
        self.bar.update()

    def __enter__(self) -> "_Bar":
        return self

    def __exit__(self, *error: object) -> None:
        self.bar.close()
