"""The one description of a subproblem, from which both solver paths are made.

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

# CVXPY's memory for a parameter that multiplies entry by entry is the square of its length.
LONGEST_PARAMETER = 1000
# It also holds a dense matrix of variables by parameters. Beyond either limit, the problem is
# compiled at each solve with the values as constants.
MOST_PARAMETERS, MOST_PAIRS = 200_000, 50_000_000


class Data(NamedTuple):
    """The numbers of one solve. An array that is the same object as last time has not changed."""

    curvature: Floats
    linear: Floats
    entries: Floats
    offsets: Floats


@dataclass(eq=False)
class Program:
    """``quadratic`` and ``pattern`` hold the rows and columns of P's and A's entries.

    ``quadratic`` lists both triangles, and is empty for a linear program. Repeated entries add up.
    """

    size: int
    quadratic: tuple[Ints, Ints]
    pattern: tuple[Ints, Ints]
    equality: Mask
    cones: Callable[[Variable], list[Constraint]]
    cached: Cache = field(default_factory=Cache)

    @cached_property
    def blocks(self) -> Blocks:
        """P's diagonal blocks."""
        return Blocks(self.size, *self.quadratic)

    def constraints(
        self, v: Variable, rows_of: Callable[[Ints, Ints, Ints], Expression]
    ) -> tuple[list[tuple[Ints, Constraint]], list[Constraint]]:
        """The linear constraints with their rows' numbers, equalities first, and the cones.

        ``rows_of(rows, entries, places)`` gives Av + b on some rows, from their entries and each
        entry's place among those rows.
        """
        linear = []
        for is_equality in (True, False):
            chosen = self.equality == is_equality
            if chosen.any():
                rows, entries = np.flatnonzero(chosen), np.flatnonzero(chosen[self.pattern[0]])
                value = rows_of(rows, entries, (chosen.cumsum() - 1)[self.pattern[0][entries]])
                linear.append((rows, value == 0 if is_equality else value >= 0))
        return linear, self.cones(v)


class Parameterized:
    """The program as a DPP problem in CVXPY: what any solver can be given, and users can read."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.v = v = cp.Variable(program.size, name="y")
        self._linear = cp.Parameter(program.size, name="linear")
        count = (
            program.size
            + len(program.equality)
            + len(program.pattern[0])
            + len(program.quadratic[0])
        )
        # If not, CVXPY is to compile it at each solve, with the parameters' values as constants.
        self.compiles_once = count <= MOST_PARAMETERS and program.size * count <= MOST_PAIRS
        self._offsets: list[tuple[Any, Ints]] = []
        self._entries: list[tuple[Any, Ints]] = []
        self.linear, cones = program.constraints(v, self._rows_of)
        objective = self._linear @ v
        blocks = program.blocks
        if blocks.largest > LARGEST_DENSE_BLOCK:
            raise MethodError(
                f"This subproblem couples {blocks.largest} variables in one quadratic form. Only "
                f"CLARABEL, OSQP, SCS and HIGHS take more than {LARGEST_DENSE_BLOCK}."
            )
        self._curved = np.unique(program.quadratic[0])
        if blocks.diagonal:
            curvature = cp.Parameter(len(self._curved), name="curvature", nonneg=True)
            objective += curvature @ cp.square(v[self._curved]) / 2
            self._curvature: list[tuple[Any, Any]] = [(curvature, slice(None))]
        else:
            layout = blocks.assembled(
                [(m, np.ones(m.shape + m.shape[1:])) for m, _, _ in blocks.batches()]
            )
            root, self._curvature = self._times(
                "root_of_curvature", layout.shape[0], entry_rows(layout), layout.indices
            )
            objective += cp.sum_squares(root) / 2
        self.problem = cp.Problem(cp.Minimize(objective), [c for _, c in self.linear] + cones)
        self._last: Any = Data(*[np.zeros(0)] * 4)

    def _rows_of(self, rows: Ints, entries: Ints, places: Ints) -> Expression:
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
        blocks = self.program.blocks
        if blocks.diagonal:
            return np.maximum(np.bincount(blocks.rows, data, blocks.size)[self._curved], 0.0)
        roots = []
        for members, matrices in blocks.dense(data):
            values, vectors = np.linalg.eigh(matrices)
            roots.append(
                (members, np.sqrt(np.maximum(values, 0))[..., None] * vectors.swapaxes(1, 2))
            )
        return blocks.assembled(roots).data


def _assign(parameters: list[tuple[Any, Any]], values: Floats) -> None:
    for parameter, at in parameters:
        parameter.value = values[at]
