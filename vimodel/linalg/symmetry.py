"""Row weights under which a Jacobian is the Hessian of a saddle function, or nearly so.

If dᵢMᵢⱼ = dⱼMⱼᵢ for all i and j, then diag(d) G is a gradient. Coordinates with d > 0 minimize
that function and those with d < 0, such as prices and multipliers, maximize it. Each pair of
entries fixes a ratio dᵢ / dⱼ, so a spanning tree gives the only candidate, which is then tested.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components, minimum_spanning_tree

from vimodel.linalg.aggregated import Aggregated
from vimodel.linalg.sparse import Triplets, assembled
from vimodel.numerics.arrays import Floats, Ints, Mask, scatter
from vimodel.numerics.tolerances import SYMMETRY


class Sides(NamedTuple):
    """Positive row weights |d|, and the coordinates that minimize: those with d > 0."""

    weights: Floats
    minimizing: Mask

    @property
    def signed(self) -> Floats:
        """d itself."""
        return np.where(self.minimizing, self.weights, -self.weights)

    def are_opposed(self, matrix: Aggregated) -> bool:
        """Whether the weighted entries between the two sides are skew: zero-sum."""
        return _agree(matrix, self, across=True)

    def are_symmetric(self, matrix: Aggregated) -> bool:
        """Whether the weighted entries within each side are symmetric."""
        return _agree(matrix, self, across=False)


def _agree(matrix: Aggregated, sides: Sides, across: bool) -> bool:
    """Freivalds's test of dᵢMᵢⱼ = dⱼMⱼᵢ, with a random vector on one side at a time."""
    d, sizes = sides.signed, abs(matrix)
    for side in (sides.minimizing, ~sides.minimizing):
        probe = side * (0.5 + scatter(len(d)))
        difference = d * (matrix @ probe) - matrix.transposed_times(d * probe)
        terms = sides.weights * (sizes @ probe) + sizes.transposed_times(sides.weights * probe)
        if not (np.abs(difference) <= SYMMETRY * terms)[side != across].all():
            return False
    return True


def sides_of(matrix: Aggregated, primal: int, ties: tuple[Ints, Ints], exact: bool) -> Sides:
    """The candidate from a spanning tree. The pairs in ``ties`` are to have one weight.

    Unless it is to be ``exact``, only a pair with a zero on its diagonal sets a ratio, since
    monotonicity needs no more than that such pairs are skew. Other pairs have equal weights.
    """
    n = matrix.direct.shape[0]
    i, j = _neighbours(matrix)
    forth, back, sizes = matrix.at(i, j), matrix.at(j, i), abs(matrix)
    joined = (forth != 0) & (back != 0)
    if matrix.reads.nnz:
        joined &= np.abs(forth) > SYMMETRY * sizes.at(i, j)
    i, j, ratio = i[joined], j[joined], forth[joined] / back[joined]
    binding = np.ones(len(i), dtype=bool)
    if not exact:
        flat = matrix.at(np.arange(n), np.arange(n)) == 0
        binding = (flat[i] | flat[j]) & (ratio < 0)
        ratio = np.where(binding, ratio, 1.0)
    i, j = np.concatenate([ties[0], i]), np.concatenate([ties[1], j])
    ratio = np.concatenate([np.ones(len(ties[0])), ratio])
    d, component = _along_tree(n, i, j, ratio, np.append(np.ones(len(ties[0]), bool), binding))
    # The sign of each component is free. Most variables are to minimize, and most multipliers not.
    votes = np.bincount(component, np.sign(d) * np.where(np.arange(n) < primal, 1.0, -1.0))
    d = np.where(votes[component] < 0, -d, d)
    return Sides(np.abs(d), d > 0)


def _neighbours(matrix: Aggregated) -> tuple[Ints, Ints]:
    """Pairs i < j that connect all that M does. An aggregate gives two stars, not a clique."""
    direct, reads, sums = (own.where(own.values != 0) for own in map(Triplets.of, matrix))
    first_term, first_reader = np.full((2, matrix.sums.shape[0]), -1)
    first_term[sums.rows[::-1]] = sums.columns[::-1]
    first_reader[reads.columns[::-1]] = reads.rows[::-1]
    direct = direct.where(direct.rows < direct.columns)
    if not len(reads.rows):
        return direct.rows, direct.columns
    i = np.concatenate([direct.rows, reads.rows, first_reader[sums.rows]])
    j = np.concatenate([direct.columns, first_term[reads.columns], sums.columns])
    pairs = Triplets(np.minimum(i, j), np.maximum(i, j), np.ones(len(i)))
    pairs = pairs.where((pairs.rows >= 0) & (pairs.rows < pairs.columns))
    return Triplets.of(assembled(matrix.direct.shape, pairs))[:2]


def _along_tree(n: int, i: Ints, j: Ints, ratio: Floats, binding: Mask) -> tuple[Floats, Ints]:
    """d with dⱼ = ratio × dᵢ on a spanning forest that prefers binding pairs; and its trees."""
    graph = sp.csr_array((2.0 - binding, (i, j)), (n, n))
    forest = graph if binding.all() else minimum_spanning_tree(graph)
    count, component = connected_components(forest, directed=False)
    # One search covers the forest, from an added node n that is joined to the root of each tree.
    roots, edges = np.unique(component, return_index=True)[1], forest.tocoo()
    ends = np.append(edges.row, roots), np.append(edges.col, np.full(count, n))
    rooted = sp.csr_array((np.ones(len(ends[0])), ends), (n + 1, n + 1))
    parent = breadth_first_order(rooted, n, directed=False)[1]
    parent[n], d = n, np.ones(n + 1)
    down, up = parent[j] == i, parent[i] == j
    d[j[down]], d[i[up]] = ratio[down], 1 / ratio[up]
    # Pointer jumping: each round doubles the length of the paths whose ratios are multiplied.
    while (parent != n).any():
        d, parent = d * d[parent], parent[parent]
    return d[:n], component
