"""Counterexamples to convexity, sought at points that are the same in every run."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vimodel.compile.instance import Instance
from vimodel.numerics.arrays import Floats, Ints, Mask
from vimodel.numerics.tolerances import CHORD_CLEARANCE
from vimodel.responses.hessians import Hessians, blurred
from vimodel.responses.multistart import multistart_points
from vimodel.tape.analysis import ranges
from vimodel.tape.deviation import NOBODY
from vimodel.tape.graph import Tape
from vimodel.tape.intervals import Interval

# A chord read at this share of its length stands in for the tangent.
TANGENT = 1e-3
CHORDS, HESSIANS, BOX_HALVINGS = 48, 6, 40
# A large model gets fewer samples, so that testing costs about this many evaluations of a slot.
SAMPLING_BUDGET = 50_000_000


@dataclass(frozen=True, eq=False)
class Scalars:
    """sign × some slots of a tape, as functions of y. Each use calls ``check_time`` first."""

    tape: Tape
    slots: Ints
    sign: float
    p: Floats
    x: Floats
    check_time: Callable[[], object]

    def __call__(self, y: Floats) -> Floats:
        self.check_time()
        return self.sign * self.tape.run(p=self.p, x=self.x, y=y)[self.slots]

    def least(self, box: Interval) -> Floats:
        self.check_time()
        ends = ranges(self.tape, p=self.p, x=self.x, y=box)
        return self.sign * ends[self.sign < 0][self.slots]

    def above_chord(self, a: Floats, at_a: Floats, b: Floats, share: float = 0.5) -> Mask:
        """Which lie above their chord from a to b, at this share of the way."""
        y = a + share * (b - a)
        at_b, at_y = self(b), self(y)
        excess = at_y - (1 - share) * at_a - share * at_b
        above = excess > CHORD_CLEARANCE * (np.abs(at_a) + 2 * share * np.abs(at_b) + np.abs(at_y))
        if above.any():
            # Terms that cancel, as revenue and cost do at zero profit, leave their rounding behind.
            blur = np.nan_to_num(at_y - self.least(blurred(y)), posinf=0.0)
            above &= excess > blur
        return above


def below_tangent(instance: Instance, scalars: Scalars, sizes: Floats) -> Mask:
    """Which scalars fall below their tangent at x after some far move."""
    here = np.clip(scalars.x, *instance.implied_box)
    at_x, nonconvex = scalars(here), np.zeros(len(scalars.slots), dtype=bool)
    for there in multistart_points(instance, here, sizes):
        nonconvex |= scalars.above_chord(here, at_x, there, TANGENT)
        if nonconvex.all():
            break
    return nonconvex


def has_well(instance: Instance, scalars: Scalars, owner: Ints, sizes: Floats) -> Mask:
    """Which scalars dip somewhere that random points would miss.

    The box of each scalar's own variables is halved again and again, toward the half with the lower
    interval bound. ``owner`` gives the scalar that each variable belongs to, or NOBODY.
    """
    here = np.clip(scalars.x, *instance.implied_box)
    reach, (low, high) = 1e3 * np.maximum(sizes, np.abs(here)), instance.implied_box
    low = np.where(owner == NOBODY, here, np.where(low > -np.inf, low, here - reach))
    high = np.where(owner == NOBODY, here, np.where(high < np.inf, high, here + reach))
    order = owner.argsort(kind="stable")
    rank = np.empty(len(here), dtype=int)
    rank[order] = np.arange(len(here)) - owner[order].searchsorted(owner[order])
    count = np.bincount(owner + 1)[owner + 1]
    at_x, nonconvex = scalars(here), np.zeros(len(scalars.slots), dtype=bool)
    for k in range(BOX_HALVINGS):
        middle, cut = (low + high) / 2, rank == k % count
        halves = (low, np.where(cut, middle, high)), (np.where(cut, middle, low), high)
        first, second = map(scalars.least, halves)
        low, high = np.where((second < first)[owner], halves[1], halves[0])
        nonconvex |= scalars.above_chord(here, at_x, (low + high) / 2)
    return nonconvex


def refuted(instance: Instance, scalars: Scalars, hessians: Hessians | None, sizes: Floats) -> Mask:
    """The scalars that some chord or some Hessian shows not to be convex."""
    low, high = instance.implied_box
    random, here = np.random.default_rng(0), np.clip(scalars.x, low, high)
    count = int(np.clip(SAMPLING_BUDGET // (3 * instance.formulation.tape.size), 4, CHORDS))

    def sample(k: int) -> Floats:
        """Alternately anywhere in the box, and at some order of magnitude from x."""
        reach = np.maximum(sizes, np.abs(here)) * (10.0 ** random.uniform(-2, 3))
        spans = np.isfinite(high - low) & (k % 2 == 0)
        a = np.where(spans, low, np.maximum(low, here - reach))
        b = np.where(spans, high, np.minimum(high, here + reach))
        return a + random.random(len(a)) * (b - a)

    at_x = scalars(here)
    nonconvex = np.zeros(len(at_x), dtype=bool)
    for k in range(count):
        a, b = here if k % 4 < 2 else sample(k), sample(k)
        nonconvex |= scalars.above_chord(a, at_x if a is here else scalars(a), b)
        if hessians is not None and k < HESSIANS * count // CHORDS + 1:
            y = b if k else here
            nonconvex |= hessians.nonconvex(instance.p, scalars.x, y) & np.isfinite(scalars(y))
    return nonconvex
