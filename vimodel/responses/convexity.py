"""Whether each player's own problem is convex: proved from the tape where possible, else sampled.

There are two proofs. The composition rules, with signs from interval arithmetic, see through
`exp`, `abs` and norms. An enclosure of the Hessian over the box sees through products, such as
quantity times price. Failing both, chords and Hessians are tested at fixed pseudo-random points,
and tangents against far moves.
"""

from collections.abc import Callable, Iterator
from enum import IntEnum

import numpy as np

from vimodel.compile.formulation import Cache
from vimodel.compile.instance import Instance
from vimodel.numerics.arrays import Floats, Ints, Mask, span
from vimodel.responses.hessians import Hessians
from vimodel.responses.sampling import Scalars, below_tangent, has_well, refuted
from vimodel.tape.analysis import curvature, degrees, polarity, ranges
from vimodel.tape.budget import TooLarge
from vimodel.tape.deviation import NOBODY
from vimodel.tape.functions import ABS, MAX
from vimodel.tape.graph import joined
from vimodel.tape.intervals import Interval
from vimodel.tape.operations import ZERO, Apply, written

MOST_PROBED_ROWS = 10

# With this many slots, the other tapes' buffers are freed to make room for the Hessians.
LARGE_TAPE = 1_000_000


class Convexity(IntEnum):
    PROVED, SAMPLED, NONCONVEX = range(3)


# Typical moves of the variables, which are measured only if a proof fails.
Sizes = Callable[[], Floats]
# Raises OutOfTime past the time limit. Proofs run to their end, and only sampling calls it.
TimeCheck = Callable[[], object]


def cost_convexity(
    instance: Instance, x: Floats, sizes: Sizes, check_time: TimeCheck = lambda: None
) -> Ints:
    """A verdict on each player's cost, with its rivals at x."""
    formulation, p = instance.formulation, instance.p
    tape = formulation.tape
    costs = tape.outputs["costs"]
    unproved = formulation.cached(
        "nonlinear costs", lambda: degrees(tape, tape.slots("y"))[costs] > 1
    )
    for box in _boxes(instance):
        if unproved.any():
            unproved = unproved & ~_smooth_proof(instance, x, box)
        if unproved.any():
            unproved = (
                unproved
                & ~curvature(tape, tape.slots("y"), ranges(tape, p=p, x=x, y=box))[0][costs]
            )
        if not unproved.any():
            return np.zeros(len(costs), dtype=int)
    check_time()
    hessians = _hessians(
        formulation.cached, "cost Hessians", lambda: Hessians.of_sum(tape, "costs", "y")
    )
    scalars = Scalars(tape, costs, 1.0, p, x, check_time)
    nonconvex = refuted(instance, scalars, hessians, sizes())
    nonconvex |= _has_concave_maximum(instance, x)
    layout = instance.layout
    # A player with one variable is searched in full later on.
    if (unproved & ~nonconvex).any() and layout.size > layout.players:
        nonconvex |= below_tangent(instance, scalars, sizes())
        if tape.size < LARGE_TAPE:
            nonconvex |= has_well(instance, scalars, layout.chooser, sizes())
    return np.where(
        unproved, np.where(nonconvex, Convexity.NONCONVEX, Convexity.SAMPLED), Convexity.PROVED
    )


def row_convexity(
    instance: Instance, x: Floats, sizes: Sizes, check_time: TimeCheck = lambda: None
) -> Ints:
    """A verdict on the set that each constraint row describes, with the rivals at x."""
    formulation, p = instance.formulation, instance.p
    tape = formulation.cached("rows", lambda: formulation.tape.only("rows"))
    rows, y, inequality = tape.outputs["rows"], tape.slots("y"), formulation.rows.inequality
    degree = formulation.cached("row degrees", lambda: degrees(tape, y)[rows])
    verdicts = np.where((degree > 1) & ~inequality, Convexity.NONCONVEX, Convexity.PROVED)
    unproved = (degree > 1) & inequality
    for box in _boxes(instance):
        if not unproved.any():
            return verdicts
        unproved = unproved & ~curvature(tape, y, ranges(tape, p=p, x=x, y=box))[1][rows]
    if not unproved.any():
        return verdicts
    chosen = np.flatnonzero(unproved)
    hessians = _hessians(
        formulation.cached, chosen.tobytes(), lambda: Hessians.of_each(tape, rows[chosen])
    )
    doubtful = np.ones(len(chosen), dtype=bool)
    if hessians is not None:
        doubtful = hessians.doubtful(p=p, x=x, y=instance.implied_box)
    if not doubtful.any():
        return verdicts
    scalars = Scalars(tape, rows[chosen], -1.0, p, x, check_time)
    nonconvex = refuted(instance, scalars, hessians, sizes()) | below_tangent(
        instance, scalars, sizes()
    )
    verdicts[chosen[doubtful]] = np.where(
        nonconvex[doubtful], Convexity.NONCONVEX, Convexity.SAMPLED
    )
    for row in np.flatnonzero(verdicts == Convexity.SAMPLED)[:MOST_PROBED_ROWS, None]:
        owner = np.where(tape.feeds(rows[row])[y], 0, NOBODY)
        if has_well(instance, Scalars(tape, rows[row], -1.0, p, x, check_time), owner, sizes())[0]:
            verdicts[row] = Convexity.NONCONVEX
    return verdicts


def player_convexity(
    instance: Instance, x: Floats, sizes: Sizes, check_time: TimeCheck = lambda: None
) -> tuple[Ints, Ints]:
    """Verdicts on each player's whole problem, and on its constraints alone."""
    costs = cost_convexity(instance, x, sizes, check_time)
    rows = row_convexity(instance, x, sizes, check_time)
    owner = instance.formulation.row_owner
    sets = np.full(len(costs), rows[owner == NOBODY].max(initial=0))
    np.maximum.at(sets, owner[owner != NOBODY], rows[owner != NOBODY])
    return np.maximum(costs, sets), sets


def _boxes(instance: Instance) -> Iterator[Interval]:
    yield instance.box
    if not all(map(np.array_equal, instance.box, instance.implied_box)):
        yield instance.implied_box


def _smooth_proof(instance: Instance, x: Floats, box: Interval) -> Mask:
    """The players whose cost is convex in its epigraph form, and grows with each nonsmooth atom."""
    formulation, lifted, p = instance.formulation, instance.lifted, instance.p
    if lifted.tape.size > LARGE_TAPE:
        instance.kkt.release()
        formulation.declared.release()
    tape, hidden = lifted.tape, len(lifted.floor)
    scalar = np.array_equal(instance.layout.owner, np.arange(lifted.size))
    hessians = _hessians(
        lifted.cached, "cost Hessians", lambda: Hessians.of_sum(tape, "costs", "z", scalar)
    )
    if hessians is None:
        return np.zeros(len(tape.outputs["costs"]), dtype=bool)
    z = np.concatenate([box[0], lifted.floor]), np.concatenate([box[1], np.full(hidden, np.inf)])
    proved = ~hessians.doubtful_at(p, x, z)
    if hidden:
        tape = formulation.tape
        y, costs = tape.slots("y"), tape.outputs["costs"]
        bounds = ranges(tape, p=p, x=x, y=box)
        lowers, convex = (
            polarity(tape, y, bounds, costs, costs[:0])[1],
            curvature(tape, y, bounds)[0],
        )
        ops = [op for op in tape.ops if isinstance(op, Apply) and op.function.kinked]
        atoms = joined(span(op.start, op.size) for op in ops)
        atoms = atoms[tape.depends(y)[atoms]]
        proved &= ~tape.depends(atoms[lowers[atoms] | ~convex[atoms]])[costs]
    return proved


def _hessians(cached: Cache, key: object, build: Callable[[], Hessians]) -> Hessians | None:
    def attempt() -> Hessians | None:
        try:
            return build()
        except TooLarge:
            # The chords still test such a cost, and the verdict says that it was sampled.
            return None

    return cached(("hessians", key), attempt)


def _has_concave_maximum(instance: Instance, x: Floats) -> Mask:
    """The players whose cost falls as a maximum rises, where either of its branches may win."""
    tape = instance.formulation.tape
    y, costs = tape.slots("y"), tape.outputs["costs"]
    ops = [op for op in tape.ops if isinstance(op, Apply) and op.function in (ABS, MAX)]
    if not ops:
        return np.zeros(len(costs), dtype=bool)
    low, high = bounds = ranges(tape, p=instance.p, x=x, y=instance.implied_box)
    raises, lowers = polarity(tape, y, bounds, costs, costs[:0])
    live = np.zeros(tape.size, dtype=bool)
    for op in ops:
        a, b = op.args[0], op.args[1] if op.function is MAX else ZERO
        live[written(op)] = (low[a] < high[b]) & (low[b] < high[a])
    return tape.depends(np.flatnonzero(live & lowers & ~raises & tape.depends(y)))[costs]
