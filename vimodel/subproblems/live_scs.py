"""SCS, which keeps its factorization while only q and b change."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from vimodel.numerics.arrays import Floats, Ints, largest
from vimodel.numerics.tolerances import ROUGH_SOLVE
from vimodel.subproblems.adapter import (
    DEFAULTS,
    FAILED,
    INFEASIBLE,
    PROCESS_STATE,
    SOLVED,
    UNBOUNDED,
    SolverResult,
    pass_on_interrupt,
    rejection,
)
from vimodel.subproblems.data_map import DataMap
from vimodel.subproblems.live import BadData, Live
from vimodel.subproblems.program import Data
from vimodel.subproblems.quiet import Quiet
from vimodel.subproblems.session import Session

# By SCS's ``status_val``.
_STATUS = {1: SOLVED, 2: SOLVED, -1: UNBOUNDED, -2: INFEASIBLE}
_INACCURATE, _INTERRUPTED = 2, -5
_TIME = "time_limit_secs"


def is_rough_answer(info: dict[str, Any], linear: Floats) -> bool:
    """SCS calls any iterate at its limits "solved (inaccurate)". Whether this one is close."""
    return max(info["res_pri"], info["res_dual"]) <= ROUGH_SOLVE * (1 + largest(linear))


class Scs(Live):
    """A new P or A needs a new solver object, which starts from the last one's answer."""

    # The tolerance only says when to stop, and an iterate at the limit is judged more loosely.
    loosens = False

    def __init__(self, data_map: DataMap, session: Session) -> None:
        import scs

        super().__init__(data_map, session)
        self.quiet, self.order = Quiet(session.options), _row_order(data_map)
        # Before version 3.4, the time limit is fixed at set-up.
        self.takes_new_limit = _TIME in getattr(scs, "SOLVE_SETTINGS", ())
        self.start: dict[str, Floats] = {}
        self.linear = np.zeros(0)

    def set_up(self, data: Data, tolerance: float) -> Any:
        self.start = {}
        return self._new_solver(data)

    def _new_solver(self, data: Data) -> Any:
        import scs

        data_map, dims, self.linear = self.data_map, self.data_map.dims, data.linear
        arrays = {"A": data_map.a_of(data), "b": self._b_of(data), "c": data_map.q_of(data)}
        cones = {"z": dims.zero, "l": dims.nonneg, "q": dims.soc, "s": dims.psd}
        cones |= {"ep": dims.exp, "p": dims.p3d}
        if dims.psd:
            arrays["A"] = arrays["A"][self.order]
        if not len(self.order):
            arrays["A"], cones["l"] = sp.csc_matrix((1, data_map.size)), 1
        if data.curvature.any():
            arrays["P"] = data_map.p_of(data)
        try:
            return self.quiet(scs.SCS, arrays, cones, **self._settings())
        except (ValueError, TypeError, OverflowError, ImportError) as error:
            # SCS checks the settings itself, and reports anything that goes wrong later like this.
            if "ScsWork allocation error" in str(error):
                raise BadData(self.quiet.complaint or "the set-up failed") from None
            if not self.session.options:
                raise
            raise rejection(self.session, error) from None

    def _b_of(self, data: Data) -> Floats:
        """SCS needs a row, so a program with none gets 0 + 1 ≥ 0."""
        return self.data_map.b_of(data)[self.order] if len(self.order) else np.ones(1)

    def _settings(self) -> dict[str, Any]:
        import scs

        tolerances = dict.fromkeys(("eps_abs", "eps_rel"), self.accuracy)
        settings = {"verbose": False, **DEFAULTS["SCS"], **tolerances, **self.session.options}
        if self.session.deadline is not None:
            settings[_TIME] = self.session.allowance(_TIME)
        # These three are CVXPY's, and mean here what they mean there.
        settings.pop("use_quad_obj", None)
        if "eps" in settings:
            settings["eps_abs"] = settings["eps_rel"] = settings.pop("eps")
        if hasattr(scs, "LinearSolver") and "use_indirect" in settings:
            chosen = "cpu_indirect" if settings.pop("use_indirect") else "qdldl"
            settings.setdefault("linear_solver", chosen)
        return settings

    def update(self, solver: Any, data: Data, last: Data) -> Any:
        stale_limit = self.session.deadline is not None and not self.takes_new_limit
        if stale_limit or data.curvature is not last.curvature or data.entries is not last.entries:
            return self._new_solver(data)
        self.linear = data.linear
        self.quiet(solver.update, self._b_of(data), self.data_map.q_of(data))
        return solver

    def run(self, solver: Any) -> SolverResult:
        with PROCESS_STATE:
            if self.session.deadline is not None and self.takes_new_limit:
                solver.update(**{_TIME: self.session.allowance(_TIME)})
            result = self.quiet(solver.solve, warm_start=bool(self.start), **self.start)
        info = result["info"]
        if info["status_val"] == _INTERRUPTED:
            pass_on_interrupt()
            return self.run(solver)
        status = _STATUS.get(info["status_val"], FAILED)
        if info["status_val"] == _INACCURATE and not is_rough_answer(info, self.linear):
            status = FAILED
        if status == INFEASIBLE:
            return SolverResult(status, None, result["y"][self.data_map.rows], info["status"])
        if status != SOLVED:
            return SolverResult(status, detail=info["status"])
        self.start = {name: result[name] for name in "xys"}
        v, duals = result["x"][self.data_map.columns].copy(), result["y"][self.data_map.rows]
        return SolverResult(status, v, duals, info["status"])


def _row_order(data_map: DataMap) -> Ints:
    """SCS lists a symmetric matrix's upper triangle by rows, and the data map by columns."""
    dims, order = data_map.dims, np.arange(len(data_map.b))
    first = dims.zero + dims.nonneg + sum(dims.soc)
    for side in dims.psd:
        rows, columns = np.triu_indices(side)
        order[first : first + len(rows)] = first + columns * (columns + 1) // 2 + rows
        first += len(rows)
    return order
