"""The proximal method for differences of convex functions (Muu and Quy 2019)."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from vimodel.compile.operator import Operator
from vimodel.methods.concave_market import InMarket, market_in
from vimodel.methods.oracle import Oracle, linearized_step
from vimodel.numerics.arrays import Floats

MOST_BACKTRACKS = 30


@dataclass(frozen=True)
class DCProximal(InMarket):
    """x ← argmin over the box of β‖y‖² + ‖y − (x − cF(x) − c∇h(x))‖² / 2c, where c is ``step``.

    Its limit is stationary, and is called solved only if the global best responses agree.
    """

    name = "dc-proximal"

    step: float | None = None

    def __post_init__(self) -> None:
        self._require("step")

    def iterate(self, oracle: Oracle, x: Floats) -> Iterator[Any]:
        market = market_in(oracle)
        operator, effects = Operator(market.instance), market.effects
        smooth = market.instance.lifted.size == market.n
        # The default 1/c: a diagonal D with D ± (C + Cᵀ)/2 ⪰ 0, for the cross-effects C.
        unit = np.where(market.width > 0, market.width, 1.0)
        both_ways = effects.reach(unit) + effects.influence(unit)
        safe = both_ways / (2 * unit) + 1e-3 * market.payoff_scale / unit**2 + 1e-300
        proximal = np.full(market.n, 1 / self.step) if self.step else safe
        # A secant estimate of the second derivative of each coordinate's smooth convex terms.
        curvature = np.zeros(market.n)
        while True:
            gradient, curvature = operator.whole_gradient(x), curvature / 2
            for _ in range(MOST_BACKTRACKS):
                weights = proximal + 2 * np.maximum(market.quadratic, 0.0) + curvature
                # A gradient beyond this, as √x has at 0, gives the same step: across the box.
                limit = 2 * weights * market.width
                y = linearized_step(
                    oracle, x, np.clip(gradient, -limit, limit) if smooth else gradient, weights
                )
                if not (smooth and market.parts.convex.any()):
                    break
                ends = market.part(market.parts.convex, np.array([x, y]))[1]
                secant = np.nan_to_num((ends[1] - ends[0]) / (y - x), nan=0.0, posinf=np.inf)
                if not (steeper := secant > weights + curvature).any():
                    break
                curvature = np.where(steeper, np.minimum(secant, 10 * weights), curvature)
            yield (x := y)
