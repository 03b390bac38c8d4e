"""Global best responses in turn, read off a table of each firm's supply curve."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from vimodel.compile.instance import Point
from vimodel.concave.market import Market
from vimodel.errors import Stalled
from vimodel.methods.best_response import closes_cycle
from vimodel.methods.concave_market import InMarket, at_rest, market_in, nearby_stationary
from vimodel.methods.method import Iteration
from vimodel.methods.oracle import Oracle
from vimodel.numerics.arrays import Floats, largest

# Rounds between attempts to reach their limit by active-set Newton steps.
POLISH_EVERY = 4


@dataclass(frozen=True)
class TabulatedResponse(InMarket):
    """What "best-response" does in a market with concave costs, where a move takes microseconds."""

    name = "best-response"
    _max_iter = 5000
    _uses_solver = False

    def iterate(self, oracle: Oracle, x: Floats) -> Iterator[Any]:
        market, earlier = market_in(oracle), list[Floats]()
        x = np.clip(x, market.lower, market.upper)
        if at_rest(market, x) and (point := nearby_stationary(market, x)):
            yield Iteration(point, {}, preferred=True)
            x = point.x
        for rounds in itertools.count(1):
            before, x = x, _round(market, x)
            sizes = np.abs(x) + 1e-3 * market.width + 1e-300
            moved, cycles = largest((x - before) / sizes), closes_cycle(earlier, before, x, sizes)
            point = (
                nearby_stationary(market, x) if rounds % POLISH_EVERY == 0 or moved < 1e-6 else None
            )
            if point and (
                at_rest(market, point.x) or (not moved and largest((point.x - x) / sizes) < 1e-2)
            ):
                x = point.x
                yield Iteration(point, {"gap": float(market.regrets(x).sum())}, preferred=True)
                continue
            if point and _potential(market, point.x) < _potential(market, x):
                x, earlier, cycles = point.x, [], False
            # A stationary point at which some firm would move is no place to stop.
            columns = {"gap": float(market.regrets(x).sum())}
            yield Iteration(Point(x), columns, ready=False, preferred=True)
            if not moved or cycles:
                raise Stalled("the best responses cycle" if moved else "no firm moves")


def _round(market: Market, x: Floats) -> Floats:
    """x after each coordinate in turn has answered its price."""
    moved, middle, hull, supply = np.empty(market.n), market.middle, market.hull, market.supply

    def answer(i: int, price: float) -> float:
        moved[i] = level = np.interp(price, hull[i], supply[i])
        return middle[i] - level

    market.effects.in_turn(middle - x, answer)
    return moved


def _potential(market: Market, x: Floats) -> float:
    """The game's exact potential, if the cross-effects are symmetric; otherwise NaN."""
    if not market.effects.symmetric:
        return np.nan
    return float(market.costs(x[None]).sum() - market.prices(x) @ (x - market.middle) / 2)
