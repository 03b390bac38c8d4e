"""Independent blocks tied together by a border of rows and columns: a Schur complement on those."""

from functools import partial

import numpy as np
import scipy.sparse as sp

from vimodel.arrays import Floats, Ints, Mask, sliced, span
from vimodel.complementarity.blocks import Blocks
from vimodel.complementarity.coupled import Coupled
from vimodel.complementarity.factors import Part, Singular, Solve, dense_lu, sparse_lu
from vimodel.complementarity.system import entry_rows, with_entries

# Blocks up to this size are inverted, in batches.
SMALL_BLOCK = 48
WIDEST_BORDER = 4000
# A border this narrow can afford one sparse solve for each of its columns.
NARROW_BORDER = 40
# Rows and columns with more entries than one of these are tried as the border, in turn.
CROWDS = (64, 16, 8)
# Below this size, SuperLU on the whole is quicker than GMRES, however it fills in.
WORTH_ITERATING = 4000


class Bordered:
    """The matrix's entries, sorted into the interior, the border, and the two couplings."""

    def __init__(self, row: Ints, column: Ints, border: Mask, primal: int) -> None:
        inside, self.border = np.flatnonzero(~border), np.flatnonzero(border)
        self.inside = sliced(inside)
        place = np.zeros(len(border), dtype=np.int32)
        sizes = len(inside), len(self.border)
        place[self.inside], place[self.border] = span(0, sizes[0]), span(0, sizes[1])
        quarter = 2 * border.take(row).astype(np.int8) + border.take(column)
        self.parts = []
        for k in range(4):
            at = np.flatnonzero(quarter == k)
            rows, columns = place[row[at]], place[column[at]]
            self.parts.append(Part(rows, columns, at, (sizes[k // 2], sizes[k % 2])))
        interior = self.parts[0].empty
        self.blocks = Blocks(sizes[0], entry_rows(interior), interior.indices)
        self.iterative = self.blocks.largest > SMALL_BLOCK and sizes[1] > NARROW_BORDER
        self.primal = int(inside.searchsorted(primal))
        self._coupled: Coupled | None = None

    @classmethod
    def find(cls, row: Ints, column: Ints, n: int, total: int, primal: int) -> "Bordered | None":
        """The split, if taking out the hubs and the crowded rows leaves something simple."""
        degree = np.maximum(np.bincount(row, minlength=total), np.bincount(column, minlength=total))
        hubs, dense = np.arange(total) >= n, degree > max(CROWDS[0], 4 * np.sqrt(total))
        tried, fallback = {0}, None
        for border in (dense | hubs, *((degree > crowd) | hubs for crowd in CROWDS), dense):
            width = int(np.count_nonzero(border))
            if width in tried or width > min(WIDEST_BORDER, total / 4):
                continue
            tried.add(width)
            found = cls(row, column, border, primal)
            if found.blocks.largest <= max(SMALL_BLOCK, total / 4):
                return None if found.iterative and total < WORTH_ITERATING else found
            if fallback is None and width <= NARROW_BORDER:
                fallback = found
        return fallback

    def factor(self, data: Floats, diagonal: Floats) -> Solve:
        right, below, corner = (part.matrix(data) for part in self.parts[1:])
        own, entries = diagonal[self.inside], data[self.parts[0].chosen]
        corner = corner.toarray()
        corner.flat[:: len(corner) + 1] += diagonal[self.border]
        interior: Solve
        if self.iterative:
            self._coupled = self._coupled or Coupled(self.blocks, self.primal)
            matrix = self.parts[0].matrix(data) + sp.diags_array(own)
            interior, schur = self._coupled.factor(matrix, right, below, corner)
        elif self.blocks.diagonal:
            pivots = own + np.bincount(self.blocks.rows, entries, len(own))
            if not pivots.all():
                raise Singular
            interior = partial(np.multiply, 1 / pivots)
            if len(corner) <= 8:
                columns = np.eye(len(corner))
                through = np.transpose([below @ interior(right @ unit) for unit in columns])
            else:
                scaled = with_entries(below, below.data / pivots[below.indices])
                through = (scaled @ right).toarray()
            schur = dense_lu(corner - through)
        elif self.blocks.largest <= SMALL_BLOCK:
            pieces = [(m, _inverses(block, own[m])) for m, block in self.blocks.dense(entries)]
            inverse = self.blocks.assembled(pieces)
            interior, schur = inverse.dot, dense_lu(corner - ((below @ inverse) @ right).toarray())
        else:
            interior = sparse_lu(self.parts[0].matrix(data) + sp.diags_array(own), False).solve
            schur = dense_lu(corner - below @ interior(right.toarray()))

        def solve(b: Floats) -> Floats:
            d, inside = np.empty(len(b)), b[self.inside]
            edge = d[self.border] = schur(b[self.border] - below @ interior(inside))
            d[self.inside] = interior(inside - right @ edge)
            return d

        return solve


def _inverses(matrices: Floats, diagonals: Floats) -> Floats:
    np.einsum("kii->ki", matrices)[:] += diagonals
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        raise Singular from None
