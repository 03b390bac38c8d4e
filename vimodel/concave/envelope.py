"""The bounding problem of branch and bound: a convex underestimate of the gap on a box.

With x measured from the middle of the market's box, and p = −Cx, the gap is

    xᵀ(C + diag quadratic)x + linear·x + constant + Σ convex(x) + Σ concave(x)
    + Σ max_y (p y − g(y)).

Concave terms become their chords. Convex terms and the maxima become a few tangents each, whose
slopes are parameters of one cached QP. The bound is then worked out from the QP's multipliers, by
weak duality, so it is a true bound however inexact the solver was.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigvalsh

from vimodel.concave.market import CELLS, Market
from vimodel.numerics.arrays import Floats, span
from vimodel.numerics.tolerances import BOUND_ROUNDING
from vimodel.subproblems.adapter import SOLVED
from vimodel.subproblems.names import Names, RowBlock, vector_block
from vimodel.subproblems.program import Data, Program
from vimodel.subproblems.session import Session
from vimodel.subproblems.solvers import adapter_for
from vimodel.tape.graph import joined

# Tangents across the whole box, and at these multiples of a shrinking radius about the last answer.
ACROSS = np.linspace(0.0, 1.0, 5)[:, None]
AROUND = np.array([-1, -0.3, -0.1, 0, 0.1, 0.3, 1])[:, None]
CUTS = len(ACROSS) + len(AROUND)
CUTTING_ROUNDS = 8


class Bound(NamedTuple):
    """A lower bound on the gap in a box, its minimizer, and the chords' errors there."""

    value: float
    x: Floats
    errors: Floats


class Envelope:
    """The QP's variables are x, the prices, and one for each coordinate's two sets of tangents."""

    def __init__(self, market: Market, session: Session) -> None:
        self.market, self.session, n = market, session, market.n
        self.unit = np.where(market.width > 0, market.width, 1.0)
        self.size = float(market.payoff_scale.mean()) or 1.0
        matrix = market.effects.dense
        form = (matrix + matrix.T) / 2 + np.diag(market.quadratic)
        form = form * self.unit * self.unit[:, None] / self.size
        # Negative curvature is moved out of the matrix and into the concave terms.
        least = float(eigvalsh(form, subset_by_index=(0, 0))[0])
        shift = 0.0 if least > -1e-14 else -least * (1 + 1e-9)
        self.form, self.shift = form + shift * np.eye(n), shift * self.size / self.unit**2
        self.matrix = matrix * self.unit * self.unit[:, None] / self.size
        self.curvature = 2 * self.form.ravel()
        self.convex = market.part(market.parts.convex, market.grid)
        self.program = market.instance.formulation.cached("envelope", lambda: _program(n))
        self.adapter = adapter_for(self.program, session)

    def _concave_terms(self, trials: Floats) -> Floats:
        market = self.market
        return (
            market.part(market.parts.concave, trials)[0]
            - self.shift * (trials - market.middle) ** 2
        )

    def bound(self, low: Floats, high: Floats, near: Floats) -> Bound:
        market = self.market
        ends = self._concave_terms(np.array([low, high]))
        slope = (ends[1] - ends[0]) / np.where(high > low, high - low, 1.0)
        x, radius, best = np.clip(near, low, high), 0.3, -np.inf
        for _ in range(CUTTING_ROUNDS):
            value, x, model = self._solve(
                low, high, x, radius, slope, ends[0] + slope * (market.middle - low)
            )
            best, radius = max(best, value), radius / 4
            errors = self._concave_terms(x[None])[0] - ends[0] - slope * (x - low)
            # More tangents cannot raise the bound above the gap less the chords' errors.
            ceiling = market.regrets(x).sum() - errors.sum()
            if best > 0 or ceiling - model <= max(0.1 * abs(ceiling), 1e-7 * self.size):
                break
        return Bound(best, x, errors)

    def _tangents(
        self, low: Floats, high: Floats, x: Floats, radius: float
    ) -> tuple[Floats, Floats]:
        """Slopes and intercepts in the QP's units: first in the prices, then in x."""
        market, columns = self.market, np.arange(self.market.n)

        def spots(a: Floats, b: Floats, centre: Floats) -> Floats:
            return np.vstack([a + ACROSS * (b - a), centre + AROUND * radius * (b - a)])

        at = market.best_on_grid(spots(*market.price_range(low, high), market.prices(x))), columns
        answers, costs = market.grid[at] - market.middle, market.table[at]
        share = np.sqrt(np.clip((spots(low, high, x) - market.lower) / self.unit, 0, 1))
        at = np.clip(np.rint(share * CELLS).astype(int), 1, CELLS - 1), columns
        values, slopes = (table[at] for table in self.convex)
        intercepts = np.array([-costs, values - slopes * (market.grid[at] - market.middle)])
        return np.array(
            [answers / self.unit, slopes * self.unit / self.size]
        ), intercepts / self.size

    def _solve(
        self, low: Floats, high: Floats, x: Floats, radius: float, chord: Floats, offset: Floats
    ) -> tuple[float, Floats, float]:
        """A true bound, the QP's minimizer, and its value."""
        market, n, session = self.market, self.market.n, self.session
        slopes, intercepts = self._tangents(low, high, x, radius)
        a, b, v = ((end - market.middle) / self.unit for end in (low, high, x))
        linear = (market.linear + chord) * self.unit / self.size
        constant = float((market.constant + offset).sum()) / self.size
        ones = np.ones(n)
        data = Data(
            self.curvature,
            np.concatenate([linear, 0 * ones, ones, ones]),
            np.concatenate(
                [self.matrix.ravel(), ones, -slopes.ravel(), np.ones(slopes.size), ones, -ones]
            ),
            np.concatenate([0 * ones, -intercepts.ravel(), -a, b]),
        )
        session.work.solves += 1
        session.work.programs["bound"] = self.program, data
        outcome = self.adapter.solve(data)
        # Any weights on the tangents give a bound, so a failed solve costs only its strength.
        weights = np.full(slopes.shape, 1e-300)
        if outcome.status == SOLVED:
            v = np.clip(outcome.v[:n], a, b)
            weights += np.maximum(outcome.multipliers[n : n + slopes.size], 0.0).reshape(
                slopes.shape
            )
        else:
            session.work.counts["failed_solves"] += 1
        weights /= weights.sum(axis=1, keepdims=True)
        by_price, by_x = (weights * slopes).sum(axis=1)
        coefficients = linear + by_x - self.matrix.T @ by_price
        value = v @ self.form @ v + coefficients @ v + (weights * intercepts).sum() + constant
        gradient = 2 * self.form @ v + coefficients
        fall = np.minimum(gradient * (a - v), gradient * (b - v)).sum()
        bound = self.size * float(value + fall) - BOUND_ROUNDING * float(market.payoff_scale.sum())
        return bound, np.clip(market.middle + v * self.unit, low, high), self.size * float(value)


def _program(n: int) -> Program:
    x, prices = span(0, n), span(n, n)
    dense = x.repeat(n), np.tile(x, n)
    cuts, bounds = span(n, 2 * CUTS * n), span(n + 2 * CUTS * n, 2 * n)
    read = joined([np.tile(prices, CUTS), np.tile(x, CUTS)])
    above = joined([np.tile(span(2 * n, n), CUTS), np.tile(span(3 * n, n), CUTS)])
    pattern = (
        joined([dense[0], x, cuts, cuts, bounds]),
        joined([dense[1], prices, read, above, x, x]),
    )
    columns = "scaled_x", "scaled_price", "best_payoff", "convex_cost"
    names = Names(
        [vector_block(name, span(k * n, n)) for k, name in enumerate(columns)],
        [
            RowBlock("pricing", span(0, n)),
            RowBlock("payoff_tangents", cuts[: CUTS * n]),
            RowBlock("cost_tangents", cuts[CUTS * n :]),
        ],
        bounds,
    )
    equality = np.arange(bounds[-1] + 1) < n
    return Program(4 * n, dense, pattern, equality, lambda v: [], lambda: names)
