"""Many scalar function operators, each declared on its own."""

from collections.abc import Iterator

import numpy as np

import vimodel as vm
from benchmarks.measure import Line, Settings, certified, require, timed, within
from vimodel.numerics.arrays import Floats


def ring(n: int) -> Floats:
    """0 ≤ xᵢ ⊥ xᵢ³ + 2xᵢ − xᵢ₊₁/2 − bᵢ ≥ 0 around a ring, where bᵢ runs through −1 … 3."""
    vi = vm.VI()
    x = [vi.variable(f"x{i}", lower=0) for i in range(n)]
    for i in range(n):
        vi.operator(
            x[i],
            lambda own, ahead, b=i % 5 - 1: own**3 + 2 * own - ahead / 2 - b,
            of=[x[i], x[(i + 1) % n]],
        )
    solution = certified(vi.solve())
    return np.array([solution[own] for own in x])


def operators(settings: Settings) -> Iterator[Line]:
    sizes, times = (5, 10) if settings.small else (100, 1000), []
    for n in sizes:
        seconds, x = timed(ring, n)
        values = x**3 + 2 * x - np.roll(x, -1) / 2 - (np.arange(n) % 5 - 1)
        require("vimodel", np.abs(np.minimum(x, values)).max(), 1e-6)
        times.append(seconds)
    yield within(f"{sizes[1]} functions", times[1], f"{sizes[0]} functions", times[0], 13)
