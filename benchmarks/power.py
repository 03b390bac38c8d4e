"""Cournot generators who build capacity, with a strategic store and a cap on carbon."""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np

import vimodel as vm
from benchmarks.markets import by_clarabel, race
from benchmarks.measure import Line, Settings
from vimodel.numerics.arrays import Floats

SLOPE = 0.1
EMISSIONS = np.array([0.9, 0.4, 0])  # coal, gas, wind
HOURLY_CAP = 250
STORE_POWER, STORE_SIZE, EFFICIENCY = 40, 160, 0.9


class Power:
    """Each firm builds coal, gas and wind, and sells at intercept − SLOPE × all sales each hour."""

    rival = "the potential QP"

    def __init__(self, hours: int, firms: int = 4) -> None:
        self.hours, self.firms, self.case = hours, firms, f"{hours} hours"
        r, angle = np.random.default_rng(hours), 2 * np.pi * np.arange(hours)
        cycles = 30 * np.sin(angle / 24) + 15 * np.cos(angle / 8760)
        self.intercept = 120 + cycles + r.normal(0, 5, hours)
        wind = np.clip(0.35 + 0.3 * np.sin(angle / 97) + r.normal(0, 0.1, hours), 0, 1)
        self.available = np.vstack([np.ones((2, hours)), wind])
        self.fuel = np.array([10.0, 45, 0]) + r.uniform(0, 4, (firms, 3))
        self.build = hours * np.array([28.0, 6, 11])

    def declare(self) -> tuple[vm.Game, cp.Expression]:
        game, hours = vm.Game(), self.hours
        firms = [game.player(f"generator {i}") for i in range(self.firms)]
        sizes = [firm.variable(f"K{i}", 3, lower=0) for i, firm in enumerate(firms)]
        outputs = [firm.variable(f"q{i}", (3, hours), lower=0) for i, firm in enumerate(firms)]
        store = game.player("store")
        charge = store.variable("charge", hours, lower=0, upper=STORE_POWER)
        release = store.variable("release", hours, lower=0, upper=STORE_POWER)
        level = store.variable("level", hours, lower=0, upper=STORE_SIZE)

        generated = sum(cp.sum(q, axis=0) for q in outputs)
        price = self.intercept - SLOPE * (generated + release - charge)
        for firm, size, q, fuel in zip(firms, sizes, outputs, self.fuel, strict=True):
            firm.maximize(price @ cp.sum(q, axis=0) - fuel @ cp.sum(q, axis=1) - self.build @ size)
            firm.subject_to(self._capacity(q, size))
        store.maximize(price @ (release - charge))
        store.subject_to(self._storage(level, charge, release))
        game.subject_to(self._carbon(outputs))
        return game, price

    def rival_prices(self) -> Floats:
        """A Cournot game's potential is welfare less SLOPE / 2 × each seller's squared sales."""
        sizes = cp.Variable((self.firms, 3), nonneg=True)
        outputs = [cp.Variable((3, self.hours), nonneg=True) for _ in range(self.firms)]
        charge, release, level = (cp.Variable(self.hours, nonneg=True) for _ in range(3))

        sales = [*(cp.sum(q, axis=0) for q in outputs), release - charge]
        total = sum(sales)
        squares = cp.sum_squares(total) + sum(cp.sum_squares(own) for own in sales)
        burnt = sum(fuel @ cp.sum(q, axis=1) for fuel, q in zip(self.fuel, outputs, strict=True))
        cost = burnt + cp.sum(sizes @ self.build)
        potential = self.intercept @ total - SLOPE / 2 * squares - cost
        limits = [self._capacity(q, sizes[i]) for i, q in enumerate(outputs)]
        limits += [charge <= STORE_POWER, release <= STORE_POWER, level <= STORE_SIZE]
        limits += [self._storage(level, charge, release), self._carbon(outputs)]
        by_clarabel(cp.Problem(cp.Maximize(potential / self.hours), limits))
        return self.intercept - SLOPE * total.value

    def _capacity(self, output: cp.Variable, size: cp.Expression) -> cp.Constraint:
        return output <= cp.multiply(self.available, cp.reshape(size, (3, 1), order="C"))

    def _storage(
        self, level: cp.Variable, charge: cp.Variable, release: cp.Variable
    ) -> cp.Constraint:
        """The first hour follows the last, so the store ends as full as it began."""
        return level == level[np.arange(self.hours) - 1] + EFFICIENCY * charge - release

    def _carbon(self, outputs: list[cp.Variable]) -> cp.Constraint:
        return sum(EMISSIONS @ cp.sum(q, axis=1) for q in outputs) <= HOURLY_CAP * self.hours


def power(settings: Settings) -> Iterator[Line]:
    for hours, factor in [(12, 3)] if settings.small else [(168, 3), (720, 2), (8760, 1)]:
        yield race(Power(hours), factor)
