"""HiGHS, which is given rows with one entry as bounds, and starts an LP from the last basis."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp

from vimodel.numerics.arrays import Floats, largest
from vimodel.numerics.tolerances import LOOSE_SOLVE
from vimodel.subproblems.adapter import (
    DEFAULTS,
    FAILED,
    INFEASIBLE,
    SOLVED,
    UNBOUNDED,
    SolverResult,
    refusal,
    rejection,
)
from vimodel.subproblems.data_map import DataMap
from vimodel.subproblems.live import BadData, Live
from vimodel.subproblems.program import Data
from vimodel.subproblems.session import Session

# HiGHS's active-set method can cycle for ever, so it gets this many steps for each row and column.
QP_STEPS = 50
_STATUS = {"Optimal": SOLVED, "Infeasible": INFEASIBLE, "Unbounded": UNBOUNDED}


class _Rows:
    """The data map's rows Av ≤ b, the first of them equations, split into bounds and the rest.

    ``single`` lists the rows a × v[column] ≤ b with a ≠ 0, and ``general`` those of ``matrix``.
    """

    def __init__(self, data_map: DataMap, data: Data) -> None:
        whole, self.size = data_map.a_of(data).tocsr(), data_map.size
        whole.eliminate_zeros()
        counts, self.equations = np.diff(whole.indptr), data_map.dims.zero
        self.single, self.general = np.flatnonzero(counts == 1), np.flatnonzero(counts != 1)
        self.matrix, at = whole[self.general].tocsc(), whole.indptr[self.single]
        self.column, self.a = whole.indices[at], whole.data[at]
        equation = self.single < self.equations
        self.below, self.above = equation | (self.a < 0), equation | (self.a > 0)

    def load(self, b: Floats) -> None:
        """Set the limits of the general rows, and each column's tightest bounds."""
        self.row_upper = b[self.general]
        self.row_lower = np.where(self.general < self.equations, self.row_upper, -np.inf)
        self.limit = b[self.single] / self.a
        self.lower, self.upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        np.maximum.at(self.lower, self.column[self.below], self.limit[self.below])
        np.minimum.at(self.upper, self.column[self.above], self.limit[self.above])

    def multipliers(self, row_duals: Floats, reduced_costs: Floats) -> Floats:
        """A column's reduced cost goes to the first row that gives the bound which it presses."""
        found = np.zeros(len(self.single) + len(self.general))
        found[self.general] = -row_duals
        cost = reduced_costs[self.column]
        on_lower = (cost > 0) & self.below & (self.limit == self.lower[self.column])
        on_upper = (cost < 0) & self.above & (self.limit == self.upper[self.column])
        pressed = np.flatnonzero(on_lower | on_upper)
        first = pressed[np.unique(self.column[pressed], return_index=True)[1]]
        found[self.single[first]] = -cost[first] / self.a[first]
        return found

    def crossing(self) -> Floats | None:
        """The Farkas certificate made of two bounds that cross, if any do."""
        excess = self.lower - self.upper
        column = int(excess.argmax())
        if not excess[column] > 0:
            return None
        pressed, no_rows = 1.0 * (np.arange(self.size) == column), np.zeros(len(self.general))
        return self.multipliers(no_rows, pressed) + self.multipliers(no_rows, -pressed)

    def empty_row(self) -> Floats | None:
        """The Farkas certificate made of a row without entries that fails, if one does."""
        empty = np.bincount(self.matrix.indices, minlength=len(self.general)) == 0
        excess = np.where(empty, np.maximum(self.row_lower, -self.row_upper), 0.0)
        if not (excess > 0).any():
            return None
        found, worst = np.zeros(len(self.single) + len(self.general)), excess.argmax()
        found[self.general[worst]] = -np.sign(self.row_upper[worst])
        return found


class Highs(Live):
    # HiGHS keeps its own tolerances: it ends on a vertex or an active set, not near one.
    loosens = False

    def __init__(self, data_map: DataMap, session: Session) -> None:
        if not data_map.polyhedral:
            raise refusal("HIGHS", conic=True)
        super().__init__(data_map, session)

    def set_up(self, data: Data, tolerance: float) -> Any:
        import highspy

        solver, options = highspy.Highs(), {**DEFAULTS["HIGHS"], **self.session.options}
        verbose = bool(options.pop("verbose", False))
        steps = QP_STEPS * (self.data_map.size + len(data.offsets))
        usual = {"log_to_console": verbose, "qp_iteration_limit": min(steps, 2**31 - 1)}
        for name, value in (usual | options).items():
            try:
                accepted = solver.setOptionValue(name, value).name != "kError"
            except TypeError:
                accepted = False
            if not accepted:
                raise rejection(self.session, f"it does not take {name}={value!r}")
        self.rows = _Rows(self.data_map, data)
        self._pass_model(solver, data)
        return solver

    def update(self, solver: Any, data: Data, last: Data) -> Any:
        basis, general = solver.getBasis(), self.rows.general
        if data.entries is not last.entries:
            self.rows = _Rows(self.data_map, data)
        self._pass_model(solver, data)
        linear = not (data.curvature.any() or last.curvature.any())
        if linear and basis.valid and np.array_equal(general, self.rows.general):
            solver.setBasis(basis)
        return solver

    def _pass_model(self, solver: Any, data: Data) -> None:
        import highspy

        data_map, rows, a = self.data_map, self.rows, self.rows.matrix
        self.data = data
        rows.load(data_map.b_of(data))
        status = solver.passModel(
            *(data_map.size, len(rows.general), a.nnz),
            *(int(highspy.MatrixFormat.kColwise), int(highspy.ObjSense.kMinimize), 0.0),
            *(data_map.q_of(data), rows.lower, rows.upper, rows.row_lower, rows.row_upper),
            *(a.indptr, a.indices, a.data),
            # No variable is an integer.
            np.zeros(data_map.size, np.int32),
        )
        if data.curvature.any() and status.name != "kError":
            # The upper triangle by rows is the lower one by columns, which HiGHS takes.
            p, triangular = data_map.p_of(data).tocsr(), int(highspy.HessianFormat.kTriangular)
            status = solver.passHessian(p.shape[0], p.nnz, triangular, p.indptr, p.indices, p.data)
        if status.name == "kError":
            raise BadData("a number is beyond the range that HiGHS takes")

    def run(self, solver: Any) -> SolverResult:
        limit = self.session.allowance("time_limit") or self.session.options.get("time_limit")
        if limit is not None:
            # HiGHS's clock runs on from one solve to the next.
            solver.setOptionValue("time_limit", solver.getRunTime() + float(limit))
        solver.run()
        detail = solver.getModelStatus().name.removeprefix("k")
        status = _STATUS.get(detail, FAILED)
        if status == INFEASIBLE:
            return SolverResult(status, None, self._certificate(solver), detail)
        if status != SOLVED:
            return SolverResult(status, detail=detail)
        found = solver.getSolution()
        duals = self.rows.multipliers(np.array(found.row_dual), np.array(found.col_dual))
        v = np.array(found.col_value)
        # HiGHS adds a little to P's diagonal, which can give an unbounded program a far minimizer.
        added = {**DEFAULTS["HIGHS"], **self.session.options}["qp_regularization_value"]
        if float(added) * largest(v) > LOOSE_SOLVE and self.data.curvature.any():
            status = self._status_by_rays()
            if status != SOLVED:
                return SolverResult(status, detail="a far answer, bounded by regularization")
        return SolverResult(status, v[self.data_map.columns], duals[self.data_map.rows], detail)

    def _status_by_rays(self) -> str:
        """UNBOUNDED if the objective falls along a ray d with Pd = 0 that no row blocks."""
        data_map, rows = self.data_map, self.rows
        upper, q = data_map.p_of(self.data), data_map.q_of(self.data)
        matrix = sp.vstack([rows.matrix, upper + sp.triu(upper, 1).T], format="csr")
        sizes = abs(matrix).max(axis=1).toarray().ravel()
        matrix = sp.diags_array(1 / np.where(sizes > 0, sizes, 1.0)) @ matrix
        lower = np.append(np.where(rows.row_lower > -np.inf, 0, -np.inf), np.zeros(len(q)))
        found = milp(
            q,
            constraints=LinearConstraint(matrix, lower, 0.0),
            bounds=Bounds(-1.0 * np.isinf(rows.lower), 1.0 * np.isinf(rows.upper)),
            options={"time_limit": self.session.allowance("time_limit") or np.inf},
        )
        if not found.success:
            return FAILED
        return UNBOUNDED if found.fun < -LOOSE_SOLVE * (np.abs(q) @ np.abs(found.x)) else SOLVED

    def _certificate(self, solver: Any) -> Floats | None:
        """HiGHS's ray weighs the general rows, and the bounds cancel what those leave."""
        rows = self.rows
        # HiGHS sees these two before its simplex method starts, and then has no ray.
        for found in (rows.crossing(), rows.empty_row()):
            if found is not None:
                return found[self.data_map.rows]
        _, exists, ray = solver.getDualRay()
        return rows.multipliers(ray, -(rows.matrix.T @ ray))[self.data_map.rows] if exists else None
