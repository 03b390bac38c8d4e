"""The nearest semidefinite matrix, and the nearest correlation matrix, as VIs."""

from collections.abc import Iterator
from dataclasses import replace

import cvxpy as cp
import numpy as np

import vimodel as vm
from benchmarks.measure import Line, Settings, certified, require, timed, within
from vimodel.numerics.arrays import Floats

# As a share of the target's norm. The conic solvers' defaults give four or five digits.
ACCURACY = 1e-4
# Clarabel factors a dense matrix of order side² / 2 at each step, so beyond this SCS runs alone.
LARGEST_FOR_CLARABEL = 50
JUDGED_SIDE = 100


def semidefinite_part(matrix: Floats) -> Floats:
    """The projection on the semidefinite cone, which sets negative eigenvalues to zero."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 0)) @ vectors.T


class Nearest:
    """The semidefinite X nearest to a random symmetric A, with a unit diagonal if asked."""

    def __init__(self, side: int, unit_diagonal: bool = False) -> None:
        self.side, self.unit_diagonal = side, unit_diagonal
        self.case = f"side {side}, unit diagonal" if unit_diagonal else f"side {side}"
        noise = np.random.default_rng(side).normal(size=(side, side))
        self.target = (noise + noise.T) / 2

    def declare(self) -> tuple[vm.VI, cp.Variable]:
        vi = vm.VI()
        x = vi.variable("X", self.target.shape, psd=True)
        vi.operator(x, x - self.target)
        if self.unit_diagonal:
            vi.subject_to(cp.diag(x) == 1)
        return vi, x

    def by_vimodel(self) -> Floats:
        vi, x = self.declare()
        return certified(vi.solve())[x]

    def by_cvxpy(self, solver: str) -> Floats:
        x = cp.Variable(self.target.shape, PSD=True)
        diagonal = [cp.diag(x) == 1] if self.unit_diagonal else []
        cp.Problem(cp.Minimize(cp.sum_squares(x - self.target)), diagonal).solve(solver=solver)
        return x.value

    def error(self, x: Floats) -> float:
        """How far X is from the eigenvalue formula.

        With a unit diagonal the formula applies to A + diag(y), where y is the diagonal's
        multiplier. Complementarity says (X − A − diag(y)) X = 0, whose diagonal gives y.
        """
        if not np.isfinite(x).all():
            return np.inf
        shifted, off_unit = self.target, 0.0
        if self.unit_diagonal:
            shifted = self.target + np.diag(np.diag((x - self.target) @ x))
            off_unit = np.abs(np.diag(x) - 1).max()
        off_formula = np.linalg.norm(x - semidefinite_part(shifted)) / np.linalg.norm(self.target)
        return float(max(off_formula, off_unit))


def _race(problem: Nearest) -> Line:
    ours, x = timed(problem.by_vimodel)
    require("vimodel", problem.error(x), ACCURACY)
    theirs = {}
    for solver in ["SCS", "Clarabel"] if problem.side <= LARGEST_FOR_CLARABEL else ["SCS"]:
        theirs[solver], x = timed(problem.by_cvxpy, solver.upper())
        require(solver, problem.error(x), ACCURACY)
    best = min(theirs, key=theirs.__getitem__)
    line = within(problem.case, ours, f"CVXPY on {best}", theirs[best], 3)
    # The smaller sides have no target. They show whether the time jumps between them.
    return line if problem.side == JUDGED_SIDE else replace(line, target="", met=None)


def psd(settings: Settings) -> Iterator[Line]:
    for side in [4] if settings.small else [36, 40, 50, JUDGED_SIDE]:
        for unit_diagonal in (False, True):
            yield _race(Nearest(side, unit_diagonal))
