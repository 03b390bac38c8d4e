"""SciPy matrices whose pattern is fixed while their values change."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from vimodel.numerics.arrays import Floats, Ints, Mask, runs, sliced, span, starts_of


def entry_rows(matrix: Any) -> Ints:
    """The row of each stored entry of a CSR matrix."""
    return span(0, matrix.shape[0]).repeat(matrix.indptr[1:] - matrix.indptr[:-1])


def with_entries(matrix: Any, data: Floats) -> Any:
    """A CSR matrix of the same pattern, made without SciPy's costly validation."""
    other = object.__new__(type(matrix))
    other.__dict__.update(matrix.__dict__, data=data)
    return other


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


class Triplets(NamedTuple):
    """A matrix's entries. SciPy's sums and products drop zeros, and these keep the pattern."""

    rows: Ints
    columns: Ints
    values: Floats

    @classmethod
    def of(cls, matrix: Any) -> Triplets:
        return cls(entry_rows(matrix), matrix.indices, matrix.data)

    @property
    def T(self) -> Triplets:
        return Triplets(self.columns, self.rows, self.values)

    def where(self, chosen: Mask) -> Triplets:
        return Triplets(*(part[chosen] for part in self))

    def moved(self, down: int, across: int) -> Triplets:
        return Triplets(self.rows + down, self.columns + across, self.values)

    def scaled(self, factors: Floats | float) -> Triplets:
        """With each row multiplied by its factor."""
        each = factors[self.rows] if isinstance(factors, np.ndarray) else factors
        return Triplets(self.rows, self.columns, self.values * each)

    def times(self, matrix: Any) -> Triplets:
        """The product with a CSR matrix. Entries in one place are not yet added up."""
        counts = np.diff(matrix.indptr)[self.columns]
        at = runs(matrix.indptr[self.columns].astype(np.intp), counts)
        values = self.values.repeat(counts) * matrix.data[at]
        return Triplets(self.rows.repeat(counts), matrix.indices[at], values)


def diagonal_of(positions: Ints, values: Floats | float) -> Triplets:
    return Triplets(positions, positions, np.broadcast_to(values, len(positions)))


def assembled(shape: tuple[int, int], *parts: Triplets) -> Any:
    """The CSR matrix that is the sum of the parts, with an entry wherever one of them has."""
    rows, columns, values = (np.concatenate(each) for each in zip(*parts, strict=True))
    return sp.csr_array((values.astype(float, copy=False), (rows, columns)), shape)
