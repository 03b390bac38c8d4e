"""A competitive power market on a square DC network, with a price at every bus and hour."""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np
from scipy import sparse

import vimodel as vm
from benchmarks.markets import by_clarabel, race
from benchmarks.measure import Line, Settings
from vimodel.numerics.arrays import Floats

STEEPNESS = 0.01  # a plant's cost is fuel × q + STEEPNESS × q²
RAMP = 0.1  # the share of its capacity by which a plant's output may change in an hour


class Grid:
    """A third of the side × side buses have a plant, and each demands choke − price."""

    rival = "the potential QP"

    def __init__(self, side: int, hours: int = 24) -> None:
        self.hours, self.case = hours, f"{side} x {side} buses, {hours} hours"
        r, buses = np.random.default_rng(side), side * side
        number, unit = np.arange(buses).reshape(side, side), sparse.eye_array(buses, format="csr")
        tail = np.r_[number[:, :-1].ravel(), number[:-1].ravel()]
        head = np.r_[number[:, 1:].ravel(), number[1:].ravel()]
        self.incidence = unit[tail] - unit[head]  # line × bus
        lines, plants = len(tail), buses // 3
        self.sites = unit[:, r.choice(buses, plants, replace=False)]  # bus × plant
        day = 1 + 0.2 * np.sin(2 * np.pi * np.arange(hours) / 24)
        self.choke = r.uniform(80, 120, (buses, 1)) * day
        self.susceptance, self.limit = r.uniform(5, 15, lines), r.uniform(20, 60, (lines, 1))
        self.fuel, self.capacity = r.uniform(10, 60, plants), r.uniform(100, 300, (plants, 1))

    def declare(self) -> tuple[vm.Game, cp.Expression]:
        game = vm.Game()
        price = game.variable("price", self.choke.shape)

        plants = game.players("plant", len(self.fuel))
        q = plants.variable("q", self.hours, lower=0, upper=self.capacity)
        margin = self.sites.T @ price - self.fuel[:, None]
        plants.maximize(cp.sum(cp.multiply(margin, q) - STEEPNESS * q**2, axis=1))
        plants.subject_to(self._ramps(q))

        operator = game.player("grid")
        exports, network = self._network(operator.variable("angle", self.choke.shape))
        operator.maximize(-cp.sum(cp.multiply(price, exports)))
        operator.subject_to(network)

        game.operator(price, self.sites @ q - exports - (self.choke - price))
        return game, price

    def rival_prices(self) -> Floats:
        """Price takers maximize welfare, which is consumers' benefit less the plants' costs."""
        q = cp.Variable((len(self.fuel), self.hours), nonneg=True)
        exports, network = self._network(cp.Variable(self.choke.shape))
        demand = cp.Variable(self.choke.shape)
        benefit = cp.sum(cp.multiply(self.choke, demand)) - cp.sum_squares(demand) / 2
        cost = self.fuel @ cp.sum(q, axis=1) + STEEPNESS * cp.sum_squares(q)
        limits = [q <= self.capacity, self._ramps(q), *network, self.sites @ q - exports == demand]
        by_clarabel(cp.Problem(cp.Maximize(benefit - cost), limits))
        return self.choke - demand.value

    def _ramps(self, q: cp.Variable) -> cp.Constraint:
        return cp.abs(cp.diff(q, axis=1)) <= RAMP * self.capacity

    def _network(self, angle: cp.Variable) -> tuple[cp.Expression, list[cp.Constraint]]:
        """What each bus sends into the lines at these voltage angles, and the lines' limits."""
        flow = sparse.diags_array(self.susceptance) @ self.incidence @ angle
        return self.incidence.T @ flow, [flow <= self.limit, flow >= -self.limit, angle[0] == 0]


def grid(settings: Settings) -> Iterator[Line]:
    if settings.small:
        yield race(Grid(3, 3), 4)
        return
    for side, factor in [(5, 4), (10, 3), (20, 1.5)]:
        yield race(Grid(side), factor)
