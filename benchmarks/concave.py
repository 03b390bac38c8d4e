"""Cournot firms of which half have concave costs. No rival solves these globally."""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np

import vimodel as vm
from benchmarks.measure import Line, Settings, certified, duration, require, timed, within
from vimodel.numerics.arrays import Floats


class Concave:
    """Firm i earns xᵢ(aᵢ − βΣx − cᵢ) − kᵢ log(1 + gᵢxᵢ) on [0, uᵢ]; kᵢ = 0 for the second half.

    In a hard market the logarithm acts like a fixed cost, which traps local methods.
    """

    def __init__(self, n: int, hard: bool) -> None:
        r = np.random.default_rng(0)
        if hard:
            a, c, self.u = np.full(n, 20.0), r.uniform(2, 4, n), r.uniform(100, 200, n)
            self.k, self.g = r.uniform(10, 40, n) * (10 / n) ** 2, r.uniform(5, 15, n)
            c[n // 2 :] += 30 / n
        else:
            a, c, self.u = r.uniform(5, 7, n), r.uniform(2, 4, n), r.uniform(50, 150, n)
            self.k, self.g = np.ones(n), r.uniform(7, 8, n)
        self.k[n // 2 :] = 0
        self.margin, self.beta = a - c, 0.05 if hard else 0.01

    def solve(self) -> Floats:
        game = vm.Game()
        firms = game.players("firm", len(self.u))
        x = firms.variable("x", lower=0, upper=self.u)
        concave = cp.multiply(self.k, cp.log(1 + cp.multiply(self.g, x)))
        firms.maximize(cp.multiply(x, self.margin - self.beta * cp.sum(x)) - concave)
        return certified(game.solve())[x]

    def regret(self, x: Floats) -> float:
        """The most that a firm gains: its best move is to an end, or to a root of a quadratic."""
        beta, k, g = self.beta, self.k, self.g
        m = self.margin - beta * (x.sum() - x)
        half = (m * g - 2 * beta) / (4 * beta * g)
        peak = half + np.sqrt(np.maximum(half**2 + (m - k * g) / (2 * beta * g), 0))
        moves = np.array([x, 0 * x, self.u, np.clip(peak, 0, self.u)])
        profit = moves * (m - beta * moves) - k * np.log1p(g * moves)
        return float((profit.max(axis=0) - profit[0]).max())


def concave(settings: Settings) -> Iterator[Line]:
    times = {}
    for n in (6,) if settings.small else (100, 1000, 10_000):
        for kind in ("easy", "hard") if n <= 1000 else ("easy",):
            market = Concave(n, kind == "hard")
            seconds, x = timed(market.solve)
            times[n, kind] = seconds
            require("a bound", np.abs(x - np.clip(x, 0, market.u)).max(), 1e-6)
            regret = market.regret(x)
            require("a firm's best profit", regret, 1e-5)
            measured = f"vimodel {duration(seconds)}, largest regret {regret:.1e}"
            yield Line(f"{n} firms, {kind}", measured, "certified globally", True)
    if not settings.small:
        yield within(
            "10000 firms, easy", times[10_000, "easy"], "1000 firms", times[1000, "easy"], 13
        )
