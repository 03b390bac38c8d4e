"""Clarabel, updated in place."""

import multiprocessing
import os
from typing import Any

import numpy as np

from vimodel.errors import ModelError
from vimodel.subproblems.adapter import (
    FAILED,
    INFEASIBLE,
    SOLVED,
    UNBOUNDED,
    SolverResult,
    rejection,
)
from vimodel.subproblems.data_map import DataMap
from vimodel.subproblems.live import Live
from vimodel.subproblems.program import Data
from vimodel.subproblems.session import Session

_IMPORTING_PROCESS = os.getpid()


def _may_be_forked() -> bool:
    """Whether this process is a copy of another, made before or after vimodel was imported."""
    worker = multiprocessing.parent_process() is not None
    forks = multiprocessing.get_start_method(allow_none=True) != "spawn"
    return os.getpid() != _IMPORTING_PROCESS or (worker and forks)


_STATUS = {
    "Solved": SOLVED,
    "AlmostSolved": SOLVED,
    "PrimalInfeasible": INFEASIBLE,
    "DualInfeasible": UNBOUNDED,
}
_REFINEMENT = "iterative_refinement_enable"


class Clarabel(Live):
    """Iterative refinement takes a third of Clarabel's time, and polyhedra seldom need it.

    So it is off once the solver has been updated; the termination test is the same either way. If a
    solve then misses its tolerances, a fresh solver takes over and refines for the rest of the run.
    """

    def __init__(self, data_map: DataMap, session: Session) -> None:
        super().__init__(data_map, session)
        self.may_skip_refinement = data_map.polyhedral and _REFINEMENT not in session.options
        self.unrefined = False

    def set_up(self, data: Data, tolerance: float) -> Any:
        import clarabel

        data_map, dims = self.data_map, self.data_map.dims
        options = {
            "verbose": False,
            **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance),
            "max_step_fraction": 0.99 if data_map.polyhedral else 0.9,
            **self.session.options,
            # Each of these would change the sparsity pattern, which updates need fixed.
            "input_sparse_dropzeros": False,
            "presolve_enable": False,
            "chordal_decomposition_enable": False,
        }
        if _may_be_forked():
            # A fork inherits Clarabel's thread pool without its threads, and would wait for ever.
            options["max_threads"] = 1
        self.settings, self.unrefined = clarabel.DefaultSettings(), False
        for name, value in options.items():
            try:
                setattr(self.settings, name, value)
            except (AttributeError, TypeError, OverflowError) as error:
                raise ModelError(f"CLARABEL rejects the option {name}={value!r}: {error}") from None
        cones = [
            clarabel.ZeroConeT(dims.zero),
            clarabel.NonnegativeConeT(dims.nonneg),
            *map(clarabel.SecondOrderConeT, dims.soc),
            *map(clarabel.PSDTriangleConeT, dims.psd),
            *(clarabel.ExponentialConeT() for _ in range(dims.exp)),
            *map(clarabel.PowerConeT, dims.p3d),
        ]
        arrays = data_map.p_of(data), data_map.q_of(data), data_map.a_of(data), data_map.b_of(data)
        try:
            return clarabel.DefaultSolver(*arrays, cones, self.settings)
        except Exception as error:
            # Clarabel has no exception class of its own.
            if "settings" not in str(error):
                raise
            raise rejection(self.session, error) from None

    def update(self, solver: Any, data: Data, last: Data) -> Any:
        data_map = self.data_map
        changes = {"q": data_map.q_of(data).tolist()}
        if data.curvature is not last.curvature:
            changes["P"] = data_map.p_values(data).tolist()
        if data.entries is not last.entries:
            changes["A"] = data_map.a_values(data).tolist()
        if data.offsets is not last.offsets:
            changes["b"] = data_map.b_of(data).tolist()
        if self.may_skip_refinement and not self.unrefined:
            setattr(self.settings, _REFINEMENT, False)
            changes["settings"], self.unrefined = self.settings, True
        solver.update(**changes)
        return solver

    def run(self, solver: Any) -> SolverResult:
        if self.session.deadline is not None:
            self.settings.time_limit = self.session.allowance("time_limit")
            solver.update(settings=self.settings)
        result = solver.solve()
        detail = str(result.status)
        if self.unrefined and detail != "Solved":
            self.may_skip_refinement = self.unrefined = False
            return SolverResult(FAILED, detail=detail)
        status = _STATUS.get(detail, FAILED)
        if status not in (SOLVED, INFEASIBLE):
            return SolverResult(status, detail=detail)
        duals = np.array(result.z, float)[self.data_map.rows]
        v = np.array(result.x, float)[self.data_map.columns] if status == SOLVED else None
        return SolverResult(status, v, duals, detail)
