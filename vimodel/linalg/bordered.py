"""Bordered block-diagonal matrices, solved through the Schur complement on the border.

The matrix is [[A, right], [below, corner]], and its Schur complement is corner − below A⁻¹ right.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from vimodel.linalg.blocks import Blocks
from vimodel.linalg.coupled import Coupled
from vimodel.linalg.factors import (
    BlockInverse,
    DenseLU,
    Diagonal,
    Factorization,
    Singular,
    SparseLU,
)
from vimodel.linalg.sparse import Part, entry_rows, with_entries
from vimodel.numerics.arrays import Floats, Ints, Mask, sliced, span

# Blocks up to this size are inverted, in batches.
SMALL_BLOCK = 48
WIDEST_BORDER = 4000
# A border this narrow can afford one sparse solve for each of its columns.
NARROW_BORDER = 40
# Rows and columns with more entries than one of these are tried as the border, in turn.
BORDER_DEGREES = (64, 16, 8)
# Below this size, SuperLU on the whole is quicker than GMRES, however it fills in.
WORTH_ITERATING = 4000
# And it stays quicker unless several blocks each fill in the whole Schur complement.
LEAST_OVERLAP = 4


class Border:
    """The matrix's entries, sorted into the interior, the border, and the two couplings."""

    def __init__(self, row: Ints, column: Ints, border: Mask, primal: int) -> None:
        inside, self.border = np.flatnonzero(~border), np.flatnonzero(border)
        self.inside = sliced(inside)
        place = np.zeros(len(border), dtype=np.int32)
        sizes = len(inside), len(self.border)
        place[self.inside], place[self.border] = span(0, sizes[0]), span(0, sizes[1])
        quadrant = 2 * border.take(row).astype(np.int8) + border.take(column)
        self.parts = []
        for k in range(4):
            at = np.flatnonzero(quadrant == k)
            rows, columns = place[row[at]], place[column[at]]
            self.parts.append(Part(rows, columns, at, (sizes[k // 2], sizes[k % 2])))
        interior = self.parts[0].empty
        self.blocks = Blocks(sizes[0], entry_rows(interior), interior.indices)
        self.interior: Interior = narrow_border if sizes[1] <= NARROW_BORDER else iterative
        if self.blocks.largest <= SMALL_BLOCK:
            self.interior = diagonal if self.blocks.diagonal else small_blocks
        self.primal = int(inside.searchsorted(primal))

    @property
    def overlap(self) -> float:
        """How many times over the large blocks fill the Schur complement with entries."""
        right, blocks, width = self.parts[1].empty, self.blocks, len(self.border)
        pairs = np.unique(blocks.label[entry_rows(right)].astype(np.int64) * width + right.indices)
        touched = np.bincount(pairs // width, minlength=len(blocks.sizes))
        return float(((touched[blocks.sizes > SMALL_BLOCK] / width) ** 2).sum())

    @cached_property
    def coupled(self) -> Coupled:
        return Coupled(self.blocks, self.primal)

    @classmethod
    def find(cls, row: Ints, column: Ints, n: int, total: int, primal: int) -> Border | None:
        """A border of defined variables and dense rows that leaves small blocks, or is narrow."""
        degree = np.maximum(np.bincount(row, minlength=total), np.bincount(column, minlength=total))
        defined, dense = np.arange(total) >= n, degree > max(BORDER_DEGREES[0], 4 * np.sqrt(total))
        tried, fallback = {0}, None
        for border in (dense | defined, *((degree > d) | defined for d in BORDER_DEGREES), dense):
            width = int(np.count_nonzero(border))
            if width in tried or width > min(WIDEST_BORDER, total / 4):
                continue
            tried.add(width)
            found = cls(row, column, border, primal)
            # A block that only a few hubs hold together is not truly large.
            suited = found.interior is not iterative or (
                degree[~border].max() <= BORDER_DEGREES[0] and found.overlap > LEAST_OVERLAP
            )
            if suited and found.blocks.largest <= max(SMALL_BLOCK, total / 4):
                return None if found.interior is iterative and total < WORTH_ITERATING else found
            if fallback is None and width <= NARROW_BORDER:
                fallback = found
        return fallback

    def factor(self, data: Floats, shift: Floats) -> Schur:
        return Schur(self, data, shift)


class Schur:
    """Block elimination: a solve with A, one with the Schur complement, and another with A."""

    def __init__(self, border: Border, data: Floats, shift: Floats) -> None:
        self.border, self.data, self.shift = border, data, shift[border.inside]
        self.right, self.below, corner = (part.matrix(data) for part in border.parts[1:])
        self.corner = corner.toarray()
        self.corner.flat[:: len(self.corner) + 1] += shift[border.border]
        self.inner, self.complement = border.interior(self)
        self.name = f"Schur complement on {self.inner.name}"

    def sparse_interior(self) -> Any:
        return self.border.parts[0].matrix(self.data) + sp.diags_array(self.shift)

    def solve(self, b: Floats, transposed: bool = False) -> Floats:
        inside, border = self.border.inside, self.border.border
        right, below = (self.below.T, self.right.T) if transposed else (self.right, self.below)
        d, own = np.empty(len(b)), b[inside]
        reduced = b[border] - below @ self.inner.solve(own, transposed)
        tail = d[border] = self.complement.solve(reduced, transposed)
        d[inside] = self.inner.solve(own - right @ tail, transposed)
        return d


# A way to eliminate the interior: it gives the factors of A and of the Schur complement.
Interior = Callable[[Schur], tuple[Factorization, Factorization]]


def diagonal(a: Schur) -> tuple[Factorization, Factorization]:
    entries = a.data[a.border.parts[0].chosen]
    pivots = a.shift + np.bincount(a.border.blocks.rows, entries, len(a.shift))
    inner, below = Diagonal(pivots), a.below
    if len(a.corner) <= 8:
        correction = np.transpose([below @ inner.solve(a.right @ e) for e in np.eye(len(a.corner))])
    else:
        correction = (with_entries(below, below.data / pivots[below.indices]) @ a.right).toarray()
    return inner, DenseLU(a.corner - correction)


def small_blocks(a: Schur) -> tuple[Factorization, Factorization]:
    blocks, pieces = a.border.blocks, []
    for members, matrices in blocks.dense(a.data[a.border.parts[0].chosen]):
        np.einsum("kii->ki", matrices)[:] += a.shift[members]
        try:
            pieces.append((members, np.linalg.inv(matrices)))
        except np.linalg.LinAlgError:
            raise Singular from None
    inverse = blocks.assembled(pieces)
    return BlockInverse(inverse), DenseLU(a.corner - ((a.below @ inverse) @ a.right).toarray())


def narrow_border(a: Schur) -> tuple[Factorization, Factorization]:
    inner = SparseLU(a.sparse_interior())
    return inner, DenseLU(a.corner - a.below @ inner.solve(a.right.toarray()))


def iterative(a: Schur) -> tuple[Factorization, Factorization]:
    return a.border.coupled.factor(a.sparse_interior(), a.right, a.below, a.corner)
