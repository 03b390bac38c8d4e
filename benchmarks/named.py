"""The power and grid markets again, for a user who names the conic solver."""

from collections.abc import Iterator

from benchmarks.grid import Grid
from benchmarks.markets import race
from benchmarks.measure import Line, Settings
from benchmarks.power import Power


def named(settings: Settings) -> Iterator[Line]:
    for market in (Power(2, firms=2), Grid(2, 2)) if settings.small else (Power(720), Grid(10)):
        yield race(market, 3, solver="CLARABEL")
