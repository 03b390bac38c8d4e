"""What the methods for markets with concave costs share."""

from typing import ClassVar

from vimodel.compile.instance import Instance, Point
from vimodel.complementarity.attempts import solve_monotone
from vimodel.complementarity.newton import polish
from vimodel.concave.market import MOST_COORDINATES, Market, market_of
from vimodel.errors import MethodError
from vimodel.methods.method import Method
from vimodel.methods.oracle import Oracle, problem_of
from vimodel.numerics.arrays import Floats
from vimodel.numerics.tolerances import CONVERGED_RESIDUAL, HULL_ROUNDING


class InMarket(Method):
    """A method for scalar choices in a box, with quadratic interaction and separable costs."""

    _most_variables: ClassVar[int] = MOST_COORDINATES

    def _objection(self, instance: Instance) -> str | None:
        market = market_of(instance, self._most_variables)
        return market if isinstance(market, str) else None


def market_in(oracle: Oracle) -> Market:
    market = market_of(problem_of(oracle).instance)
    if isinstance(market, str):
        raise MethodError(f"The model is not a market with concave costs: {market}.")
    return market


def nearby_stationary(market: Market, x: Floats) -> Point | None:
    """The stationary point that the active set at x leads to, if it leads to one."""
    instance = market.instance
    system, w = instance.kkt, instance.w_of(x)
    if len(w) > len(x):
        # Epigraph rows and constraints need multipliers, which a solve in a small box supplies.
        radius = 1e-3 * market.width
        w = solve_monotone(system.within(instance.clip(x - radius), instance.clip(x + radius)), w)
    found = polish(system, w, 12)
    return Point(found.w[: len(x)], found.w) if found.residual <= 100 * CONVERGED_RESIDUAL else None


def at_rest(market: Market, x: Floats) -> bool:
    """Whether every coordinate of x is a global best response, up to rounding."""
    return bool((market.regrets(x) <= HULL_ROUNDING * market.payoff_scale).all())
