"""Where a program's numbers go in a live solver's arrays.

CVXPY compiles the program's cones once, which may add variables and rows of its own. The linear
rows need no compiling: they go in front of CVXPY's equations and inequalities, where it would put
them. From then on values are written straight into the solver.
"""

import warnings
from copy import copy
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from vimodel.numerics.arrays import Floats, Ints
from vimodel.subproblems.adapter import PROCESS_STATE
from vimodel.subproblems.program import Data, Program


class _Compressed:
    """A fixed pattern, stored by columns. Entries that share a position add up."""

    def __init__(self, rows: Ints, columns: Ints, shape: tuple[int, int]) -> None:
        # Solvers want 32-bit indices, and SciPy sorts those faster.
        where = rows.astype(np.int32, copy=False), columns.astype(np.int32, copy=False)
        # Each entry's value is its number, so the stored values show where each entry went.
        self.numbered = sp.csc_matrix((np.arange(len(rows)), where), shape)
        self.places: Ints | None = None
        if self.numbered.nnz < len(rows):
            keys = columns.astype(np.int64) * shape[0] + rows
            self.places = np.unique(keys, return_inverse=True)[1]

    def stored(self, values: Floats) -> Floats:
        if self.places is None:
            return values[self.numbered.data]
        return np.bincount(self.places, values)

    def matrix(self, stored: Floats) -> Any:
        own = self.numbered
        return sp.csc_matrix((stored, own.indices, own.indptr), own.shape)


class DataMap:
    """The compiled form Av + s = b with s in cones, and where the program's numbers go in it."""

    warned = False

    def __init__(self, program: Program) -> None:
        v = cp.Variable(program.size)
        # The objective only makes sure that v is among the variables when there are no cones.
        problem = cp.Problem(cp.Minimize(v[0]), program.cones(v))
        with PROCESS_STATE, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Power atom with exponent")
            data, _, _ = problem.get_problem_data(cp.CLARABEL, canon_backend="SCIPY")
        first, conic = data["param_prob"].var_id_to_col[v.id], sp.coo_matrix(data["A"])
        self.size, self.columns = len(data["c"]), slice(first, first + program.size)

        # The rows are our equations, CVXPY's, our inequalities, CVXPY's, and then the cones.
        equality, self.dims = program.equality, copy(data["dims"])
        equations, theirs = int(equality.sum()), np.arange(len(data["b"]))
        theirs += np.where(theirs < self.dims.zero, equations, len(equality))
        self.dims.zero += equations
        self.dims.nonneg += len(equality) - equations
        self.rows = np.where(equality, equality.cumsum(), self.dims.zero + (~equality).cumsum()) - 1
        self.b = np.zeros(len(equality) + len(theirs))
        self.b[theirs] = data["b"]
        self.polyhedral = self.dims.zero + self.dims.nonneg == len(self.b)

        self._conic_entries = conic.data
        self._a = _Compressed(
            np.concatenate([self.rows[program.pattern[0]], theirs[conic.row]]),
            np.concatenate([program.pattern[1] + first, conic.col]),
            (len(self.b), self.size),
        )
        rows, columns = program.quadratic
        self._upper = upper = np.flatnonzero(rows <= columns)
        self._p = _Compressed(rows[upper] + first, columns[upper] + first, (self.size, self.size))

    @classmethod
    def of(cls, program: Program) -> "DataMap | None":
        """None if this CVXPY compiles to a form that is not understood."""
        try:
            return cls(program)
        except (LookupError, AttributeError, TypeError) as error:
            if not cls.warned:
                cls.warned = True
                warnings.warn(
                    f"vimodel cannot update solvers in place with CVXPY {cp.__version__} "
                    f"({error}); it uses the slower problem.solve() instead.",
                    RuntimeWarning,
                    stacklevel=1,
                )
            return None

    def q_of(self, data: Data) -> Floats:
        if len(data.linear) == self.size:
            return data.linear
        q = np.zeros(self.size)
        q[self.columns] = data.linear
        return q

    def p_values(self, data: Data) -> Floats:
        """The stored values of P's upper triangle."""
        return self._p.stored(data.curvature[self._upper])

    def a_values(self, data: Data) -> Floats:
        return self._a.stored(np.concatenate([-data.entries, self._conic_entries]))

    def p_of(self, data: Data) -> Any:
        return self._p.matrix(self.p_values(data))

    def a_of(self, data: Data) -> Any:
        return self._a.matrix(self.a_values(data))

    def b_of(self, data: Data) -> Floats:
        b = self.b.copy()
        b[self.rows] = data.offsets
        return b
