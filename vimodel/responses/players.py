"""The players' own problems at a point: their costs, their scale, and which moves they may make."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np

from vimodel.compile.instance import Instance
from vimodel.complementarity.scale import Scale
from vimodel.numerics.arrays import Floats, Ints, Mask
from vimodel.numerics.tolerances import EASED_CONSTRAINT, GAIN_ROUNDING
from vimodel.responses.coordinates import SlopeRange, separable
from vimodel.responses.unilateral import outer_point, unilateral
from vimodel.starts.points import default_start
from vimodel.subproblems.session import Session
from vimodel.subproblems.smooth import SmoothSubproblem, conic_or_smooth, verified_minimizer
from vimodel.subproblems.subproblem import Subproblem
from vimodel.tape.enclosures import rounding_errors

# The payoff scale |∂cost/∂x| × |x| is capped at this multiple of the payoff itself.
STEEP = 1e3


class Players:
    """The players' own problems, for one instance. ``scale`` gives the sizes of things."""

    def __init__(
        self,
        instance: Instance,
        session: Session,
        scale: Callable[[], Scale],
        slopes: SlopeRange | None = None,
    ) -> None:
        self.slopes = slopes
        self.instance, self.session, self._scale = instance, session, scale
        self.formulation = instance.formulation
        self.owner = instance.layout.chooser
        self.n, self.count = len(self.owner), len(self.formulation.tape.outputs["costs"])

    @cached_property
    def scale(self) -> Scale:
        return self._scale()

    @property
    def sizes(self) -> Floats:
        return self.scale.typical_columns[: self.n]

    @property
    def _row_scale(self) -> Floats:
        return self.scale.rows[self.instance.lifted.slices.multipliers]

    def units(self, x: Floats) -> Floats:
        """The size of each coordinate: its typical one, or more if it is larger at x."""
        return np.maximum(self.sizes, np.abs(x))

    def payoff_scale(self, x: Floats) -> Floats:
        """For each coordinate, the size of its owner's payoff: a typical gradient times a move."""
        weights = self.instance.weights_of(self.instance.layout.owner)
        scale, n = self.scale, self.n
        move = np.minimum(
            np.maximum(scale.columns[:n], np.abs(x)), self.instance.upper - self.instance.lower
        )
        payoff_scale = scale.rows[:n] * move / weights
        payoffs = np.abs([self.costs(x, y) for y in (x, (x + default_start(self.instance)) / 2)])
        payoffs = np.append(np.fmax(*payoffs), np.inf)[self.owner]
        if scale.unscaled is not None:
            # Where the gradient's terms all vanish, only the payoff itself gives a size.
            flat = scale.unscaled[scale.unscaled < n]
            payoff_scale[flat] = payoffs[flat]
        # The gradient overstates the size at a pole, and in a narrow well far from the origin.
        return np.where(
            payoffs > 0, np.fmin(payoff_scale, STEEP * payoffs), np.minimum(payoff_scale, 1 / STEEP)
        )

    def least_gain(self, x: Floats, share: float) -> Floats:
        """This share of each player's payoff scale, plus the rounding error of a gain."""
        rounding = self.rounding(x, x)
        rounding = np.fmax(GAIN_ROUNDING * np.abs(self.costs(x, x)), rounding * (rounding < np.inf))
        return share * self.by_player(self.payoff_scale(x)) + rounding

    def by_player(self, values: Floats, chosen: Ints | slice = slice(None)) -> Floats:
        """Sums of values given by coordinate."""
        return np.bincount(self.owner[chosen] + 1, values, self.count + 1)[1:]

    def entries_of(self, players: Mask) -> Mask:
        return np.append(players, False)[self.owner]

    def costs(self, x: Floats, y: Floats) -> Floats:
        return self.formulation.tape("costs", p=self.instance.p, x=x, y=y)

    def rounding(self, x: Floats, y: Floats) -> Floats:
        """Bounds on the rounding errors of those costs."""
        return rounding_errors(self.formulation.tape, "costs", p=self.instance.p, x=x, y=y)

    def outer(self, x: Floats, movers: Mask, weights: Floats) -> Floats:
        """The tape's input x, with rows eased where rounding or a bystander breaks them."""
        problems = unilateral(self.formulation)
        rows = self.formulation.declared("rows", p=self.instance.p, x=x, y=x)[problems.source]
        scale = self._row_scale[problems.source]
        short = np.nan_to_num(problems.rows.shortfall(rows))
        eased = (np.abs(short) <= EASED_CONSTRAINT * scale) | ~movers[problems.row_owner]
        return outer_point(x, short * eased + problems.rows.inequality * 1e-15 * scale, weights)

    @cached_property
    def _subproblem(self) -> Subproblem | SmoothSubproblem:
        problems = unilateral(self.formulation)
        x = self.instance.default_point
        outer = outer_point(x, np.zeros(len(problems.rows)), np.ones(self.count))
        lifted = self.instance.lifting(problems, outer[self.n :])
        sizes, sources = self.sizes, problems.source
        return conic_or_smooth(
            "best-response", self.instance, lifted, (0,), self.session, outer, sizes, sources
        )

    def _posed(self, x: Floats, movers: Mask) -> tuple[Floats, Mask]:
        """The outer point of the movers' problems, each in its own scale, and what may move."""
        payoff_scale = self.by_player(self.payoff_scale(x))
        weights = np.where(movers, 1 / np.where(payoff_scale > 0, payoff_scale, 1.0), 0.0)
        return self.outer(x, movers, weights), self.entries_of(movers)

    def local(self, x: Floats, movers: Mask, near: Floats | None = None) -> Floats:
        """x with each mover's entries replaced by a best response: a local one, if not convex."""
        outer, moving = self._posed(x, movers)
        # A proximal term keeps the others where they are.
        proximal = np.where(moving, 0.0, 1 / self.sizes**2)
        y = self._subproblem.solve(outer, x, proximal, x if near is None else near).x
        return np.where(moving, y, x)

    def verified(self, x: Floats, movers: Mask, stationary: bool) -> Floats:
        """The same for convex movers, verified, and finite if x is known to be ``stationary``."""
        (outer, moving), proximal = self._posed(x, movers), 1 / self.units(x) ** 2
        weights, on_ray = np.where(moving, 0.0, proximal), proximal if stationary else None
        y = verified_minimizer(self._subproblem, outer, x, weights, on_ray)
        return np.where(moving, y, x)

    def held_back(self, x: Floats, movers: Mask, pull: float) -> Floats:
        """The same with a proximal term, of this share of the payoff's scale, so that it exists."""
        outer, moving = self._posed(x, movers)
        weights = np.where(moving, pull, 1.0) / self.units(x) ** 2
        return np.where(moving, verified_minimizer(self._subproblem, outer, x, weights, None), x)

    def allowed(self, x: Floats, y: Floats, movers: Mask, slack: float) -> Mask:
        """The movers whose constraints let them move alone from x to y."""
        if not (len(self.formulation.rows) and movers.any()):
            return movers
        problems = unilateral(self.formulation)
        outer = self.outer(x, movers, np.ones(self.count))
        rows = problems.tape("rows", p=self.instance.p, x=outer, y=y)
        scale = self._row_scale[problems.source]
        broken = ~(np.abs(problems.rows.shortfall(rows)) <= slack * scale)
        return movers & (np.bincount(problems.row_owner[broken], minlength=self.count) == 0)

    def best_of(
        self, x: Floats, movers: Mask, points: Iterable[Floats], slack: float, noise: float = 0.0
    ) -> tuple[Floats, Floats]:
        """Each mover's best allowed move to one of the points, and its gain; else x, and 0.

        A gain counts only if an error of ``noise`` in the slopes at x cannot explain it.
        """
        best, gains, at_x = x, np.zeros(self.count), self.costs(x, x)
        weights = self.instance.weights_of(self.instance.layout.owner)
        errors = noise * self.scale.rows[: self.n] / weights
        for y in points:
            self.session.remaining()
            gain = at_x - self.costs(x, y)
            better = movers & (gain > gains) & (gain < np.inf)
            if better.any():
                better &= gain > self.by_player(errors * np.abs(y - x))
            if better.any():
                better = self.allowed(x, y, better, slack)
                best = np.where(self.entries_of(better), y, best)
                gains = np.where(better, gain, gains)
        return best, gains

    @cached_property
    def searchable(self) -> Mask:
        """The players whose best response can be found globally, one coordinate at a time."""
        return separable(self.formulation)
