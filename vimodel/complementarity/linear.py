"""Newton systems (J + shift) d = r, factored in the way that fits J's pattern.

- Small or full matrices go to LAPACK, with the hubs multiplied out.
- Blocks tied together by a few dense rows are eliminated, leaving a Schur complement on those rows.
- Anything else goes to SuperLU.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas

from vimodel.arrays import FEW, Floats, Ints, Mask, finite, largest
from vimodel.complementarity.bordered import Bordered
from vimodel.complementarity.factors import Part, Singular, Solve, dense_lu, sparse_lu
from vimodel.complementarity.system import entry_rows, with_entries

# The positions of a batch of cones, and a dense matrix to add for each.
ConeBlocks = Sequence[tuple[Ints, Floats]]

ALWAYS_DENSE = 160
DENSE_SHARE = 0.06
# The analysis of a pattern is kept for later solves, up to this many entries.
LARGEST_KEPT = 1_000_000
# Elimination without pivoting is refined to this relative residual, and abandoned above the next.
REFINED, UNRELIABLE = 1e-11, 1e-5
# Proximal weights relative to the scales; the later ones are for when rounding swallows the first.
REGULARIZATION = (1e-10, 1e-7, 1e-4)


class LinearSolver:
    """Factors matrices of one system, and remembers what it learnt of their pattern.

    ``rows`` and ``columns`` are the system's scales; shifts are given in its own units.
    ``softness`` is the share of the usual proximal term to try first.
    """

    def __init__(self, rows: Floats, columns: Floats, primal: int, softness: float = 1.0) -> None:
        self.weights = [softness * REGULARIZATION[0]] * (softness < 1) + [*REGULARIZATION]
        self.rows, self.columns, self.n, self.primal = rows, columns, len(rows), primal
        self._jacobian: Any = None
        self._dense: Floats | None = None
        self._pattern: _Pattern | None = None

    def factor(
        self, jacobian: Any, shift: Floats, fixed: Mask | None = None, blocks: ConeBlocks = ()
    ) -> Solve:
        """A solver for the coordinates that are not ``fixed``; it leaves 0 in the others."""
        if not (finite(shift) and (jacobian is self._jacobian or finite(jacobian.data))):
            raise Singular
        if fixed is not None and fixed.all():
            return np.zeros_like
        entries = jacobian.nnz + sum(matrices.size for _, matrices in blocks)
        if self.n <= ALWAYS_DENSE or entries > DENSE_SHARE * self.n**2:
            return self._factor_dense(jacobian, shift, fixed, blocks)
        if self._pattern is None or not self._pattern.fits(jacobian):
            self._pattern = _Pattern(jacobian, self.rows, self.columns, self.primal, blocks)
        return self._pattern.factor(jacobian, shift, fixed, blocks)

    def regularized(
        self, jacobian: Any, shift: Floats | float, fixed: Mask, blocks: ConeBlocks
    ) -> Solve:
        """``factor`` with a proximal term, which picks a nearby solution where there are many."""
        ratio = self.rows / self.columns
        for weight in self.weights[:-1]:
            with suppress(Singular):
                return self.factor(jacobian, shift + weight * ratio, fixed, blocks)
        return self.factor(jacobian, shift + self.weights[-1] * ratio, fixed, blocks)

    def _factor_dense(self, jacobian: Any, shift: Floats, fixed: Any, blocks: ConeBlocks) -> Solve:
        if jacobian is not self._jacobian or self._dense is None:
            self._jacobian, self._dense = jacobian, condensed(jacobian, self.n)
            self._dense *= self.columns
            self._dense /= self.rows[:, None]
        matrix = self._dense.copy()
        matrix.flat[:: self.n + 1] += shift * self.columns / self.rows
        for index, added in blocks:
            rows, columns = index[:, :, None], index[:, None, :]
            matrix[rows, columns] += added * self.columns[columns] / self.rows[rows]
        free: Any = slice(None) if fixed is None or not fixed.any() else np.flatnonzero(~fixed)
        inner = dense_lu(matrix if isinstance(free, slice) else matrix[free][:, free])

        def solve(right: Floats) -> Floats:
            d = np.zeros(self.n)
            d[free] = inner((right / self.rows)[free])
            return d * self.columns

        return solve


def condensed(jacobian: Any, n: int) -> Floats:
    """The dense Jacobian, with the hubs multiplied out."""
    if jacobian.shape[0] == n:
        return jacobian.toarray()
    # SciPy's BLAS throughout: alternating with NumPy's own copy makes their threads contend.
    if jacobian.shape[0] <= max(2 * n, FEW):
        full = jacobian.toarray()
        top, slopes = full[:n], blas.dtrsm(1.0, full[n:, n:], full[n:, :n], lower=True)
    else:
        top, below = jacobian[:n].toarray(), jacobian[n:]
        slopes = direct = -below[:, :n].toarray()
        # Hubs read only earlier hubs, so each power of this matrix reaches one level deeper.
        nested = reach = sp.tril(below[:, n:], -1, format="csr")
        while reach.nnz:
            slopes, reach = slopes + reach @ direct, reach @ nested
    return top[:, :n] - blas.dgemm(1.0, slopes.T, top[:, n:].T).T


class _Pattern:
    """The sparse matrix J + diagonal + cone blocks, scaled, and how best to eliminate it."""

    def __init__(
        self, jacobian: Any, rows: Floats, columns: Floats, primal: int, blocks: ConeBlocks
    ) -> None:
        self.n, total = len(rows), jacobian.shape[0]
        self.source = jacobian.indptr, jacobian.indices
        hubs = np.ones(total - self.n)
        if len(hubs):
            sizes = with_entries(jacobian, np.abs(jacobian.data))[self.n :]
            hubs = sizes @ np.concatenate([columns, 0 * hubs])
            hubs[hubs == 0] = hubs.max() or 1.0
        self.rows, self.columns = np.concatenate([rows, hubs]), np.concatenate([columns, hubs])
        # Entries may repeat: J's come first, then the cones'. The diagonal shift is kept apart.
        self.row, self.column = entry_rows(jacobian), jacobian.indices
        if blocks:
            below = (index.repeat(index.shape[1], axis=1).ravel() for index, _ in blocks)
            across = (np.tile(index, index.shape[1]).ravel() for index, _ in blocks)
            self.row = np.concatenate([self.row, *below])
            self.column = np.concatenate([self.column, *across])
        self.units = self.columns[self.column]
        self.units /= self.rows[self.row]
        memo: dict[str, tuple[Part, Bordered | None]] = (
            {} if blocks else getattr(jacobian, "memo", {})
        )
        self.whole, self.bordered = memo.get("split") or (
            Part(self.row, self.column, slice(None), (total, total)),
            Bordered.find(self.row, self.column, self.n, total, primal),
        )
        # An iterative split learns from its run, which must not change the next run's answer.
        if len(self.row) <= LARGEST_KEPT and not (self.bordered and self.bordered.iterative):
            memo["split"] = self.whole, self.bordered
        self.pivoting = False

    def fits(self, jacobian: Any) -> bool:
        pairs = zip(self.source, (jacobian.indptr, jacobian.indices), strict=True)
        return all(old is new or np.array_equal(old, new) for old, new in pairs)

    def factor(self, jacobian: Any, shift: Floats, fixed: Any, blocks: ConeBlocks) -> Solve:
        n, total = self.n, len(self.rows)
        data = jacobian.data
        if blocks:
            data = np.concatenate([data, *(matrices.ravel() for _, matrices in blocks)])
        data = data * self.units
        diagonal, free = np.zeros(total), np.ones(total, dtype=bool)
        diagonal[:n] = shift * self.columns[:n] / self.rows[:n]
        if fixed is not None and fixed.any():
            free[:n] = ~fixed
            data *= free.take(self.row) & free.take(self.column)
            diagonal[~free] = 1.0
        matrix = self.whole.matrix(data)

        def general() -> Solve:
            full = matrix + sp.diags_array(diagonal)
            return sparse_lu(full, self.pivoting).solve

        try:
            bordered = None if self.pivoting else self.bordered
            inner = bordered.factor(data, diagonal) if bordered else general()
        except Singular:
            if self.pivoting or (self.bordered and self.bordered.iterative):
                raise
            self.pivoting = True
            inner = general()

        def solve(right: Floats) -> Floats:
            nonlocal inner
            b = np.zeros(total)
            b[:n] = right / self.rows[:n]
            b *= free
            iterative = self.bordered is not None and self.bordered.iterative and not self.pivoting
            d, error = _refined(
                inner, matrix, diagonal, b, UNRELIABLE / 100 if iterative else REFINED
            )
            # A factorization of the whole would fill in beyond use where iteration was chosen.
            if not error <= UNRELIABLE and not self.pivoting and not iterative:
                self.pivoting = True
                inner = general()
                d, _ = _refined(inner, matrix, diagonal, b, REFINED)
            return d[:n] * self.columns[:n]

        return solve


def _refined(
    solve: Solve, matrix: Any, diagonal: Floats, b: Floats, goal: float
) -> tuple[Floats, float]:
    """A solution improved by iterative refinement, and its relative residual."""
    d, size = solve(b), largest(b) or 1.0
    left = b - matrix @ d - diagonal * d
    error = largest(left)
    for _ in range(5):
        if error <= goal * size:
            break
        better = d + solve(left)
        rest = b - matrix @ better - diagonal * better
        if not largest(rest) < error / 2:
            break
        d, left, error = better, rest, largest(rest)
    return d, error / (size + 1e-9 * largest(d))
