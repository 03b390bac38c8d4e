"""The choice of an adapter, and the one that reaches any solver through CVXPY's own solve()."""

import warnings
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from vimodel.numerics.arrays import Floats
from vimodel.numerics.tolerances import TIGHT_SOLVE
from vimodel.subproblems.adapter import (
    DEFAULTS,
    FAILED,
    INFEASIBLE,
    PROCESS_STATE,
    SOLVED,
    UNBOUNDED,
    Adapter,
    SolverResult,
    pass_on_interrupt,
    refusal,
    rejection,
)
from vimodel.subproblems.data_map import DataMap
from vimodel.subproblems.live import Live
from vimodel.subproblems.live_clarabel import Clarabel
from vimodel.subproblems.live_highs import Highs
from vimodel.subproblems.live_osqp import Osqp
from vimodel.subproblems.live_scs import Scs, is_rough_answer
from vimodel.subproblems.program import Data, Parameterized, Program
from vimodel.subproblems.quiet import Quiet
from vimodel.subproblems.session import Session

_LIVE: dict[str, type[Live]] = {"CLARABEL": Clarabel, "OSQP": Osqp, "SCS": Scs, "HIGHS": Highs}

_TIME_OPTION = {
    **dict.fromkeys(("HIGHS", "CLARABEL", "OSQP"), "time_limit"),
    "SCS": "time_limit_secs",
    "GUROBI": "TimeLimit",
}
_CVXPY_STATUS = {
    cp.OPTIMAL: SOLVED,
    cp.OPTIMAL_INACCURATE: SOLVED,
    cp.INFEASIBLE: INFEASIBLE,
    cp.UNBOUNDED: UNBOUNDED,
}
# The solvers that take Ctrl-C for themselves, and how their own results show it.
_WAS_INTERRUPTED: dict[str, Callable[[Any], bool]] = {
    "OSQP": lambda result: result.info.status == "interrupted",
    "SCS": lambda result: result["info"]["status"] == "interrupted",
}
# CVXPY's warnings about statuses that are handled below, and about exact rational powers.
_EXPECTED_WARNINGS = (
    r"Solution may be inaccurate|Power atom with exponent|\s*The problem is either infeasible or"
)


def adapter_for(program: Program, session: Session, accuracy: float = TIGHT_SOLVE) -> Adapter:
    """A solver for one run. What was compiled stays with the program, for later runs."""
    live = _LIVE.get(session.solver)
    if live is not None:
        if "data_map" not in program.cached:
            session.work.compilations += 1
        with session.timing("compiling"):
            data_map = program.cached("data_map", lambda: DataMap.of(program))
        if data_map is not None:
            return live(data_map, session).aiming_for(accuracy)
    return _ThroughCvxpy(program, session)


def parameterized(program: Program, solver: str) -> Parameterized:
    """The CVXPY problem for a solver. Each has its own, since a problem caches one compilation."""
    return program.cached(("problem", solver), lambda: Parameterized(program))


class _ThroughCvxpy:
    def __init__(self, program: Program, session: Session) -> None:
        self.program, self.session = program, session
        self.form = parameterized(program, session.solver)
        self.warm = False
        self.mode = {"canon_backend": "COO", "ignore_dpp": not self.form.compiles_once}

    def solve(self, data: Data) -> SolverResult:
        self.form.load(data)
        warm, self.warm = self.warm, False
        outcome = self._try(data, warm)
        # On a warm start CVXPY updates the last solver, old scaling and all, so retry cold.
        if outcome.status != SOLVED and (warm or outcome.detail == "interrupted"):
            return self._try(data, False)
        return outcome

    def _try(self, data: Data, warm: bool) -> SolverResult:
        form, session = self.form, self.session
        with PROCESS_STATE, warnings.catch_warnings():
            warnings.filterwarnings("ignore", _EXPECTED_WARNINGS)
            with session.timing("compiling"):
                self.program.cached(("compiled", session.solver), self._compile)
            session.work.compilations += not form.compiles_once
            try:
                self._call(warm)
            except cp.SolverError as error:
                return SolverResult(FAILED, detail=str(error))
            except (TypeError, ValueError) as error:
                # This is how CVXPY reports a status that it has no name for.
                if str(error).startswith("Cannot unpack invalid solution"):
                    return SolverResult(FAILED, detail="unknown status")
                if not session.options:
                    raise
                raise rejection(session, error) from None
        status = _CVXPY_STATUS.get(form.problem.status, FAILED)
        if status != SOLVED:
            certificate = self._multipliers() if status == INFEASIBLE else None
            return SolverResult(status, None, certificate, form.problem.status)
        # After an inaccurate solve, CVXPY's warm start for SCS could be an earlier run's.
        self.warm = warm or form.problem.status == cp.OPTIMAL
        if session.solver == "SCS" and form.problem.status != cp.OPTIMAL:
            info = form.problem.solver_stats.extra_stats["info"]
            if not is_rough_answer(info, data.linear):
                return SolverResult(FAILED, detail=info["status"])
        return SolverResult(status, np.array(form.v.value), self._multipliers())

    def _multipliers(self) -> Floats | None:
        """None if the solver gave none, as many do when a problem is infeasible."""
        multipliers = np.zeros(len(self.program.equality))
        for rows, constraint in self.form.linear:
            if constraint.dual_value is None:
                return None
            sign = -1 if self.program.equality[rows[0]] else 1
            multipliers[rows] = sign * constraint.dual_value
        return multipliers

    def _call(self, warm: bool) -> None:
        problem, session, solver = self.form.problem, self.session, self.session.solver
        options = {**DEFAULTS.get(solver, {}), **session.options}
        if session.deadline is not None and solver in _TIME_OPTION:
            options[_TIME_OPTION[solver]] = session.allowance(_TIME_OPTION[solver])
        verbose = options.pop("verbose", False)
        if solver == "HIGHS":
            # In their own dict, none can be taken for an argument of problem.solve().
            options = {"highs_options": options}
        if solver not in _WAS_INTERRUPTED:
            problem.solve(solver=solver, warm_start=warm, verbose=verbose, **self.mode, **options)
            return
        # problem.solve() in its three steps, since as a whole it reports Ctrl-C as any failure.
        data, chain, inverse = problem.get_problem_data(solver, solver_opts=options, **self.mode)
        result = Quiet(session.options)(chain.solve_via_data, problem, data, warm, verbose, options)
        if _WAS_INTERRUPTED[solver](result):
            pass_on_interrupt()
            raise cp.SolverError("interrupted")
        problem.unpack_results(result, chain, inverse)

    def _compile(self) -> bool:
        solver = self.session.solver
        try:
            self.form.problem.get_problem_data(
                solver, enforce_dpp=self.form.compiles_once, **self.mode
            )
        except cp.SolverError:
            conic = len(self.form.problem.constraints) > len(self.form.linear)
            raise refusal(solver, conic) from None
        self.session.work.compilations += 1
        return True
