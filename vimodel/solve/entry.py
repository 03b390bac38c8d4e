"""``solve`` and ``check``, from the user's arguments to a result."""

import inspect
import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from numbers import Integral, Real
from typing import Any

import numpy as np

from vimodel.certificate.certificate import Certificate
from vimodel.certificate.point import certify
from vimodel.compile.formulation import Formulation
from vimodel.compile.instance import Point
from vimodel.errors import ConvergenceWarning, Interrupted, ModelError, Status, UsageError
from vimodel.methods.catalog import METHODS, require_able, resolve, specialized
from vimodel.methods.dc_proximal import DCProximal
from vimodel.methods.method import Method, objection_to
from vimodel.methods.newton import Newton
from vimodel.methods.oracle import Oracle
from vimodel.methods.problem import Problem
from vimodel.methods.step_rule import Stepped
from vimodel.numerics.tolerances import DEFAULT_TOL
from vimodel.presentation.log import Log
from vimodel.presentation.spelling import nearest
from vimodel.results.solution import Solution, point_of
from vimodel.solve.auto import run_auto
from vimodel.solve.driver import Driver
from vimodel.solve.given import given_point
from vimodel.solve.history import History
from vimodel.solve.report import cost_lines, model_lines, solution_of
from vimodel.solve.scenario import scenario
from vimodel.solve.validation import validated
from vimodel.subproblems.session import Session


def solve(
    compiled: Callable[[], Formulation],
    method: Any = "auto",
    *,
    solver: Any = None,
    solver_options: Any = None,
    tol: Any = DEFAULT_TOL,
    max_iter: Any = None,
    time_limit: Any = None,
    start: Any = None,
    callback: Any = None,
    verbose: bool = False,
    record: Any = None,
    parameters: Any = None,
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
    history = History(session, record)
    with ExitStack() as stack:
        session.log = log = stack.enter_context(closing(Log(verbose, max_iter)))
        with session.timing("compiling"):
            formulation = compiled()
            stack.enter_context(formulation.in_use())
            observed = callback is not None or record is not None
            stack.enter_context(scenario(formulation, parameters, observed))
            instance = validated(formulation)
            # Every solve needs the Jacobian's pattern, so it is compiled here, where it is timed.
            _ = instance.kkt.compiled.pattern
        stack.enter_context(_deadline_for(formulation, session))
        for line in model_lines(instance) if log.enabled else ():
            log(line)
        driver = Driver(instance, history, tol, max_iter, callback)
        try:
            _run(driver, chosen, start)
        except KeyboardInterrupt:
            driver.interrupted(chosen or Newton())
        solution = solution_of(driver)
        for line in cost_lines(solution) if log.enabled else ():
            log(line)
    if driver.aborted:
        raise Interrupted(solution)
    return solution


def _run(driver: Driver, method: Method | None, start: Any) -> None:
    instance, session = driver.instance, driver.session
    point = given_point(instance, {} if start is None else start, "start")
    if (oriented := instance.oriented(point.x)) is not instance:
        instance, point = oriented, Point(point.x)
    if method is not None:
        method = specialized(method, instance, session.chosen)
        require_able(method, instance, session.chosen)
    problem = Problem(instance, session, point, start is not None)
    if method is None:
        if session.chosen and objection_to(Newton(), instance) is None:
            driver.hint = "Leave the solver out to allow 'newton'."
        driver.automatic = True
        run_auto(driver, problem)
    else:
        if isinstance(method, Stepped | DCProximal) and method.step:
            driver.hint = (
                "The given step may be too long or too short; without one, a safe step is found."
            )
        session.log(f"running '{method.name}', as asked")
        driver.run(method, problem)


def oracle(formulation: Formulation, solver: Any) -> Oracle:
    with formulation.in_use():
        instance = validated(formulation)
        return Oracle(
            Problem(instance, Session(solver), Point(instance.default_point)), by_hand=True
        )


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
    layout, x = point_of(solution).instance.layout, point_of(solution).x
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
        return Certificate(certify(instance, given_point(instance, point, "point"), tol, Session()))


def refuse_unknown(function: Callable[..., Any], names: Iterable[str]) -> None:
    """Refuse a keyword that a model's method does not have, and say where it may belong."""
    for name in names:
        parameters = inspect.signature(function).parameters.values()
        known = [p.name for p in parameters if p.kind != p.VAR_KEYWORD]
        if name in known:
            continue
        cure = f"{nearest(name, known)} Its options are {', '.join(known)}."
        if "solver_options" in known:
            cure = _as_setting(name) or f"{cure} A solver's own settings go in solver_options."
        raise UsageError(f"{function.__name__} has no option '{name}'.{cure}")


def _as_setting(name: str) -> str:
    """How to pass a keyword that is a setting of some methods; empty for any other."""
    owners = [type(m).__name__ for m in METHODS.values() if name in vars(m)]
    if not owners:
        return ""
    return (
        f" It is a setting of {', '.join(owners)}: write method=vm.methods.{owners[0]}({name}=...)."
    )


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
