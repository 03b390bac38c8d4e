"""The one description of a subproblem, from which the solvers' forms and the shown one are made.

    minimize ½ vᵀPv + qᵀv   subject to   Av + b = 0 or ≥ 0 by row, and fixed cones on v

P and A have fixed patterns. Everything that can change between solves is in P, q, A and b.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from vimodel.compile.formulation import Cache
from vimodel.declaration.records import Constraint, Expression, Variable
from vimodel.errors import MethodError
from vimodel.linalg.blocks import LARGEST_DENSE_BLOCK, Blocks
from vimodel.linalg.sparse import entry_rows
from vimodel.numerics.arrays import Floats, Ints, Mask
from vimodel.subproblems.names import Names

# CVXPY's memory for a parameter that multiplies entry by entry is the square of its length.
LONGEST_PARAMETER = 1000
# It also holds a dense matrix of variables by parameters. Beyond either limit, the problem is
# compiled at each solve with the values as constants.
MOST_PARAMETERS, MOST_PAIRS = 200_000, 50_000_000


class Units(NamedTuple):
    """The user's variables, rows and objective are the solver's times these positive numbers."""

    columns: Floats
    rows: Floats
    objective: float


class Data(NamedTuple):
    """The numbers of one solve. An array that is the same object as last time has not changed."""

    curvature: Floats
    linear: Floats
    entries: Floats
    offsets: Floats
    # Only for showing the program. None if the numbers are in the user's units.
    units: Units | None = None


@dataclass(eq=False)
class Program:
    """``quadratic`` and ``pattern`` hold the rows and columns of P's and A's entries.

    ``quadratic`` lists both triangles, and is empty for a linear program. Repeated entries add up.
    ``cones`` may only index its argument, with integers, integer arrays or slices. ``names`` is
    called when a user first looks at the program.
    """

    size: int
    quadratic: tuple[Ints, Ints]
    pattern: tuple[Ints, Ints]
    equality: Mask
    cones: Callable[[Variable], list[Constraint]]
    names: Callable[[], Names] = Names
    cached: Cache = field(default_factory=Cache)

    @cached_property
    def blocks(self) -> Blocks:
        """P's diagonal blocks."""
        return Blocks(self.size, *self.quadratic)

    @property
    def suits_parameters(self) -> bool:
        """If not, CVXPY is to compile it at each solve, with parameters' values as constants."""
        count = self.size + len(self.equality) + len(self.pattern[0]) + len(self.quadratic[0])
        return count <= MOST_PARAMETERS and self.size * count <= MOST_PAIRS

    def diagonal(self, curvature: Floats) -> Floats:
        """P's diagonal, if it has nothing else."""
        return np.maximum(np.bincount(self.quadratic[0], curvature, self.size), 0.0)

    @cached_property
    def root_pattern(self) -> tuple[Ints, Ints]:
        """The rows and columns of a matrix R with RᵀR = P, which is dense in each block."""
        blocks = self.blocks
        if blocks.largest > LARGEST_DENSE_BLOCK:
            raise MethodError(
                f"This subproblem couples {blocks.largest} variables in one quadratic form. Only "
                f"CLARABEL, OSQP, SCS and HIGHS take more than {LARGEST_DENSE_BLOCK}, and it "
                "cannot be shown as a CVXPY problem."
            )
        layout = blocks.assembled(
            [(m, np.ones(m.shape + m.shape[1:])) for m, _, _ in blocks.batches()]
        )
        return entry_rows(layout), layout.indices

    def root(self, curvature: Floats) -> Floats:
        """R's entries. CVXPY can see that ‖Rv‖² is convex whatever their values."""
        roots = []
        for members, matrices in self.blocks.dense(curvature):
            values, vectors = np.linalg.eigh(matrices)
            roots.append(
                (members, np.sqrt(np.maximum(values, 0))[..., None] * vectors.swapaxes(1, 2))
            )
        return self.blocks.assembled(roots).data


class Parameterized:
    """The program as a DPP problem in CVXPY: what a solver that is not live is given."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.v = v = cp.Variable(program.size, name="y")
        self._linear = cp.Parameter(program.size, name="linear")
        self.compiles_once = program.suits_parameters
        self._offsets: list[tuple[Any, Ints]] = []
        self._entries: list[tuple[Any, Ints]] = []
        # The linear constraints with their rows' numbers, equations first.
        self.linear = [self._rows(kind) for kind in (True, False) if kind in program.equality]
        objective = self._linear @ v
        self._curved = np.unique(program.quadratic[0])
        if program.blocks.diagonal:
            curvature = cp.Parameter(len(self._curved), name="curvature", nonneg=True)
            objective += curvature @ cp.square(v[self._curved]) / 2
            self._curvature: list[tuple[Any, Any]] = [(curvature, slice(None))]
        else:
            root, self._curvature = self._times(
                "root_of_curvature", program.size, *program.root_pattern
            )
            objective += cp.sum_squares(root) / 2
        self.problem = cp.Problem(
            cp.Minimize(objective), [c for _, c in self.linear] + program.cones(v)
        )
        self._last: Any = Data(np.zeros(0), np.zeros(0), np.zeros(0), np.zeros(0))

    def _rows(self, is_equality: bool) -> tuple[Ints, Constraint]:
        chosen, row_of = self.program.equality == is_equality, self.program.pattern[0]
        rows, entries = np.flatnonzero(chosen), np.flatnonzero(chosen[row_of])
        value = self._rows_of(rows, entries, (chosen.cumsum() - 1)[row_of[entries]])
        return rows, value == 0 if is_equality else value >= 0

    def _rows_of(self, rows: Ints, entries: Ints, places: Ints) -> Expression:
        """Av + b on some rows, from their entries and each entry's place among those rows."""
        kind = "equality" if self.program.equality[rows[0]] else "inequality"
        offsets = cp.Parameter(len(rows), name=f"{kind}_offsets")
        self._offsets.append((offsets, rows))
        if not len(entries):
            return offsets + 0 * self.v[0]
        columns = self.program.pattern[1][entries]
        product, pieces = self._times(f"{kind}_entries", len(rows), places, columns)
        self._entries.extend((values, entries[at]) for values, at in pieces)
        return product + offsets

    def _times(
        self, name: str, height: int, rows: Ints, columns: Ints
    ) -> tuple[Expression, list[tuple[Any, Any]]]:
        """A sparse matrix of parameters times v; and each parameter, with the entries it holds."""
        step, terms, pieces = LONGEST_PARAMETER if self.compiles_once else len(rows), [], []
        for first in range(0, len(rows), step):
            at = np.arange(first, min(first + step, len(rows)))
            values = cp.Parameter(len(at), name=f"{name}_{first}" if first else name)
            gather = sp.csr_array((np.ones(len(at)), (rows[at], at - first)), (height, len(at)))
            terms.append(gather @ cp.multiply(values, self.v[columns[at]]))
            pieces.append((values, at))
        return sum(terms[1:], terms[0]), pieces

    def load(self, data: Data) -> None:
        """Give the parameters these values."""
        last, self._last = self._last, data
        self._linear.value = data.linear
        if data.curvature is not last.curvature:
            _assign(self._curvature, self._curvature_of(data.curvature))
        if data.offsets is not last.offsets:
            _assign(self._offsets, data.offsets)
        if data.entries is not last.entries:
            _assign(self._entries, data.entries)

    def _curvature_of(self, data: Floats) -> Floats:
        if self.program.blocks.diagonal:
            return self.program.diagonal(data)[self._curved]
        return self.program.root(data)


def _assign(parameters: list[tuple[Any, Any]], values: Floats) -> None:
    for parameter, at in parameters:
        parameter.value = values[at]
