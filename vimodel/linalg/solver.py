"""Newton systems (J + shift) d = b, factored by the first of ``ROUTES`` that fits J's pattern."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from vimodel.linalg import bordered
from vimodel.linalg.bordered import Border
from vimodel.linalg.factors import DenseLU, Diagonal, Factorization, Singular, SparseLU
from vimodel.linalg.jacobian import SparseJacobian
from vimodel.linalg.sparse import Part, entry_rows
from vimodel.numerics.arrays import Floats, Ints, Mask, finite, largest
from vimodel.numerics.tolerances import REFINED_SOLVE, UNRELIABLE_SOLVE

# The positions of a batch of cones, and a dense matrix to add for each.
ConeBlocks = Sequence[tuple[Ints, Floats]]

# LAPACK is the faster up to this order, and for matrices with more than this share of nonzeros.
ALWAYS_DENSE, DENSE_SHARE = 160, 0.06
# The analysis of a pattern is kept for later solves, up to this many entries.
LARGEST_KEPT = 1_000_000
# Proximal weights ε for the scaled J + εI. The next is tried if that is singular in floating point.
REGULARIZATION = (1e-10, 1e-7, 1e-4)


class Route(NamedTuple):
    """One way to factor. Unless it is ``stable``, pivoting takes over where it breaks down."""

    applies: Callable[[NewtonMatrix], bool]
    factor: Callable[[NewtonMatrix], Factorization]
    stable: bool = False
    # The relative residual that iterative refinement aims for; None if the route needs none.
    refined: float | None = REFINED_SOLVE
    # Whether it beats a conic solver's general sparse algebra.
    fast: bool = False


def _bordered(interior: bordered.Interior, **options: Any) -> Route:
    return Route(
        lambda a: a.pattern.border is not None and a.pattern.border.interior is interior,
        lambda a: a.pattern.border.factor(*a.entries),
        **options,
    )


PIVOTING = Route(lambda a: True, lambda a: SparseLU(a.sparse(), pivoting=True), stable=True)
ROUTES = (
    Route(lambda a: a.is_dense, lambda a: a.dense_lu(), stable=True, refined=None, fast=True),
    _bordered(bordered.diagonal, fast=True),
    _bordered(bordered.small_blocks, fast=True),
    _bordered(bordered.narrow_border),
    # Pivoting is no fallback for GMRES: the LU factors of these matrices fill in beyond use.
    _bordered(bordered.iterative, stable=True, refined=UNRELIABLE_SOLVE / 100),
    Route(lambda a: True, lambda a: SparseLU(a.sparse())),
)


def has_fast_route(jacobian: SparseJacobian, primal: int) -> bool:
    """Whether dense or block algebra applies, which a general sparse solver cannot match."""
    ones = np.ones(jacobian.n)
    a = NewtonMatrix(LinearSolver(ones, ones, primal), jacobian, ones, ones == 0, ())
    return any(route.applies(a) for route in ROUTES if route.fast)


class LinearSolver:
    """Factors the matrices of one system, scaled by ``rows`` and ``columns``.

    The first ``primal`` coordinates are variables. ``regularization`` lists the proximal weights to
    try, and ``used`` counts the factorizations by name.
    """

    def __init__(
        self,
        rows: Floats,
        columns: Floats,
        primal: int,
        regularization: Sequence[float] = REGULARIZATION,
        used: Counter[str] | None = None,
    ) -> None:
        self.rows, self.columns, self.n, self.primal = rows, columns, len(rows), primal
        self.regularization, self.used = regularization, Counter() if used is None else used
        # Set for good once a route without pivoting has broken down.
        self.pivoting = False
        self._dense: tuple[SparseJacobian, Floats] | None = None
        self._pattern: _Pattern | None = None

    def factor(
        self, jacobian: SparseJacobian, shift: Floats, fixed: Mask, blocks: ConeBlocks = ()
    ) -> Factorization:
        """J + diag(shift) + blocks, without the ``fixed`` coordinates, where solves give 0."""
        seen = self._dense is not None and self._dense[0] is jacobian
        if not (finite(shift) and (seen or finite(jacobian.data))):
            raise Singular
        return _Factored(NewtonMatrix(self, jacobian, shift, fixed, blocks))

    def regularized(
        self, jacobian: SparseJacobian, shift: Floats | float, fixed: Mask, blocks: ConeBlocks = ()
    ) -> Factorization:
        """``factor`` with a proximal term, which picks a nearby solution where there are many."""
        ratio = self.rows / self.columns
        for weight in self.regularization[:-1]:
            with suppress(Singular):
                return self.factor(jacobian, shift + weight * ratio, fixed, blocks)
        return self.factor(jacobian, shift + self.regularization[-1] * ratio, fixed, blocks)

    def scaled_dense(self, jacobian: SparseJacobian) -> Floats:
        """The scaled Jacobian as an array. An affine system has one, which is converted once."""
        if self._dense is None or self._dense[0] is not jacobian:
            dense = jacobian.dense()
            dense *= self.columns
            dense /= self.rows[:, None]
            self._dense = jacobian, dense
        return self._dense[1]

    def pattern_of(self, jacobian: SparseJacobian, blocks: ConeBlocks) -> _Pattern:
        if self._pattern is None or not self._pattern.fits(jacobian.matrix):
            self._pattern = _Pattern(jacobian, self, blocks)
        return self._pattern


@dataclass(eq=False)
class NewtonMatrix:
    """The scaled matrix to factor, in whichever form a route asks for."""

    solver: LinearSolver
    jacobian: SparseJacobian
    shift: Floats
    fixed: Mask
    blocks: ConeBlocks

    @property
    def is_dense(self) -> bool:
        n, count = self.solver.n, sum(matrices.size for _, matrices in self.blocks)
        return n <= ALWAYS_DENSE or len(self.jacobian.data) + count > DENSE_SHARE * n**2

    def dense_lu(self) -> Factorization:
        solver = self.solver
        matrix = solver.scaled_dense(self.jacobian).copy()
        matrix.flat[:: solver.n + 1] += self.shift * solver.columns / solver.rows
        for index, added in self.blocks:
            rows, columns = index[:, :, None], index[:, None, :]
            matrix[rows, columns] += added * solver.columns[columns] / solver.rows[rows]
        if not self.fixed.any():
            return DenseLU(matrix)
        free = np.flatnonzero(~self.fixed)
        return _OnSubset(DenseLU(matrix[free][:, free]) if len(free) else Diagonal(free), free)

    @cached_property
    def pattern(self) -> Any:
        return self.solver.pattern_of(self.jacobian, self.blocks)

    @cached_property
    def entries(self) -> tuple[Floats, Floats]:
        """The pattern's entries, and a diagonal to add, which is 1 at a fixed coordinate."""
        pattern, solver, data = self.pattern, self.solver, self.jacobian.data
        if self.blocks:
            data = np.concatenate([data, *(matrices.ravel() for _, matrices in self.blocks)])
        data, diagonal = data * pattern.units, np.zeros(pattern.size)
        diagonal[: solver.n] = self.shift * solver.columns / solver.rows
        if self.fixed.any():
            free = np.ones(pattern.size, dtype=bool)
            free[: solver.n] = ~self.fixed
            data *= free.take(pattern.row) & free.take(pattern.column)
            diagonal[~free] = 1.0
        return data, diagonal

    @cached_property
    def without_diagonal(self) -> Any:
        return self.pattern.whole.matrix(self.entries[0])

    def sparse(self) -> Any:
        return self.without_diagonal + sp.diags_array(self.entries[1])


class _OnSubset:
    """The factors of a principal submatrix, whose solves are zero elsewhere."""

    def __init__(self, inner: Factorization, free: Ints) -> None:
        self.inner, self.free, self.name = inner, free, DenseLU.name

    def solve(self, b: Floats, transposed: bool = False) -> Floats:
        d = np.zeros(len(b))
        d[self.free] = self.inner.solve(b[self.free], transposed)
        return d


class _Factored:
    """A Newton matrix on its route. Solves are in the system's own units, and are refined."""

    def __init__(self, matrix: NewtonMatrix) -> None:
        self.matrix, self.solver = matrix, matrix.solver
        route = next(route for route in ROUTES if route.applies(matrix))
        try:
            self._take(PIVOTING if self.solver.pivoting and not route.stable else route)
        except Singular:
            if self.route.stable:
                raise
            self._take(PIVOTING)

    def _take(self, route: Route) -> None:
        self.route = route
        self.solver.pivoting |= route is PIVOTING
        self.inner = route.factor(self.matrix)
        self.name = self.inner.name
        self.solver.used[self.name] += 1

    def solve(self, b: Floats, transposed: bool = False) -> Floats:
        solver = self.solver
        scaled = b * solver.columns if transposed else b / solver.rows
        if self.route.refined is None:
            d = self.inner.solve(scaled, transposed)
        else:
            padded = np.zeros(self.matrix.pattern.size)
            np.copyto(padded[: len(b)], scaled, where=~self.matrix.fixed)
            d, error = self._refined(padded, transposed, self.route.refined)
            if not (error <= UNRELIABLE_SOLVE or self.route.stable):
                self._take(PIVOTING)
                d, _ = self._refined(padded, transposed, REFINED_SOLVE)
        return d[: len(b)] / solver.rows if transposed else d[: len(b)] * solver.columns

    def _refined(self, b: Floats, transposed: bool, goal: float) -> tuple[Floats, float]:
        """A solution improved by iterative refinement, and its relative residual."""
        matrix, diagonal = self.matrix.without_diagonal, self.matrix.entries[1]
        matrix = matrix.T if transposed else matrix
        d, size = self.inner.solve(b, transposed), largest(b) or 1.0
        residual = b - matrix @ d - diagonal * d
        error = largest(residual)
        for _ in range(5):
            if error <= goal * size:
                break
            refined = d + self.inner.solve(residual, transposed)
            new_residual = b - matrix @ refined - diagonal * refined
            if not largest(new_residual) < error / 2:
                break
            d, residual, error = refined, new_residual, largest(new_residual)
        return d, error / (size + 1e-9 * largest(d))


class _Pattern:
    """Where the entries of J and of the cone blocks lie, their scaling, and any border."""

    def __init__(self, jacobian: SparseJacobian, solver: LinearSolver, blocks: ConeBlocks) -> None:
        matrix, n = jacobian.matrix, jacobian.n
        self.size, self.source = matrix.shape[0], (matrix.indptr, matrix.indices)
        defined = np.ones(self.size - n)
        if len(defined):
            first, sizes = matrix.indptr[n], np.concatenate([solver.columns, 0 * defined])
            terms = np.abs(matrix.data[first:]) * sizes[matrix.indices[first:]]
            defined = np.add.reduceat(terms, matrix.indptr[n:-1] - first)
            defined[defined == 0] = defined.max() or 1.0
        # Entries may repeat: J's come first, then the cones'.
        self.row, self.column = entry_rows(matrix), matrix.indices
        if blocks:
            below = (index.repeat(index.shape[1], axis=1).ravel() for index, _ in blocks)
            across = (np.tile(index, index.shape[1]).ravel() for index, _ in blocks)
            self.row = np.concatenate([self.row, *below])
            self.column = np.concatenate([self.column, *across])
        self.units = np.concatenate([solver.columns, defined])[self.column]
        self.units /= np.concatenate([solver.rows, defined])[self.row]
        analysis = {} if blocks else jacobian.analysis
        self.whole: Part
        self.border: Border | None
        self.whole, self.border = analysis.get("split") or (
            Part(self.row, self.column, slice(None), (self.size, self.size)),
            Border.find(self.row, self.column, n, self.size, solver.primal),
        )
        # The GMRES route adapts its working set as it runs, so sharing it would change later runs.
        learns = self.border is not None and self.border.interior is bordered.iterative
        if len(self.row) <= LARGEST_KEPT and not learns:
            analysis["split"] = self.whole, self.border

    def fits(self, matrix: Any) -> bool:
        pairs = zip(self.source, (matrix.indptr, matrix.indices), strict=True)
        return all(old is new or np.array_equal(old, new) for old, new in pairs)
