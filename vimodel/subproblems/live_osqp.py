"""OSQP, updated in place."""

from typing import Any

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
    SolverResult,
    pass_on_interrupt,
    refusal,
    rejection,
)
from vimodel.subproblems.data_map import DataMap
from vimodel.subproblems.live import BadData, Live
from vimodel.subproblems.program import Data
from vimodel.subproblems.quiet import Quiet
from vimodel.subproblems.session import Session

# OSQP cuts bounds off here, and skips an update whose bounds then cross.
OSQP_INFINITY = 1e30


_STATUS = {
    "solved": SOLVED,
    "solved inaccurate": SOLVED,
    "primal infeasible": INFEASIBLE,
    "dual infeasible": UNBOUNDED,
}


class Osqp(Live):
    def __init__(self, data_map: DataMap, session: Session) -> None:
        if not data_map.polyhedral:
            raise refusal("OSQP", conic=True)
        super().__init__(data_map, session)
        self.quiet = Quiet(session.options)

    def _limits(self, data: Data) -> dict[str, Floats]:
        upper = self.data_map.b_of(data)
        lower = upper.copy()
        lower[self.data_map.dims.zero :] = -np.inf
        if (lower > OSQP_INFINITY).any() or (upper < -OSQP_INFINITY).any():
            raise BadData(f"a constraint's constant is beyond {OSQP_INFINITY:g}")
        return {"l": lower, "u": upper}

    def set_up(self, data: Data, tolerance: float) -> Any:
        import osqp

        data_map = self.data_map
        options = {
            "verbose": False,
            **DEFAULTS["OSQP"],
            **dict.fromkeys(("eps_abs", "eps_rel"), tolerance),
            **self.session.options,
        }
        # Naming the algebra saves a search for the others at every set-up.
        solver = osqp.OSQP(algebra="builtin")
        try:
            matrices = data_map.p_of(data), data_map.q_of(data), data_map.a_of(data)
            self.quiet(solver.setup, *matrices, **self._limits(data), **options)
        except osqp.OSQPException as error:
            reason = osqp.SolverError(error.args[0]).name
            if reason != "OSQP_SETTINGS_VALIDATION_ERROR":
                raise BadData(reason) from None
            raise rejection(self.session, self.quiet.complaint) from None
        except (ValueError, TypeError, AssertionError) as error:
            if not self.session.options:
                raise
            raise rejection(self.session, error) from None
        return solver

    def update(self, solver: Any, data: Data, last: Data) -> Any:
        data_map = self.data_map
        changes = {"q": data_map.q_of(data)}
        if data.curvature is not last.curvature:
            changes["Px"] = data_map.p_values(data)
        if data.entries is not last.entries:
            changes["Ax"] = data_map.a_values(data)
        if data.offsets is not last.offsets:
            changes.update(self._limits(data))
        self.quiet(solver.update, **changes)
        # OSQP tells of a matrix that it cannot factor only by printing.
        return self.set_up(data, TIGHT_SOLVE) if self.quiet.printed else solver

    def run(self, solver: Any) -> SolverResult:
        with PROCESS_STATE:
            if self.session.deadline is not None:
                solver.update_settings(time_limit=self.session.allowance("time_limit"))
            result = self.quiet(solver.solve, raise_error=False)
        if result.info.status == "interrupted":
            pass_on_interrupt()
        detail, rows = result.info.status, self.data_map.rows
        status = _STATUS.get(detail, FAILED)
        if status == INFEASIBLE:
            return SolverResult(status, None, result.prim_inf_cert[rows], detail)
        if status != SOLVED:
            return SolverResult(status, detail=detail)
        return SolverResult(status, result.x[self.data_map.columns], result.y[rows], detail)
