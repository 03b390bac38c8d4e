"""A sweep in one process, and on 1 and 2 Dask workers: ``python -m benchmarks.sweep``."""

import argparse
import time
from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np

import vimodel as vm
from benchmarks.measure import Absent, Line, Settings, WrongAnswer, faster, rival

CHOKE_PRICE = 120.0


def market(firms: int) -> tuple[vm.Game, cp.Parameter, cp.Expression, np.ndarray]:
    """Cournot firms with the costs c q + q² / 2, and a tax on each unit."""
    costs, tax = np.linspace(10, 60, firms), cp.Parameter(name="tax", value=0.0)
    game = vm.Game()
    family = game.players("firm", firms)
    q = family.variable("q", lower=0)
    price = CHOKE_PRICE - cp.sum(q) / firms
    family.maximize(cp.multiply(price - tax - costs, q) - cp.square(q) / 2)
    return game, tax, price, costs


def timed_sweep(firms: int, points: int, executor: Any) -> float:
    """The seconds from declaration to table. Each price must reproduce itself in closed form."""
    started = time.perf_counter()
    game, tax, price, costs = market(firms)
    table = game.sweep({tax: np.linspace(0, 80, points)}, {"price": price}, executor=executor)
    seconds = time.perf_counter() - started
    margins = [np.maximum(net - costs, 0).mean() for net in table["price"] - table["tax"]]
    implied = CHOKE_PRICE - np.array(margins) / (1 + 1 / firms)
    if not np.abs(implied - table["price"].to_numpy()).max() <= 1e-4:
        raise WrongAnswer("the sweep's prices are wrong")
    return seconds


def on_dask(firms: int, points: int, workers: int) -> float:
    """The same on local workers, whose start and imports are not the sweep's cost."""
    distributed = rival("distributed")
    with (
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            # Even without a dashboard, the scheduler serves a few pages.
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        timed_sweep(10, 16, client.get_executor())
        return timed_sweep(firms, points, client.get_executor())


def sweep(settings: Settings) -> Iterator[Line]:
    firms, points = (10, 4) if settings.small else (20_000, 5000)
    ours, alone = on_dask(firms, points, 2), timed_sweep(firms, points, None)
    yield faster(f"{points} points, {firms} firms, 2 Dask workers", ours, "no executor", alone, 1.6)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--firms", type=int, default=5000)
    parser.add_argument("--points", type=int, default=200)
    options = parser.parse_args()
    print(f"{options.points} points of a market with {options.firms} firms")
    try:
        timed_sweep(10, 4, None)
        print(f"no executor     {timed_sweep(options.firms, options.points, None):6.2f} s")
        for count in (1, 2):
            print(f"Dask workers: {count} {on_dask(options.firms, options.points, count):6.2f} s")
    except (Absent, WrongAnswer) as reason:
        raise SystemExit(str(reason)) from None


if __name__ == "__main__":
    main()
