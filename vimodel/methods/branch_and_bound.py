"""Branch and bound on the gap function (Muu and Quy 2019)."""

import heapq
from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from vimodel.compile.instance import Point
from vimodel.concave.envelope import Bound, Envelope
from vimodel.concave.market import MOST_BRANCHED, Market
from vimodel.errors import NoEquilibrium, Stalled
from vimodel.methods.concave_market import InMarket, at_rest, market_in, nearby_stationary
from vimodel.methods.method import Iteration
from vimodel.methods.oracle import Oracle, problem_of
from vimodel.numerics.arrays import Floats

# A box narrower than this share of the market's is not split again.
NARROWEST = 1e-7


@dataclass(order=True)
class _Box:
    priority: float
    low: Floats = field(compare=False)
    high: Floats = field(compare=False)
    bound: Bound = field(compare=False)


@dataclass(frozen=True)
class BranchAndBound(InMarket):
    """Bound the gap from below on boxes, with chords for the concave costs; drop those above zero.

    The run ends at a certified equilibrium, or with the proof that there is none. ``gap_tol``, the
    paper's ε, also ends it once some point's gap is that small.
    """

    name = "branch-and-bound"
    _max_iter = 5000
    _most_variables = MOST_BRANCHED

    gap_tol: float | None = None

    def __post_init__(self) -> None:
        self._require("gap_tol")

    def iterate(self, oracle: Oracle, x: Floats) -> Generator[Any, None, Any]:
        market, session = market_in(oracle), problem_of(oracle).session
        envelope, boxes = Envelope(market, session), list[_Box]()
        halves, parent = [(market.lower, market.upper)], Bound(-np.inf, x, market.width)
        # The point of least gap, that gap, and the least bound of the boxes that were closed.
        best, least_gap, least_closed = Point(x), np.inf, np.inf
        oracle.count("bisections", 0)
        while True:
            for low, high in halves:
                bound = envelope.bound(low, high, parent.x)
                bound = bound._replace(value=max(bound.value, parent.value))
                best, least_gap = _incumbent(market, bound.x, best, least_gap)
                session.work.subproblems += 1
                session.work.boxes.append((low, high, bound.value))
                if bound.value <= 0 and (high - low > NARROWEST * market.width).any():
                    heapq.heappush(boxes, _Box(-float(bound.errors.sum()), low, high, bound))
                else:
                    least_closed = min(least_closed, bound.value)
            lower = max(min([least_closed, *(box.bound.value for box in boxes)]), 0.0)
            columns = {"lower_bound": lower, "upper_bound": least_gap, "boxes": len(boxes)}
            yield Iteration(best, columns, ready=best.w is not None, preferred=True)
            if self.gap_tol is not None and least_gap <= self.gap_tol:
                return f"the gap is at most gap_tol={self.gap_tol:g}"
            if not boxes and least_closed > 0:
                raise NoEquilibrium(
                    f"there is no equilibrium: the gap is always {least_closed:.3g} or more"
                )
            if not boxes:
                raise Stalled("the least gap is too near zero to tell whether it is zero")
            box = heapq.heappop(boxes)
            halves, parent = _bisected(market, box), box.bound
            oracle.count("bisections")


def _incumbent(market: Market, x: Floats, best: Point, least: float) -> tuple[Point, float]:
    """The best of the incumbent, x, and the stationary point near x; with its gap."""
    if best.w is not None:
        return best, least
    gap = float(market.regrets(x).sum())
    point = nearby_stationary(market, x) if gap < 4 * least else None
    if point is not None and at_rest(market, point.x):
        return point, min(float(market.regrets(point.x).sum()), least)
    return (Point(x), gap) if gap < least else (best, least)


def _bisected(market: Market, box: _Box) -> list[tuple[Floats, Floats]]:
    """Halve the coordinate whose chord is furthest from its cost at the bound's minimizer."""
    share = (box.high - box.low) / np.where(market.width > 0, market.width, 1.0)
    errors = np.where(share > NARROWEST, box.bound.errors, 0.0)
    # Where the chords are exact, only the tangents are left to improve.
    k = int(errors.argmax() if errors.max() > 1e-9 * market.payoff_scale.mean() else share.argmax())
    low, high = box.low.copy(), box.high.copy()
    low[k] = high[k] = (box.low[k] + box.high[k]) / 2
    return [(box.low, high), (low, box.high)]
