"""Cournot owners of reservoirs and thermal plants, whose customers shift load between hours."""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np
from scipy import sparse

import vimodel as vm
from benchmarks.markets import by_clarabel, diagonalize, race
from benchmarks.measure import Line, Settings
from vimodel.numerics.arrays import Floats

SLOPE = 0.1
STEEPNESS = 0.05  # a thermal plant's cost is fuel × g + STEEPNESS × g²
RAMP = 0.15  # the share of its capacity by which a turbine's output may change in an hour


class Hydro:
    """Each owner has a reservoir, measured in MWh, and a thermal plant.

    Prices are intercept − slopes @ all sales, so an hour's price also falls with the sales of the
    hours beside it. If ``asymmetric``, the hour before matters more than the hour after. The game
    then has no potential, but ``slopes`` keeps its symmetric part, so it is still monotone.
    """

    def __init__(self, hours: int, asymmetric: bool = False, owners: int = 4) -> None:
        self.hours, self.asymmetric, self.owners = hours, asymmetric, owners
        self.case = f"{hours} hours, {'asymmetric' if asymmetric else 'symmetric'}"
        self.rival = "diagonalization" if asymmetric else "the potential QP"
        r, angle = np.random.default_rng(hours), 2 * np.pi * np.arange(hours)
        cycles = 35 * np.sin(angle / 24) + 10 * np.sin(angle / 168)
        self.intercept = 130 + cycles + r.normal(0, 4, hours)
        before, after = (0.3, 0.1) if asymmetric else (0.2, 0.2)
        bands = sparse.diags_array([before, 1, after], offsets=[-1, 0, 1], shape=(hours, hours))
        self.slopes = SLOPE * bands.tocsr()

        self.turbine = r.uniform(100, 180, (owners, 1))
        self.reservoir = self.turbine * r.uniform(6, 20, (owners, 1))
        # A weekly wave of rain, which at its height brings more than the turbines can pass.
        rain = np.maximum(np.sin(angle / 168 + r.uniform(0, 2 * np.pi, (owners, 1))), 0) ** 3
        self.inflow = self.turbine * (0.25 + 1.5 * rain) * r.uniform(0.8, 1.2, (owners, hours))
        self.plant, self.fuel = r.uniform(60, 120, (owners, 1)), r.uniform(25, 55, (owners, 1))

    def declare(self) -> tuple[vm.Game, cp.Expression]:
        game = vm.Game()
        owners = game.players("owner", self.owners)
        release = owners.variable("release", self.hours, lower=0, upper=self.turbine)
        spill = owners.variable("spill", self.hours, lower=0)
        level = owners.variable("level", self.hours, lower=0, upper=self.reservoir)
        thermal = owners.variable("thermal", self.hours, lower=0, upper=self.plant)
        sales = release + thermal
        price = self.intercept - self.slopes @ cp.sum(sales, axis=0)
        cost = cp.sum(cp.multiply(self.fuel, thermal) + STEEPNESS * thermal**2, axis=1)
        owners.maximize(sales @ price - cost)
        owners.subject_to(self._water(release, spill, level))
        return game, price

    def rival_prices(self) -> Floats:
        """The potential of the game with the slopes' symmetric part, by one QP.

        The skew part adds skew @ (the others' sales) to an owner's marginal cost. That term is
        frozen in a parameter, so CVXPY compiles the QP once for all rounds.
        """
        shape = (self.owners, self.hours)
        release, spill, level, thermal = (cp.Variable(shape, nonneg=True) for _ in range(4))
        symmetric, skew = (self.slopes + self.slopes.T) / 2, (self.slopes - self.slopes.T) / 2
        sales = release + thermal
        total = cp.sum(sales, axis=0)
        squares = sum(cp.quad_form(s, symmetric, assume_PSD=True) for s in [total, *sales])
        cost = cp.sum(cp.multiply(self.fuel, thermal)) + STEEPNESS * cp.sum_squares(thermal)
        potential = self.intercept @ total - squares / 2 - cost
        frozen = cp.Parameter(shape, value=np.zeros(shape))
        if self.asymmetric:
            potential -= cp.vec(frozen, order="F") @ cp.vec(sales, order="F")
        limits = [release <= self.turbine, level <= self.reservoir, thermal <= self.plant]
        problem = cp.Problem(cp.Maximize(potential), limits + self._water(release, spill, level))

        def next_prices() -> Floats:
            by_clarabel(problem)
            frozen.value = (total.value - sales.value) @ skew.T
            return self.intercept - self.slopes @ total.value

        return diagonalize(next_prices) if self.asymmetric else next_prices()

    def _water(
        self, release: cp.Variable, spill: cp.Variable, level: cp.Variable
    ) -> list[cp.Constraint]:
        """A reservoir starts half full, and must end no lower."""
        earlier, change = cp.hstack([self.reservoir / 2, level[:, :-1]]), cp.diff(release, axis=1)
        return [
            level == earlier + self.inflow - release - spill,
            level[:, -1:] >= self.reservoir / 2,
            change <= RAMP * self.turbine,
            change >= -RAMP * self.turbine,
        ]


def hydro(settings: Settings) -> Iterator[Line]:
    for hours in [12] if settings.small else [168, 2000]:
        for asymmetric in (False, True):
            yield race(Hydro(hours, asymmetric), 3)
