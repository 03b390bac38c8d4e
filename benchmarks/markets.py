"""Race vimodel on a market against the program that an expert would write for that one market."""

from collections.abc import Callable
from typing import Any, Protocol

import cvxpy as cp
import numpy as np

import vimodel as vm
from benchmarks.measure import Line, WrongAnswer, certified, require, timed, within
from vimodel.numerics.arrays import Floats

# How far two sets of prices may differ, as a share of the highest price. At its default
# tolerance an interior-point solver is itself off by up to a tenth of this.
ACCURACY = 1e-3
# A diagonalization stops when no price moves by more than this share of the highest.
SETTLED = 1e-5
MOST_ROUNDS = 100


class PricedMarket(Protocol):
    """A market whose equilibrium prices are unique. ``case`` and ``rival`` label its line."""

    case: str
    rival: str

    def declare(self) -> tuple[vm.Game | vm.VI, cp.Expression]:
        """The model, unsolved, and its prices."""

    def rival_prices(self) -> Floats:
        """The same prices, found without vimodel."""


def race(market: PricedMarket, factor: float, **options: Any) -> Line:
    """The two formulations share only their data, so each answer is the check of the other."""

    def our_prices() -> Floats:
        model, price = market.declare()
        return certified(model.solve(**options))[price]

    ours, found = timed(our_prices)
    theirs, expected = timed(market.rival_prices)
    require(f"vimodel or {market.rival}", distance(found, expected), ACCURACY)
    return within(market.case, ours, market.rival, theirs, factor)


def distance(prices: Floats, reference: Floats) -> float:
    return float(np.abs(prices - reference).max() / np.abs(reference).max())


def by_clarabel(problem: cp.Problem) -> None:
    problem.solve(solver="CLARABEL")
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise WrongAnswer(f"Clarabel ended as {problem.status}")


def diagonalize(next_prices: Callable[[], Floats]) -> Floats:
    """Repeat a solve, which freezes the asymmetric effects at the last answer, until it settles."""
    before = next_prices()
    for _ in range(MOST_ROUNDS):
        prices = next_prices()
        if distance(before, prices) <= SETTLED:
            return prices
        before = prices
    raise WrongAnswer(f"the diagonalization did not settle in {MOST_ROUNDS} rounds")
