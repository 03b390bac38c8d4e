"""What players gain by moving alone, and where they move: by conic solves, or globally."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from vimodel.arrays import Floats, Ints, Mask
from vimodel.compile.convexity import Verdict, player_verdicts
from vimodel.compile.instance import Instance
from vimodel.compile.leaps import leaps
from vimodel.complementarity.scale import Scale
from vimodel.errors import Halt
from vimodel.subproblems.responses import outer_point, unilateral
from vimodel.subproblems.scalar import Coordinates, Minima, SlopeRange, separable
from vimodel.subproblems.session import Session
from vimodel.subproblems.smooth import SmoothSubproblem, conic_or_smooth
from vimodel.subproblems.subproblem import Subproblem
from vimodel.tape.deviation import NOBODY

# A constraint that x breaks by less than this share of its scale is eased so that x satisfies it.
EASED = 1e-5
# Smaller gains, as a share of the payoffs, are ties.
LEAST_GAIN = 1e-10
# A slope times a move may overstate a payoff by this factor, and no more.
STEEP = 1e3
# The share of its scale by which a move may break a constraint, if guessed and if solved for.
GUESSED, SOLVED_FOR = 1e-14, 1e-9


class Moves:
    """The players' own problems, for one instance. ``scale`` gives the sizes of things."""

    def __init__(
        self, instance: Instance, session: Session, scale: Scale, slopes: SlopeRange | None = None
    ) -> None:
        self.slopes = slopes
        self.instance, self.session, self.scale = instance, session, scale
        self.formulation = instance.formulation
        self.owner = instance.layout.chooser
        self.n, self.players = len(self.owner), len(self.formulation.tape.outputs["costs"])
        self.sizes = scale.typical_columns[: self.n]

    def verdicts(self, x: Floats) -> tuple[Ints, Ints]:
        return player_verdicts(self.instance, x, self.sizes)

    def stakes(self, x: Floats) -> Floats:
        """For each coordinate, the size of its owner's payoff: a typical slope times a move."""
        weights = self.instance.weights_of(self.instance.layout.owner)
        scale, n = self.scale, self.n
        move = np.minimum(
            np.maximum(scale.columns[:n], np.abs(x)), self.instance.upper - self.instance.lower
        )
        stakes = scale.rows[:n] * move / weights
        payoffs = np.abs([self.costs(x, y) for y in (x, (x + self.instance.default_start) / 2)])
        payoffs = np.append(np.fmax(*payoffs), np.inf)[self.owner]
        if scale.unscaled is not None:
            # On a plateau there is no slope to go by, only the payoff itself.
            flat = scale.unscaled[scale.unscaled < n]
            stakes[flat] = payoffs[flat]
        # Nor does the slope at a pole, or of a steep well far from the origin, give the size.
        return np.where(
            payoffs > 0, np.fmin(stakes, STEEP * payoffs), np.minimum(stakes, 1 / STEEP)
        )

    def by_player(self, values: Floats, chosen: Ints | slice = slice(None)) -> Floats:
        """Sums of values given by coordinate."""
        return np.bincount(self.owner[chosen] + 1, values, self.players + 1)[1:]

    def entries_of(self, players: Mask) -> Mask:
        return np.append(players, False)[self.owner]

    def costs(self, x: Floats, y: Floats) -> Floats:
        return self.formulation.tape("costs", p=self.instance.p, x=x, y=y)

    def _outer(self, x: Floats, movers: Mask, weights: Floats) -> Floats:
        """The tape's input x, with rows eased where rounding or a bystander breaks them."""
        problems = unilateral(self.formulation)
        rows = self.formulation.declared("rows", p=self.instance.p, x=x, y=x)[problems.source]
        scale = self.scale.rows[self.instance.lifted.size + problems.source]
        short = np.nan_to_num(problems.rows.shortfall(rows))
        eased = (np.abs(short) <= EASED * scale) | ~movers[problems.row_owner]
        return outer_point(x, short * eased + problems.rows.inequality * 1e-15 * scale, weights)

    @cached_property
    def _subproblem(self) -> Subproblem | SmoothSubproblem:
        problems = unilateral(self.formulation)
        x = self.instance.default_point
        outer = outer_point(x, np.zeros(len(problems.rows)), np.ones(self.players))
        lifted = self.instance.lifting(problems, outer[self.n :])
        return conic_or_smooth(
            "best-response", self.instance, lifted, (0,), self.session, outer, self.sizes
        )

    def local(self, x: Floats, movers: Mask, near: Floats | None = None) -> Floats:
        """x with each mover's entries replaced by a best response: a local one, if not convex."""
        stakes = self.by_player(self.stakes(x))
        weights = np.where(movers, 1 / np.where(stakes > 0, stakes, 1.0), 0.0)
        moving = self.entries_of(movers)
        # The others only stay where they are.
        held = np.where(moving, 0.0, 1 / self.sizes**2)
        outer = self._outer(x, movers, weights)
        near = x if near is None else near
        return np.where(moving, self._subproblem.solve(outer, x, held, near).x, x)

    def _allowed(self, x: Floats, y: Floats, movers: Mask, slack: float) -> Mask:
        """The movers whose constraints let them move alone from x to y."""
        if not len(self.formulation.rows):
            return movers
        problems = unilateral(self.formulation)
        outer = self._outer(x, movers, np.ones(self.players))
        rows = problems.tape("rows", p=self.instance.p, x=outer, y=y)
        scale = self.scale.rows[self.instance.lifted.size + problems.source]
        broken = ~(np.abs(problems.rows.shortfall(rows)) <= slack * scale)
        return movers & (np.bincount(problems.row_owner[broken], minlength=self.players) == 0)

    def _best_of(
        self, x: Floats, movers: Mask, points: Iterable[Floats], slack: float, noise: float = 0.0
    ) -> tuple[Floats, Floats]:
        """Each mover's best allowed move to one of the points, and its gain; else x, and 0.

        A gain counts only if an error of ``noise`` in the slopes at x cannot explain it.
        """
        best, gains, at_x = x, np.zeros(self.players), self.costs(x, x)
        weights = self.instance.weights_of(self.instance.layout.owner)
        errors = noise * self.scale.rows[: self.n] / weights
        for y in points:
            gain = at_x - self.costs(x, y)
            better = movers & (gain > gains) & (gain < np.inf)
            if better.any():
                better &= gain > self.by_player(errors * np.abs(y - x))
            if better.any():
                better = self._allowed(x, y, better, slack)
                best = np.where(self.entries_of(better), y, best)
                gains = np.where(better, gain, gains)
        return best, gains

    def leap(self, x: Floats, movers: Mask, noise: float = LEAST_GAIN) -> tuple[Floats, Floats]:
        """Each mover's best among a fixed set of far moves, and its gain."""
        return self._best_of(x, movers, leaps(self.instance, x, self.sizes), GUESSED, noise)

    def restarted(self, x: Floats, movers: Mask, starts: Iterable[Floats]) -> tuple[Floats, Floats]:
        """Each mover's best of the starts and of the local optima found from them, and its gain."""

        def points() -> Iterator[Floats]:
            for start in starts:
                yield start
                try:
                    yield self.local(x, movers, np.where(self.entries_of(movers), start, x))
                except Halt:
                    # A start need not lie where the payoffs are defined; only the clock is final.
                    self.session.remaining()

        return self._best_of(x, movers, points(), SOLVED_FOR)

    @cached_property
    def searchable(self) -> Mask:
        """The players whose best response can be found globally, one coordinate at a time."""
        return separable(self.formulation)

    @cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates(
            self.instance, np.flatnonzero(self.entries_of(self.searchable) & (self.owner != NOBODY))
        )

    def globally(
        self, x: Floats, movers: Mask, sets: Ints, accuracy: float, sharp: bool = True
    ) -> Minima:
        """Global best responses of searchable movers; gains and bounds are by player.

        ``sets`` are the verdicts on the players' constraints; ``accuracy`` is a share of a payoff.
        """
        search = self.coordinates
        chosen, here = search.chosen, x[search.chosen]
        low, high = search.feasible_range(
            self._outer(x, movers, np.ones(self.players)), sets != Verdict.NONCONVEX
        )
        moving = self.entries_of(movers)[chosen]
        low, high = np.where(moving, low, here), np.where(moving, high, here)
        units = np.maximum(self.sizes[chosen], np.abs(here))
        found = search.minimize(
            x, (low, high), units, accuracy * self.stakes(x)[chosen], self.slopes
        )
        y = x.copy()
        y[chosen] = search.sharpened(x, found.point, low, high) if sharp else found.point
        gain = self.by_player(found.gain, chosen)
        if sharp:
            gain = np.fmax(gain, self.costs(x, x) - self.costs(x, y))
        return Minima(y, gain, np.maximum(self.by_player(found.bound, chosen), gain))
