"""A Jacobian as A + BC, where each row of C is an aggregate, and its quadratic form."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from vimodel.linalg.jacobian import SparseJacobian
from vimodel.linalg.sparse import Triplets, assembled, with_entries
from vimodel.numerics.arrays import Floats, Ints, Mask, scatter
from vimodel.numerics.tolerances import SYMMETRY


class Aggregated(NamedTuple):
    """M = direct + reads @ sums, in CSR matrices whose patterns do not depend on their values."""

    direct: Any
    reads: Any
    sums: Any

    @classmethod
    def of(cls, jacobian: SparseJacobian) -> Aggregated:
        """With defined variables that read others multiplied out: B(I − N)⁻¹ = B + BN + …"""
        matrix, n = jacobian.matrix, jacobian.n
        count, entries = matrix.shape[0] - n, Triplets.of(matrix)
        above, left = entries.rows < n, entries.columns < n
        direct = matrix if not count else assembled((n, n), entries.where(above & left))
        nested = entries.where(~above & ~left & (entries.rows != entries.columns)).moved(-n, -n)
        reads = [entries.where(above & ~left).moved(0, -n)]
        while len(nested.rows) and len(reads[-1].rows):
            further = reads[-1].times(assembled((count, count), nested))
            reads.append(Triplets.of(assembled((n, count), further)))
        sums = entries.where(~above & left).moved(-n, 0)
        return cls(direct, assembled((n, count), *reads), assembled((count, n), sums))

    def __matmul__(self, v: Floats) -> Floats:
        return self.direct @ v + self.reads @ (self.sums @ v)

    def transposed_times(self, v: Floats) -> Floats:
        return v @ self.direct + (v @ self.reads) @ self.sums

    def __abs__(self) -> Aggregated:
        return Aggregated(*(with_entries(part, np.abs(part.data)) for part in self))

    def on(self, kept: Mask) -> Aggregated:
        """With zeros in the rows and columns that are not kept."""
        if kept.all():
            return self
        direct, reads, sums = map(Triplets.of, self)
        factors = kept[direct.rows] & kept[direct.columns], kept[reads.rows], kept[sums.columns]
        return Aggregated(
            *(with_entries(m, m.data * f) for m, f in zip(self, factors, strict=True))
        )

    def at(self, rows: Ints, columns: Ints) -> Floats:
        """Some entries of M."""
        if not len(rows):
            return np.zeros(0)
        values = self.direct[rows, columns]
        if self.reads.nnz:
            values = values + self.reads[rows].multiply(self.sums.T.tocsr()[columns]).sum(axis=1)
        return values

    @property
    def expanded_size(self) -> int:
        """How many entries multiplying out the aggregates makes, at most."""
        return int(np.diff(self.sums.indptr)[self.reads.indices].sum(dtype=np.int64))

    def expanded(self) -> Aggregated:
        """The same matrix with no aggregates."""
        parts = Triplets.of(self.direct), Triplets.of(self.reads).times(self.sums)
        return Aggregated(assembled(self.direct.shape, *parts), self.reads[:, :0], self.sums[:0])

    def within(self, side: Mask, weights: Floats) -> Aggregated:
        """diag(weights) M without the entries that join a coordinate of ``side`` to one outside."""
        direct, reads, sums = map(Triplets.of, self)
        direct = direct.where(side[direct.rows] == side[direct.columns])
        # Each aggregate is halved, and a half remains if its side both adds to it and reads it.
        read, added = 2 * reads.columns + side[reads.rows], 2 * sums.rows + side[sums.columns]
        halves = 2 * self.sums.shape[0]
        live = (np.bincount(read, minlength=halves) > 0) & (
            np.bincount(added, minlength=halves) > 0
        )
        number, n, count = live.cumsum() - 1, len(side), int(live.sum())
        reads = reads._replace(columns=number[read]).where(live[read])
        sums = sums._replace(rows=number[added]).where(live[added])
        return Aggregated(
            assembled((n, n), direct.scaled(weights)),
            assembled((n, count), reads.scaled(weights)),
            assembled((count, n), sums),
        )

    def quadratic_form(self) -> tuple[Any, Any] | None:
        """A symmetric P and sums S, such that wᵀMw = vᵀPv for v = (w, Sw), and w and Sw do not mix.

        A conic solver needs P semidefinite, which a product of w and Sw would spoil. There is such
        a form if rows read the aggregates as they add to them: B = CᵀΛ, or C = ΛBᵀ. Otherwise None.
        """
        n, count = self.reads.shape
        for reads, sums in ((self.reads, self.sums), (self.sums.T.tocsr(), self.reads.T.tocsr())):
            if (core := _core(reads, sums)) is not None:
                halves = Triplets.of(self.direct).scaled(0.5), core.scaled(0.5).moved(n, n)
                return assembled((n + count,) * 2, *halves, *(half.T for half in halves)), sums
        return None


def _core(reads: Any, sums: Any) -> Triplets | None:
    """Λ with B = CᵀΛ. Its row k is read off the row of B for a term that few other sums have."""
    count, terms = sums.shape[0], Triplets.of(sums)
    if not count:
        return terms
    shared = np.bincount(terms.columns)[terms.columns]
    chosen = np.lexsort((shared, terms.values == 0, terms.rows))[sums.indptr[:-1]]
    own, coefficient = terms.columns[chosen], terms.values[chosen]
    core = Triplets.of(reads[own]).scaled(1 / np.where(coefficient == 0, np.inf, coefficient))
    # A term reads another sum that it is part of on its own account, and not through sum k.
    is_part = with_entries(sums, np.ones(sums.nnz))[core.columns, own[core.rows]] > 0
    core = core.where((core.rows == core.columns) | ~is_part)
    probe = 0.5 + scatter(count)
    through = np.bincount(core.rows, core.values * probe[core.columns], count) @ sums
    agrees = np.abs(reads @ probe - through) <= SYMMETRY * (abs(reads) @ probe)
    return core if agrees.all() else None
