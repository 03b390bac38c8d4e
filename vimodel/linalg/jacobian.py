"""A square Jacobian that stays sparse although many rows read the same aggregate.

An aggregate, such as total output, is a *defined variable* u = u(w), as in AMPL. The stored matrix
is [[A, B], [C, N − I]], where the lower rows are the definitions and N is strictly lower
triangular, since a defined variable reads only earlier ones. The Jacobian is A + B(I − N)⁻¹C.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas

from vimodel.linalg.sparse import with_entries
from vimodel.numerics.arrays import FEW, Floats


@dataclass(frozen=True, eq=False)
class SparseJacobian:
    """An n × n Jacobian, whose CSR ``matrix`` has a further row for each defined variable."""

    matrix: Any
    n: int
    # What the linear solver has learnt of the pattern. Jacobians of one pattern share this dict.
    analysis: dict[str, Any] = field(default_factory=dict)
    # False if some entries only have the right size, as for a large function with no `jacobian`.
    reliable: bool = True

    @property
    def data(self) -> Floats:
        return self.matrix.data

    def with_data(self, data: Floats) -> SparseJacobian:
        return SparseJacobian(with_entries(self.matrix, data), self.n, self.analysis, self.reliable)

    def __abs__(self) -> SparseJacobian:
        """A bound on |J|, in which the paths through defined variables do not cancel."""
        return self.with_data(np.abs(self.data))

    def shifted(self, diagonal: Floats) -> SparseJacobian:
        shift = sp.diags_array(np.pad(diagonal, (0, self.matrix.shape[0] - self.n)))
        return replace(self, matrix=sp.csr_array(self.matrix + shift), analysis={})

    def __matmul__(self, v: Floats) -> Floats:
        matrix, n = self.matrix, self.n
        if matrix.shape[0] == n:
            return matrix @ v
        full = np.concatenate([v, np.zeros(matrix.shape[0] - n)])
        first = matrix.indptr[n]
        columns, data = matrix.indices[first:], matrix.data[first:]
        last = matrix.indptr[n + 1 :] - first - 1
        starts = matrix.indptr[n:-1] - first
        nested = np.count_nonzero(columns >= n) > len(last)
        # Forward substitution: each sweep resolves one more level of definitions.
        while True:
            terms = data * full[columns]
            terms[last] = 0.0
            defined = np.add.reduceat(terms, starts)
            done = not nested or np.array_equal(defined, full[n:], equal_nan=True)
            full[n:] = defined
            if done:
                return (matrix @ full)[:n]

    def dense(self) -> Floats:
        """The Jacobian as an array, with the defined variables eliminated."""
        matrix, n = self.matrix, self.n
        if matrix.shape[0] == n:
            return matrix.toarray()
        # SciPy's BLAS throughout: alternating with NumPy's own copy makes their threads contend.
        if matrix.shape[0] <= max(2 * n, FEW):
            full = matrix.toarray()
            top, gradients = full[:n], blas.dtrsm(1.0, full[n:, n:], full[n:, :n], lower=True)
        else:
            top, gradients = matrix[:n].toarray(), self._gradients(-matrix[n:, :n].toarray())
        return top[:, :n] - blas.dgemm(1.0, gradients.T, top[:, n:].T).T

    def sparse(self) -> Any:
        """The same as a new CSR array. It is full wherever rows share an aggregate."""
        matrix, n = self.matrix, self.n
        return sp.csr_array(matrix[:n, :n] + matrix[:n, n:] @ self._gradients(matrix[n:, :n]))

    def factors(self) -> tuple[Any, Any]:
        """The sparse [A, B] and [I; (I − N)⁻¹C], whose product is the Jacobian."""
        matrix, n = self.matrix, self.n
        return matrix[:n], sp.vstack([sp.eye_array(n), self._gradients(matrix[n:, :n])])

    def _gradients(self, direct: Any) -> Any:
        """(I − N)⁻¹ direct, by the Neumann series I + N + N² + …, finite as N is nilpotent."""
        total = direct
        nested = power = sp.tril(self.matrix[self.n :, self.n :], -1, format="csr")
        while power.nnz:
            total, power = total + power @ direct, power @ nested
        return total
