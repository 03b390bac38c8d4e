"""A competitive market for building power plants, in which every payoff is linear."""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np
from scipy import optimize, sparse

import vimodel as vm
from benchmarks.measure import Line, Settings, WrongAnswer, certified, require, timed, within
from vimodel.numerics.arrays import Floats

# Base load, mid load, peak load and solar: the cost of a MW for a year, and of a MWh.
BUILD = np.array([180e3, 100e3, 60e3, 70e3])
FUEL = np.array([20.0, 50, 120, 0])
CEILING = 3000  # the price at which load is shed
# Ten times the default tolerance of vimodel.
ACCURACY = 1e-5


class Capacity:
    """Four price takers each build one technology, to serve a load that ignores the price."""

    def __init__(self, hours: int) -> None:
        self.hours, self.weight = hours, 8760 / hours  # the sampled hours stand for a year
        r, angle = np.random.default_rng(0), np.arange(hours) * 2 * np.pi / 24
        self.load = 9000 + 2500 * np.sin(angle) + r.normal(0, 500, hours)
        sun = np.maximum(np.sin(angle - 1), 0) * r.random(hours)
        self.available = np.vstack([np.ones((3, hours)), sun])

    def declare(self) -> tuple[vm.Game, cp.Expression]:
        game = vm.Game()
        firms = game.players("firm", len(FUEL))
        size = firms.variable("size", lower=0)
        output = firms.variable("output", self.hours, lower=0)
        price = game.variable("price", self.hours, upper=CEILING)
        firms.subject_to(output <= cp.multiply(self.available, size[:, None]))
        margin = output @ price - cp.multiply(FUEL, cp.sum(output, axis=1))
        firms.maximize(self.weight * margin - cp.multiply(BUILD, size))
        game.operator(price, cp.sum(output, axis=0) - self.load)
        return game, price

    def by_vimodel(self) -> tuple[Floats, Floats]:
        game, price = self.declare()
        solution = certified(game.solve())
        return solution[game.variables["size"]], solution[price]

    def by_highs(self) -> tuple[Floats, Floats]:
        """Sizes and prices from the planner's LP, in sizes, outputs and shed load."""
        hours, plants = self.hours, len(FUEL)
        built = sparse.block_diag([column[:, None] for column in self.available])
        each_hour = sparse.eye_array(hours)
        within_size = [-built, sparse.eye_array(plants * hours), None]
        serve_load = [None, -sparse.hstack([each_hour] * plants), -each_hour]
        result = optimize.linprog(
            np.r_[BUILD, self.weight * np.repeat([*FUEL, CEILING], hours)],
            A_ub=sparse.block_array([within_size, serve_load]),
            b_ub=np.r_[np.zeros(plants * hours), -self.load],
        )
        if not result.success:
            raise WrongAnswer(f"HiGHS ended with: {result.message}")
        return result.x[:plants], -result.ineqlin.marginals[-hours:] / self.weight

    def rival_prices(self) -> Floats:
        return self.by_highs()[1]

    def error(self, size: Floats, price: Floats) -> float:
        """By LP duality: no new plant would make a profit, and consumers pay just the costs."""
        cost, unserved = BUILD @ size, self.load
        for plant in np.argsort(FUEL):
            output = np.minimum(unserved, size[plant] * self.available[plant])
            cost, unserved = cost + self.weight * FUEL[plant] * output.sum(), unserved - output
        cost += self.weight * CEILING * unserved.sum()
        rent = self.weight * (self.available * np.maximum(price - FUEL[:, None], 0)).sum(axis=1)
        gap = abs(self.weight * price @ self.load / cost - 1)
        beyond_bounds = [price.max() / CEILING - 1, -size.min() / self.load.max()]
        return float(np.max([gap, *(rent / BUILD - 1), *beyond_bounds]))


def capacity(settings: Settings) -> Iterator[Line]:
    for hours in [12] if settings.small else [720, 2000, 8760]:
        market = Capacity(hours)
        ours, answer = timed(market.by_vimodel)
        require("vimodel", market.error(*answer), ACCURACY)
        theirs, answer = timed(market.by_highs)
        require("HiGHS", market.error(*answer), ACCURACY)
        yield within(f"{hours} hours", ours, "HiGHS", theirs, 5)
