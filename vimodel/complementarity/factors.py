"""Dense and sparse LU factors, and sparse matrices whose values change."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from vimodel.arrays import Floats, Ints, sliced, starts_of
from vimodel.complementarity.system import with_entries

Solve = Callable[[Floats], Floats]


class Singular(ArithmeticError):
    """The matrix cannot be factored."""


def dense_lu(matrix: Floats) -> Solve:
    """A solver for a matrix, which it overwrites."""
    # The transpose of a C array is what LAPACK wants, without a copy.
    factors, pivots, failed = lapack.dgetrf(matrix.T, overwrite_a=True)
    if failed:
        raise Singular
    return lambda right: lapack.dgetrs(factors, pivots, right, trans=1)[0]


def sparse_lu(matrix: Any, pivoting: bool) -> Any:
    """SuperLU's factors. Without pivoting they fill in far less, but need refinement."""
    try:
        if pivoting:
            return splu(matrix.tocsc(), "COLAMD")
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:  # SuperLU's word for a singular matrix
        raise Singular from None


class Part:
    """Some of the entries, as a sparse matrix whose values can be replaced."""

    def __init__(self, rows: Ints, columns: Ints, chosen: Any, shape: tuple[int, int]) -> None:
        self.chosen = chosen
        if (rows[1:] < rows[:-1]).any():
            order = rows.argsort(kind="stable")
            self.chosen = order if isinstance(chosen, slice) else chosen[order]
            rows, columns = rows[order], columns[order]
        if not isinstance(self.chosen, slice):
            self.chosen = sliced(self.chosen)
        starts = starts_of(rows, shape[0])
        # Only the pattern is kept, so its entries take no memory.
        nothing = np.broadcast_to(0.0, len(rows))
        self.empty = sp.csr_array((nothing, columns.astype(np.int32, copy=False), starts), shape)

    def matrix(self, data: Floats) -> Any:
        matrix = with_entries(self.empty, data[self.chosen])
        if not self.empty.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        return matrix
