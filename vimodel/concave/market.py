"""The numbers of a market: each cost on a grid, its lower convex hull, and the gap function."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.optimize import isotonic_regression

from vimodel.compile.instance import Instance
from vimodel.concave.recognition import OutsideClass, Split, split
from vimodel.numerics.arrays import Floats, Ints, finite
from vimodel.numerics.tolerances import NEAR_TIE, SLOPE_ROUNDING
from vimodel.responses.coordinates import LANE_BUDGET
from vimodel.tape.analysis import ranges
from vimodel.tape.intervals import Interval, nan_to_unbounded

# The tables take 64 kB for each coordinate, so 2 GB for this many.
MOST_COORDINATES = 30_000
# Branch and bound, and the listing of all equilibria, need C in full and its eigenvalues.
MOST_BRANCHED = 3000
CELLS = 2048
# The grid, in shares of a range. It is finest near the lower bound, where concave costs curve most.
SHARES = np.linspace(0.0, 1.0, CELLS + 1) ** 2
# Up to this many trials share one tape.
FEW_TRIALS = 9
# A bound is loose if its range can be halved this many times, of the most that are tried.
LOOSE_BOUND, BOUND_HALVINGS = 5, 40


def market_of(instance: Instance, most: int = MOST_COORDINATES) -> Market | str:
    """The instance as a market, less any range that no firm would use; or why it is none.

    ``most`` is the number of variables that the caller can take.
    """
    if instance.layout.size > most:
        return f"it takes at most {most:,} variables"

    def build() -> Market | str:
        market = _as_declared(instance)
        if isinstance(market, str) or (useful := market.useful_upper()) is None:
            return market
        return Market(instance, market.parts, (market.lower, useful))

    return instance.cached("market", build)


def _as_declared(instance: Instance) -> Market | str:
    def build() -> Market | str:
        try:
            return Market(instance, split(instance), instance.implied_box)
        except OutsideClass as reason:
            return str(reason)

    return instance.cached("market as declared", build)


def has_concave_costs(instance: Instance) -> bool:
    """Whether the instance is a market that can be tabulated, in which some cost is not convex."""
    return instance.layout.size <= MOST_COORDINATES and _is_concave(instance)


def limit_exceeded(instance: Instance) -> str | None:
    """If the instance is a market with concave costs, what its size rules out."""
    size = instance.layout.size
    if size <= MOST_BRANCHED or not _is_concave(instance):
        return None
    if size > MOST_COORDINATES:
        return f"the methods for concave costs take at most {MOST_COORDINATES:,} variables"
    return f"'branch-and-bound' takes at most {MOST_BRANCHED:,} variables"


def _is_concave(instance: Instance) -> bool:
    declaration = instance.formulation.declaration
    if not declaration.players and declaration.mixed_term is None:
        return False
    # A market is bounded. Asking that first spares other large models the search for a structure.
    if not (finite(instance.upper - instance.lower) or all(map(finite, instance.implied_box))):
        return False
    market = _as_declared(instance)
    return isinstance(market, Market) and not market.is_convex


def slopes_at(instance: Instance, x: Floats, left: Floats, right: Floats) -> Interval:
    """Bounds on the unweighted slope of each coordinate's cost, with the others at x."""
    market = _as_declared(instance)
    if isinstance(market, str):
        return np.full_like(left, -np.inf), np.full_like(left, np.inf)
    low, high = market.slope_range(left, right)
    return (low - market.prices(x)) / market.weights, (high - market.prices(x)) / market.weights


class Market:
    """Coordinate i, facing the price pᵢ = −(C(x − middle))ᵢ, minimizes gᵢ(y) − pᵢ y.

    Arrays of trial values have a row for each trial and a column for each coordinate. Costs carry
    the players' weights, so that the gap is the certificate's.
    """

    def __init__(self, instance: Instance, parts: Split, box: Interval) -> None:
        self.instance, self.parts, self.n = instance, parts, instance.layout.size
        self.lower, self.upper = box
        self.width, self.middle = self.upper - self.lower, (self.lower + self.upper) / 2
        self.weights = instance.weights_of(instance.layout.owner)
        self.effects = parts.effects
        three = np.array([self.lower, self.middle, self.upper])
        costs = self.costs(three)
        if not finite(costs):
            name = instance.layout.entry(int((~np.isfinite(costs)).any(axis=0).argmax()))
            raise OutsideClass(f"the cost of '{name}' is undefined at one of its bounds")
        # log(1 + ε) has an absolute rounding error of order 1e-16, however small its value.
        logs = np.abs(parts.convex + parts.concave) * parts.structure.logarithmic
        logs = self.weights * np.bincount(parts.structure.coordinate, logs, self.n)
        self._largest_cost = np.abs(costs).max(axis=0) + logs
        # Without its convex and concave terms gᵢ is quadratic, so three values determine it.
        low, self.constant, high = costs - self.part(parts.convex + parts.concave, three)[0]
        half = np.where(self.width > 0, self.width / 2, 1.0)
        self.linear, curvature = (high - low) / (2 * half), high + low - 2 * self.constant
        self.quadratic = np.where(
            np.abs(curvature) > 1e-14 * np.abs(costs).max(axis=0), curvature, 0.0
        ) / (2 * half**2)
        self.is_convex = not parts.concave.any() and bool((self.quadratic >= 0).all())

    def useful_upper(self) -> Floats | None:
        """Upper bounds beyond which no price pays, if a loose bound would waste the grid."""
        marks = self.lower + np.append(0.5 ** np.arange(BOUND_HALVINGS), 0.0)[:, None] * self.width
        slopes = self.slope_range(marks[1:], marks[:-1])[0]
        rising = np.logical_and.accumulate(slopes > self.price_range(self.lower, self.upper)[1])
        wasted = rising.sum(axis=0)
        if not ((wasted >= LOOSE_BOUND) & (self.width > 0)).any():
            return None
        cut = np.where(
            wasted < LOOSE_BOUND, 0, np.where(wasted == BOUND_HALVINGS, wasted, wasted - 1)
        )
        return marks[cut, np.arange(self.n)]

    def _lanes(self, trials: Floats) -> tuple[int, list[Floats]]:
        """How many trials to evaluate at once, and such batches, of which the last is padded."""
        lanes = (
            FEW_TRIALS
            if len(trials) <= FEW_TRIALS
            else int(np.clip(LANE_BUDGET // self.n, FEW_TRIALS, 128))
        )
        batches = [trials[k : k + lanes].ravel() for k in range(0, len(trials), lanes)]
        batches[-1] = np.resize(batches[-1], lanes * self.n)
        return lanes, batches

    def _evaluate(self, names: tuple[str, ...], trials: Floats, coefs: Floats) -> list[Floats]:
        lanes, batches = self._lanes(trials)
        tape = self.parts.structure.laned(lanes, *names)
        results = np.empty((len(names), len(batches), lanes, self.n))
        for k, batch in enumerate(batches):
            values = tape.run(p=self.instance.p, x=self.middle, coefs=coefs, trials=batch)
            for name, result in zip(names, results, strict=True):
                result[k] = self.weights * values[tape.outputs[name]]
        return list(results.reshape(len(names), -1, self.n)[:, : len(trials)])

    def costs(self, trials: Floats) -> Floats:
        return self._evaluate(("costs",), trials, self.parts.concave)[0]

    def slopes(self, trials: Floats) -> Floats:
        return self._evaluate(("slopes",), trials, self.parts.concave)[0]

    def part(self, coefs: Floats, trials: Floats) -> list[Floats]:
        """The values and slopes of the terms with these coefficients."""
        return self._evaluate(("part", "part_slopes"), trials, coefs)

    def prices(self, x: Floats) -> Floats:
        return self.effects @ (self.middle - x)

    def price_range(self, low: Floats, high: Floats) -> Interval:
        """The prices that each coordinate can face while x lies in a box."""
        centre, reach = self.prices((low + high) / 2), self.effects.reach(high - low) / 2
        return centre - reach, centre + reach

    @cached_property
    def grid(self) -> Floats:
        grid = np.outer(SHARES, self.width)
        grid += self.lower
        grid[-1] = self.upper
        return grid

    @cached_property
    def table(self) -> Floats:
        return self.costs(self.grid)

    @cached_property
    def hull(self) -> Floats:
        """The slope of each cost's lower convex hull in each cell; a row for each coordinate."""
        hull = np.empty((self.n, CELLS))
        for slopes, costs, grid in zip(hull, self.table.T, self.grid.T, strict=True):
            widths = np.maximum(grid[1:] - grid[:-1], 1e-300)
            slopes[:] = (costs[1:] - costs[:-1]) / widths
            # A cost whose chords grow ever steeper is its own hull.
            if (slopes[1:] < slopes[:-1]).any():
                slopes[:] = isotonic_regression(slopes, weights=widths).x
        return hull

    def best_on_grid(self, prices: Floats) -> Ints:
        """The grid points that answer these prices best."""
        columns = np.moveaxis(prices, -1, 0)
        found = [slopes.searchsorted(own) for slopes, own in zip(self.hull, columns, strict=True)]
        return np.moveaxis(np.array(found), 0, -1)

    @cached_property
    def supply(self) -> Floats:
        """Each coordinate's best responses to the prices in its row of ``hull``, to interpolate.

        Along one edge of the hull the response jumps; elsewhere it passes the cells' centres.
        """
        hull, levels = self.hull, np.outer(self.width, (SHARES[:-1] + SHARES[1:]) / 2)
        levels += self.lower[:, None]
        same = hull[:, 1:] == hull[:, :-1]
        # An edge ends where it is tangent to the cost, between two centres. The nearest grid
        # point will not do: many firms sit there, and their errors add up in the price.
        firm, before = np.nonzero(same[:, :-1] != same[:, 1:])
        end, beyond = cells = np.array([before + 1, before + 2 * same[firm, before]])
        rise, run = (own[cells + 1, firm] - own[cells, firm] for own in (self.table, self.grid))
        inner, outer = rise / np.maximum(run, 1e-300)
        share = np.clip(np.nan_to_num((hull[firm, end] - inner) / (outer - inner), nan=0.5), 0, 1)
        levels[firm, end] += share * (levels[firm, beyond] - levels[firm, end])
        levels[:, 0], levels[:, -1] = self.lower, self.upper
        return levels

    def regrets(self, x: Floats) -> Floats:
        """Each coordinate's regret: the grid's best, improved by a secant step on the slope.

        Slightly higher and lower prices bring in the other local best, if it is nearly as good.
        """
        prices, columns, three = self.prices(x), np.arange(self.n), np.array([[-1], [0], [1]])
        at = self.best_on_grid(
            prices + three * NEAR_TIE * self.payoff_scale / np.maximum(self.width, 1e-300)
        )
        near = self.grid[np.clip(at + three[:, None], 0, CELLS), columns]
        slopes = self.slopes(near.reshape(9, -1)).reshape(near.shape) - prices
        other, there = (np.where(slopes[1] > 0, own[0], own[2]) for own in (near, slopes))
        share = np.nan_to_num(np.clip(slopes[1] / (slopes[1] - there), 0.0, 1.0))
        trials = np.vstack([x, near[1], near[1] + share * (other - near[1])])
        values = self.costs(trials) - prices * (trials - x)
        return values[0] - values.min(axis=0)

    @cached_property
    def payoff_scale(self) -> Floats:
        """How far each cost can vary over the box, which bounds the rounding in it."""
        low, high = self.price_range(self.lower, self.upper)
        return self._largest_cost + np.maximum(-low, high) * self.width

    def slope_range(self, left: Floats, right: Floats) -> Interval:
        """Bounds on each cost's slope between two points, since each part's slope is monotone."""
        ends = np.concatenate([left, right])
        rising = self.part(self.parts.convex, ends)[1].reshape(2, *left.shape)
        falling = self.part(self.parts.concave, ends)[1].reshape(2, *left.shape)
        parabola = self.linear + 2 * self.quadratic * (np.array([left, right]) - self.middle)
        slack = SLOPE_ROUNDING * self.payoff_scale / np.maximum(self.width, 1e-300)
        low = parabola.min(axis=0) + rising[0] + falling[1] - slack
        return nan_to_unbounded(low, parabola.max(axis=0) + rising[1] + falling[0] + slack)

    def cell_ranges(self) -> tuple[Interval, Interval]:
        """Bounds on each cost's slope and on its curvature, in each cell."""
        lanes, lefts = self._lanes(self.grid[:-1])
        tape, rows = self.parts.structure.laned(lanes, "slopes", "curvatures"), []
        inputs = {"p": self.instance.p, "x": self.middle, "coefs": self.parts.concave}
        for cells in zip(lefts, self._lanes(self.grid[1:])[1], strict=True):
            ends = ranges(tape, **inputs, trials=cells)
            rows.append(
                [end[tape.outputs[name]] for name in ("slopes", "curvatures") for end in ends]
            )
        a, b, c, d = (self.weights * np.concatenate(own)[:CELLS] for own in zip(*rows, strict=True))
        # Interval arithmetic gives a nonsmooth atom unbounded curvature even where its two branches
        # coincide. A monotone slope that is equal at a cell's ends shows that there is none.
        low, high = self.slope_range(self.grid[:-1], self.grid[1:])
        straight = [
            np.abs(np.diff(slopes, axis=0)) <= SLOPE_ROUNDING * np.abs(slopes[1:])
            for slopes in (
                self.part(own, self.grid)[1] for own in (self.parts.concave, self.parts.convex)
            )
        ]
        c = np.where(straight[0], np.maximum(c, 2 * self.quadratic), c)
        d = np.where(straight[1], np.minimum(d, 2 * self.quadratic), d)
        return (np.maximum(a, low), np.minimum(b, high)), (c, d)
