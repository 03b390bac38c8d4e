"""An affine VI, G(w) = Mw + q on the domain K, as one convex quadratic program.

With σ the support function of K, w solves it if and only if w ∈ K and its gap
wᵀG(w) + σ(−G(w)) is zero. On l ≤ w ≤ u, σ(−G) is the least of uᵀb − lᵀa over G = a − b with
a, b ≥ 0, and on a cone it asks G to lie in the dual cone. So the *gap program* minimizes a
quadratic in w under linear rows, and is convex if M is monotone.

If G is the gradient of a saddle function, the *potential program* is half the size. Only the
minimizing side keeps its bounds, and only the maximizing side its rows, whose multipliers are that
side's values: the prices. This is Dorn's duality.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from vimodel.complementarity.scale import Scale
from vimodel.complementarity.system import Domain
from vimodel.linalg.aggregated import Aggregated
from vimodel.linalg.blocks import Blocks
from vimodel.linalg.sparse import Triplets, assembled, diagonal_of
from vimodel.linalg.symmetry import Sides
from vimodel.numerics.arrays import Floats
from vimodel.numerics.tolerances import SEMIDEFINITE_SLACK
from vimodel.subproblems.quadratic import Quadratic, QuadraticSolver, Roles, Rows

# Aggregates are multiplied out only up to this many entries.
LARGEST_EXPANDED = 5_000_000


class Curvature(NamedTuple):
    """The weighted form wᵀDMw, as vᵀPv in v = (w, sums @ w), and what it lacks to be convex."""

    matrix: Any
    sums: Any
    # A diagonal E ≥ 0 for which DM + E is monotone.
    deficit: Floats


def curvature_of(matrix: Aggregated, sides: Sides) -> Curvature | None:
    """None if only multiplying out the aggregates would give one, and there are too many terms."""
    weighted, n = matrix.within(sides.minimizing, sides.weights), len(sides.weights)
    affordable = weighted.expanded_size <= LARGEST_EXPANDED
    kept = _with_deficit(weighted)
    if kept and not kept.deficit.any():
        return kept._replace(deficit=kept.deficit[:n])
    if affordable and weighted.reads.nnz:
        return _with_deficit(weighted.expanded())
    return kept._replace(deficit=kept.deficit[:n]) if kept and not kept.deficit[n:].any() else None


def _with_deficit(weighted: Aggregated) -> Curvature | None:
    if (form := weighted.quadratic_form()) is None:
        return None
    entries = Triplets.of(form[0])
    entries = entries.where(entries.values != 0)
    blocks = Blocks(form[0].shape[0], entries.rows, entries.columns)
    return Curvature(*form, blocks.deficit(entries.values, SEMIDEFINITE_SLACK))


class AffineVI(NamedTuple):
    """G(v) = ``value`` + (M + diag(``shift``))(v − ``origin``), with M's rows and columns zero
    where the domain fixes a coordinate. With no ``shift``, an LP stays an LP."""

    domain: Domain
    matrix: Aggregated
    origin: Floats
    value: Floats
    sides: Sides
    curvature: Curvature
    has_potential: bool
    shift: Floats | None = None

    def solve(self, solver: QuadraticSolver, scale: Scale, accuracy: float) -> Floats:
        written = _Written(self, scale)
        name = "potential" if self.has_potential else "affine-gap"
        return written.point(*solver.solve(name, written.program, accuracy))


class _Written:
    """The program in v = (w, the objective's sums, the rows' sums, slacks), less unused entries."""

    def __init__(self, vi: AffineVI, scale: Scale) -> None:
        self.vi, domain, weights, n = vi, vi.domain, vi.sides.weights, len(vi.origin)
        lower, upper, everything = domain.lower, domain.upper, np.arange(n)
        # The coordinates that keep their bounds, and those whose rows are constraints.
        self.direct = vi.sides.minimizing if vi.has_potential else np.ones(n, dtype=bool)
        self.paired = paired = np.flatnonzero(~self.direct) if vi.has_potential else everything
        shift = [] if vi.shift is None else [diagonal_of(everything, vi.shift)]
        constant = vi.value - vi.matrix @ vi.origin - (vi.shift * vi.origin if shift else 0.0)

        # A row is measured from the nearer finite bound: G = sign × (a − b), with b for the other.
        from_upper = (np.abs(upper) < np.abs(lower))[paired]
        self.sign = np.where(from_upper, -1.0, 1.0)
        base = np.where(from_upper, upper[paired], lower[paired])
        equality, width = np.isinf(base), (upper - lower)[paired]
        self.base = np.where(equality, 0.0, base)
        place = np.full(n, -1)
        place[paired] = np.arange(len(paired))
        cones = [cone for cone in domain.cones if place[cone.index[0, 0]] >= 0]
        conic = np.concatenate([np.zeros(0, int), *(place[cone.index].ravel() for cone in cones)])
        boxed = np.flatnonzero(width < np.inf)

        reads = Triplets.of(vi.matrix.reads[paired])
        read, which = np.unique(reads.columns, return_inverse=True)
        first_read = n + vi.curvature.sums.shape[0]
        first_slack, slacked = first_read + len(read), np.concatenate([boxed, conic])
        size, slacks = first_slack + len(slacked), first_slack + np.arange(len(slacked))
        own = [Triplets.of(vi.matrix.direct[paired]), reads._replace(columns=first_read + which)]
        if vi.shift is not None:
            own.append(Triplets(place[paired], paired, vi.shift[paired]))
        conditions = assembled((len(paired), size), *own)

        linear = -(weights[paired] * self.base) @ conditions
        linear[:n] += self.direct * weights * constant
        linear[slacks[: len(boxed)]] = (weights[paired] * width)[boxed]
        squares = [Triplets.of(vi.curvature.matrix), *(part.scaled(weights) for part in shift)]
        curvature = assembled((size, size), *squares) * (1.0 if vi.has_potential else 2.0)

        rows = Rows()
        slack_signs = np.where(np.arange(len(slacked)) < len(boxed), 1.0, -1.0)
        signed = Triplets.of(conditions).scaled(self.sign), Triplets(slacked, slacks, slack_signs)
        rows.add(self.sign * constant[paired], equality, *signed)
        all_sums = Triplets.of(vi.curvature.sums), Triplets.of(vi.matrix.sums[read])
        units = np.concatenate([scale.typical_columns, np.zeros(size - n)])
        for first, last, sums in (
            (n, first_read, all_sums[0]),
            (first_read, first_slack, all_sums[1]),
        ):
            count, terms = last - first, np.abs(sums.values) * units[sums.columns]
            rows.add(
                np.zeros(count), True, sums, diagonal_of(np.arange(count), -1.0).moved(0, first)
            )
            units[first:last] = np.bincount(sums.rows, terms**2, count) ** 0.5
        units[first_slack:] = scale.typical_rows[paired[slacked]]
        bounds = rows.box(self.direct, lower, upper)
        own_slacks = diagonal_of(np.arange(len(boxed)), 1.0).moved(0, first_slack)
        rows.add(np.zeros(len(boxed)), False, own_slacks)

        slack_of = np.zeros(len(paired), dtype=int)
        slack_of[slacked] = slacks
        cones = [replace(cone, index=slack_of[place[cone.index]]) for cone in cones]
        cones += [cone for cone in domain.cones if self.direct[cone.index[0, 0]]]
        matrix, offsets, equality = rows.stacked(size)
        used = np.pad(self.direct, (0, size - n))
        used[matrix.indices] = used[curvature.indices] = True
        self.used, number = np.flatnonzero(used), used.cumsum() - 1
        added = {"total": number[n:first_slack], "slack": number[slacks]}
        roles = Roles(np.where(used[:n], number[:n], -1), paired, bounds, added)
        self.program = Quadratic(
            curvature[self.used][:, self.used],
            linear[self.used],
            matrix[:, self.used],
            offsets,
            equality,
            [replace(cone, index=number[cone.index]) for cone in cones],
            np.where(units > 0, units, 1.0)[self.used],
            roles,
        )

    def point(self, v: Floats, multipliers: Floats) -> Floats:
        w, paired = np.zeros(len(self.direct)), self.paired
        w[paired] = (
            self.base + self.sign * multipliers[: len(paired)] / self.vi.sides.weights[paired]
        )
        w[self.direct] = v[self.used.searchsorted(np.flatnonzero(self.direct))]
        return self.vi.domain.project(w)
