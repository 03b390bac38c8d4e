"""All the equilibria of a market, by ruling out cells of its grid.

A cell can hold a best response only if the cost touches its convex hull there, and only at prices
within the range of the cost's slope. Each coordinate's surviving cells limit the others' prices,
which rules out more cells. What survives is split until it provably holds at most one stationary
point, and Newton's method then finds that point.
"""

from collections.abc import Iterator

import numpy as np

from vimodel.complementarity.attempts import solve_monotone
from vimodel.complementarity.newton import polish, scale_at
from vimodel.concave.market import CELLS, Market
from vimodel.numerics.arrays import Floats, Mask, finite, largest
from vimodel.numerics.tolerances import CONVERGED_RESIDUAL, HULL_ROUNDING, SINGULAR_JACOBIAN
from vimodel.subproblems.session import Session

# The search gives up on being complete after this many boxes in which it could prove nothing.
MOST_DOUBTS = 40


class Enumeration:
    """Row 0 of a mask is the lower bound itself, the last is the upper, and between are cells."""

    def __init__(self, market: Market, session: Session) -> None:
        self.market, self.session, self.doubts = market, session, 0
        grid, hull, table = market.grid, market.hull.T, market.table
        (least, most), (self.least_curvature, self.most_curvature) = market.cell_ranges()
        widths = np.diff(grid, axis=0)
        above = table - table[0] - np.vstack([0 * table[0], (hull * widths).cumsum(axis=0)])
        closest = np.fmax(
            above[:-1] + np.minimum(least - hull, 0) * widths,
            above[1:] - np.maximum(most - hull, 0) * widths,
        )
        touches = (
            ~(closest > HULL_ROUNDING * market.payoff_scale)
            & ~(self.most_curvature < 0)
            & (market.width > 0)
        )
        self.alive = np.vstack([np.ones(market.n, bool), touches, market.width > 0])
        self.left, self.right = np.vstack([grid[0], grid]), np.vstack([grid, grid[-1]])
        endless = np.full(market.n, np.inf)
        # The finest cells' chords carry rounding, so the ends get a little room.
        slack = HULL_ROUNDING * market.payoff_scale / np.maximum(widths[0], 1e-300) / 1e3
        first = np.where(market.width > 0, np.fmin(hull[0] + slack, most[0]), np.inf)
        margin = HULL_ROUNDING * market.payoff_scale / np.maximum(market.width, 1e-300)
        self.cheapest = np.vstack([-endless, least, np.fmax(hull[-1] - slack, least[-1])]) - margin
        self.dearest = np.vstack([first, most, endless]) + margin

    def candidates(self) -> Iterator[Floats]:
        """Points that include every equilibrium, unless ``doubts`` is left above zero."""
        stack = [self.alive]
        while stack and self.doubts < MOST_DOUBTS:
            self.session.remaining()
            alive = self._contracted(stack.pop())
            if alive is None:
                continue
            first, last = _ends(alive)
            holes = last - first + 1 - alive.sum(axis=0)
            if not holes.any():
                settled, point = self._resolved(first, last)
                if settled or (first == last).all():
                    self.doubts += not settled
                    yield from [] if point is None else [point]
                    continue
            self.session.work.counts["bisections"] += 1
            stack.extend(self._halves(alive, first, last, holes))

    def _box(self, first: np.ndarray, last: np.ndarray) -> tuple[Floats, Floats]:
        columns = np.arange(self.market.n)
        return self.left[first, columns], self.right[last, columns]

    def _contracted(self, alive: Mask) -> Mask | None:
        while alive.any(axis=0).all():
            low, high = self.market.price_range(*self._box(*_ends(alive)))
            before, alive = alive.sum(), alive & (self.dearest >= low) & (self.cheapest <= high)
            if alive.sum() > 0.95 * before and alive.any(axis=0).all():
                return alive
        return None

    def _halves(
        self, alive: Mask, first: np.ndarray, last: np.ndarray, holes: np.ndarray
    ) -> list[Mask]:
        low, high = self._box(first, last)
        weight = (
            (high - low + 1e-300)
            * (self.market.effects.influence(np.ones(len(low))) + 1e-30)
            * (first < last)
        )
        k = int(
            np.where(holes > 0, weight + 1e-300, 0).argmax()
            if holes.any()
            else (weight + (first < last) * 1e-300).argmax()
        )
        rows = np.flatnonzero(alive[:, k])
        cut = rows[np.diff(rows).argmax() if holes[k] else (len(rows) - 1) // 2] + 1
        below, above = alive.copy(), alive.copy()
        below[cut:, k] = above[:cut, k] = False
        return [above, below]

    def _resolved(self, first: np.ndarray, last: np.ndarray) -> tuple[bool, Floats | None]:
        """Whether the box is dealt with, and the only point of it that may be an equilibrium."""
        market, (low, high) = self.market, self._box(first, last)
        free = np.flatnonzero(low < high)
        if not len(free):
            return True, low
        matrix = market.effects.dense[np.ix_(free, free)]
        least = self._curvatures(first, last, free)[0]
        diagonal = matrix.diagonal() + least
        if np.isfinite(least).all() and (diagonal > 0).all():
            # With a unit diagonal, the test does not depend on the coordinates' units.
            form = ((matrix + matrix.T) / 2 + np.diag(least)) / np.sqrt(
                np.outer(diagonal, diagonal)
            )
            if np.linalg.eigvalsh(form)[0] > SINGULAR_JACOBIAN:
                return self._monotone(low, high)
        return self._regular(first, last, free, matrix)

    def _monotone(self, low: Floats, high: Floats) -> tuple[bool, Floats]:
        """The one solution of conditions that are strongly monotone on a box."""
        market, instance = self.market, self.market.instance
        system = instance.kkt.within(low, high)
        w = solve_monotone(system, instance.w_of((low + high) / 2))
        solved = scale_at(system, w).residual(w, system.value(w)) <= 1e3 * CONVERGED_RESIDUAL
        x = w[: market.n]
        if (((x <= low) & (low > market.lower)) | ((x >= high) & (high < market.upper))).any():
            # A point that the box stops may be so near an equilibrium as to pass for a second one.
            w = polish(instance.kkt, w, 12).w
        return solved, w[: market.n]

    def _curvatures(
        self, first: np.ndarray, last: np.ndarray, free: np.ndarray
    ) -> tuple[Floats, Floats]:
        cells = [slice(max(first[k], 1) - 1, last[k]) for k in free]
        least = [self.least_curvature[own, k].min() for own, k in zip(cells, free, strict=True)]
        most = [self.most_curvature[own, k].max() for own, k in zip(cells, free, strict=True)]
        return np.array(least), np.array(most)

    def _regular(
        self, first: np.ndarray, last: np.ndarray, free: np.ndarray, matrix: Floats
    ) -> tuple[bool, Floats | None]:
        """Krawczyk's test, for an interior point at which the conditions are not monotone."""
        market, (low, high) = self.market, self._box(first, last)
        centre = (low + high) / 2
        if (first[free] == 0).any() or (last[free] > CELLS).any():
            return False, centre
        # A solution on the box's edge belongs to a slightly larger box as well.
        first, last = first.copy(), last.copy()
        first[free], last[free] = np.maximum(first[free] - 2, 1), np.minimum(last[free] + 2, CELLS)
        least, most = self._curvatures(first, last, free)
        middle = matrix + np.diag((least + most) / 2)
        if not np.isfinite(middle).all() or not np.linalg.slogdet(middle)[0]:
            return False, centre
        inverse = np.linalg.inv(middle)
        # Bauer's condition number, the least that any change of units gives.
        if not _spectral_radius(np.abs(inverse) @ np.abs(middle)) * SINGULAR_JACOBIAN < 1:
            return False, centre
        # The radius of the interval matrix I − middle⁻¹ J, over all the Jacobians J in the box.
        contraction = np.abs(inverse) * (most - least) / 2
        step = inverse @ (market.slopes(centre[None])[0] - market.prices(centre))[free]
        radius = (high - low)[free] / 2
        if (np.abs(step) > (1 + 1e-6) * (radius + contraction @ radius)).any():
            return True, None
        system, w = market.instance.kkt, market.instance.w_of(centre)
        found = polish(system, w, 12)
        (low, high), x = self._box(first, last), found.w[: market.n]
        unique = _spectral_radius(contraction) < 0.9
        return bool(
            unique
            and found.residual <= 1e3 * CONVERGED_RESIDUAL
            and ((low <= x) & (x <= high)).all()
        ), x


def _spectral_radius(matrix: Floats) -> float:
    return largest(np.linalg.eigvals(matrix)) if finite(matrix.ravel()) else np.inf


def _ends(alive: Mask) -> tuple[np.ndarray, np.ndarray]:
    return alive.argmax(axis=0), len(alive) - 1 - alive[::-1].argmax(axis=0)
