"""Cournot firms with sparse licences, declared by label and with matrices made by hand."""

from collections.abc import Iterator
from statistics import median

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp

import vimodel as vm
from benchmarks.measure import Line, Settings, certified, require, timed, within

# Each firm holds this many licences, which a dense declaration needs to be the same for all.
LICENCES = 20


class Licensed:
    """Firm f sells q in a market at the price a − Q, and pays c q + q² / 2 for it."""

    def __init__(self, rows: int) -> None:
        random, firms, markets = np.random.default_rng(0), rows // LICENCES, rows // 10
        held = [random.choice(markets, LICENCES, replace=False) for _ in range(firms)]
        self.sales = pd.DataFrame(
            {
                "firm": [f"firm {k}" for k in np.arange(firms).repeat(LICENCES)],
                "market": [f"market {k}" for k in np.concatenate(held)],
                "cost": random.uniform(10, 60, rows),
            }
        ).sample(frac=1, random_state=0)
        names = pd.Index([f"market {k}" for k in range(markets)], name="market")
        self.choke = pd.Series(random.uniform(80, 120, markets), names)

    def by_label(self) -> np.ndarray:
        table, game = self.sales.set_index(["firm", "market"]), vm.Game()
        firms = game.players("firm", self.sales.firm.unique())
        q = firms.variable("q", table.index, lower=0)
        price = vm.align(self.choke, self.choke) - vm.sum_by(q, self.choke)
        margin = vm.align(price, q) - vm.align(table.cost, q) - q / 2
        firms.maximize(vm.sum_by(cp.multiply(margin, q), firms))
        return certified(game.solve())[q]

    def by_hand(self) -> np.ndarray:
        """The rows are sorted by firm, so that they fill a firms × licences array."""
        firm, names = pd.factorize(self.sales.firm)
        order, game = np.argsort(firm, kind="stable"), vm.Game()
        market, rows = self.choke.index.get_indexer(self.sales.market)[order], len(order)
        where = sp.csc_array((np.ones(rows), (market, np.arange(rows))), (len(self.choke), rows))
        firms = game.players("firm", len(names))
        held = firms.variable("q", LICENCES, lower=0)
        q = cp.vec(held, order="C")
        price = self.choke.to_numpy() - where @ q
        margin = where.T @ price - self.sales.cost.to_numpy()[order] - q / 2
        firms.maximize(cp.sum(cp.reshape(cp.multiply(margin, q), held.shape, order="C"), axis=1))
        return certified(game.solve())[q][np.argsort(order)]

    def error(self, q: np.ndarray) -> float:
        """How far the sales are from max(price − c, 0) / 2, which is each firm's condition."""
        sold = pd.Series(q, self.sales.index).groupby(self.sales.market).transform("sum")
        price = self.sales.market.map(self.choke) - sold
        return float(np.abs(q - np.maximum(price - self.sales.cost, 0) / 2).max())


def tables(settings: Settings) -> Iterator[Line]:
    rows = 400 if settings.small else 100_000
    market, seconds = Licensed(rows), {"by label": [], "by hand": []}
    for _ in range(3):
        for name, work in zip(seconds, (market.by_label, market.by_hand), strict=True):
            took, q = timed(work)
            require(f"the market declared {name}", market.error(q), 1e-6)
            seconds[name].append(took)
    ours, theirs = map(median, seconds.values())
    yield within(f"{rows:,} rows", ours, "matrices by hand", theirs, 1.3)
