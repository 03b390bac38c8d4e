"""Whether each player's own problem is convex: proved from the tape where possible, else sampled.

There are two proofs. The composition rules, with signs from interval arithmetic, see through
`exp`, `abs` and norms. An enclosure of the Hessian over the box sees through products, such as
quantity times price. Failing both, chords and Hessians are tested at fixed pseudo-random points.
"""

from collections.abc import Callable, Iterator
from enum import IntEnum

import numpy as np

from vimodel.arrays import Floats, Ints, Mask, span
from vimodel.compile.formulation import Cache
from vimodel.compile.instance import Instance
from vimodel.complementarity.blocks import Blocks
from vimodel.tape.analysis import curvature, degrees, polarity, ranges
from vimodel.tape.budget import TooLarge
from vimodel.tape.derivatives import Jacobian, forward, gradient
from vimodel.tape.deviation import NOBODY
from vimodel.tape.functions import ABS, MAX, MUL
from vimodel.tape.graph import Graph, Tape, joined
from vimodel.tape.intervals import Interval
from vimodel.tape.operations import ONE, ZERO, Apply, written

# Negative curvature smaller than this, relative to the rest, is rounding.
FLAT = 1e-12
# A chord must clear the cost by this share of its size.
CLEAR = 1e-10
CHORDS, HESSIANS, HALVINGS = 48, 6, 40
MOST_PROBED_ROWS = 10
# A large model gets fewer samples, so that testing costs about this many evaluations of a slot.
SAMPLING_BUDGET = 50_000_000

# With this many slots, the other tapes' buffers are freed to make room for the Hessians.
LARGE_TAPE = 1_000_000


class Verdict(IntEnum):
    PROVED, SAMPLED, NONCONVEX = range(3)


def cost_verdicts(instance: Instance, x: Floats, sizes: Floats) -> Ints:
    """A verdict on each player's cost, with its rivals at x. ``sizes`` are typical moves."""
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
    hessians = _hessians(
        formulation.cached, "cost Hessians", lambda: _Hessians.of_sum(tape, "costs", "y")
    )
    bent = _refuted(instance, lambda y: tape("costs", p=p, x=x, y=y), hessians, x, sizes)
    bent |= _has_concave_kink(instance, x)
    layout = instance.layout
    # A player with one variable is searched in full later on.
    if tape.size < LARGE_TAPE and (unproved & ~bent).any() and layout.size > layout.players:
        owner = layout.owner if layout.players else np.zeros_like(layout.owner)
        bent |= _has_well(instance, tape, costs, 1.0, owner, x, sizes)
    return np.where(unproved, np.where(bent, Verdict.NONCONVEX, Verdict.SAMPLED), Verdict.PROVED)


def row_verdicts(instance: Instance, x: Floats, sizes: Floats) -> Ints:
    """A verdict on the set that each constraint row describes, with the rivals at x."""
    formulation, p = instance.formulation, instance.p
    tape = formulation.cached("rows", lambda: formulation.tape.only("rows"))
    rows, y, inequality = tape.outputs["rows"], tape.slots("y"), formulation.rows.inequality
    degree = formulation.cached("row degrees", lambda: degrees(tape, y)[rows])
    verdicts = np.where((degree > 1) & ~inequality, Verdict.NONCONVEX, Verdict.PROVED)
    unproved = (degree > 1) & inequality
    for box in _boxes(instance):
        if not unproved.any():
            return verdicts
        unproved = unproved & ~curvature(tape, y, ranges(tape, p=p, x=x, y=box))[1][rows]
    if not unproved.any():
        return verdicts
    chosen = np.flatnonzero(unproved)
    hessians = _hessians(
        formulation.cached, chosen.tobytes(), lambda: _Hessians.of_each(tape, rows[chosen])
    )
    bent = _refuted(instance, lambda y: -tape("rows", p=p, x=x, y=y)[chosen], hessians, x, sizes)
    verdicts[chosen] = np.where(bent, Verdict.NONCONVEX, Verdict.SAMPLED)
    if hessians is not None:
        verdicts[chosen[~hessians.doubtful(p=p, x=x, y=instance.implied_box)]] = Verdict.PROVED
    for row in np.flatnonzero(verdicts == Verdict.SAMPLED)[:MOST_PROBED_ROWS, None]:
        owner = np.where(tape.feeds(rows[row])[y], 0, NOBODY)
        if _has_well(instance, tape, rows[row], -1.0, owner, x, sizes)[0]:
            verdicts[row] = Verdict.NONCONVEX
    return verdicts


def player_verdicts(instance: Instance, x: Floats, sizes: Floats) -> tuple[Ints, Ints]:
    """Verdicts on each player's whole problem, and on its constraints alone."""
    costs, rows = cost_verdicts(instance, x, sizes), row_verdicts(instance, x, sizes)
    owner = instance.formulation.row_owner
    sets = np.full(len(costs), rows[owner == NOBODY].max(initial=0))
    np.maximum.at(sets, owner[owner != NOBODY], rows[owner != NOBODY])
    return np.maximum(costs, sets), sets


def _boxes(instance: Instance) -> Iterator[Interval]:
    yield instance.box
    if not all(map(np.array_equal, instance.box, instance.implied_box)):
        yield instance.implied_box


def _smooth_proof(instance: Instance, x: Floats, box: Interval) -> Mask:
    """The players whose cost is convex with its kinks as variables, and grows with each kink."""
    formulation, lifted, p = instance.formulation, instance.lifted, instance.p
    if lifted.tape.size > LARGE_TAPE:
        instance.conditions.release()
        formulation.declared.release()
    tape, hidden = lifted.tape, len(lifted.floor)
    hessians = _hessians(
        lifted.cached, "cost Hessians", lambda: _Hessians.of_sum(tape, "costs", "z")
    )
    if hessians is None:
        return np.zeros(len(tape.outputs["costs"]), dtype=bool)
    z = np.concatenate([box[0], lifted.floor]), np.concatenate([box[1], np.full(hidden, np.inf)])
    proved = ~hessians.doubtful(p=p, x=x, z=z)
    if hidden:
        tape = formulation.tape
        y, costs = tape.slots("y"), tape.outputs["costs"]
        bounds = ranges(tape, p=p, x=x, y=box)
        lowers, convex = (
            polarity(tape, y, bounds, costs, costs[:0])[1],
            curvature(tape, y, bounds)[0],
        )
        ops = [op for op in tape.ops if isinstance(op, Apply) and op.function.kinked]
        kinks = joined(span(op.start, op.size) for op in ops)
        kinks = kinks[tape.depends(y)[kinks]]
        proved &= ~tape.depends(kinks[lowers[kinks] | ~convex[kinks]])[costs]
    return proved


def _hessians(cached: Cache, key: object, build: Callable[[], "_Hessians"]) -> "_Hessians | None":
    def attempt() -> _Hessians | None:
        try:
            return build()
        except TooLarge:
            # The chords still test such a cost, and the verdict says that it was sampled.
            return None

    return cached(("hessians", key), attempt)


class _Hessians:
    """The Hessians of several scalars, as the blocks of one matrix."""

    def __init__(self, jacobian: Jacobian, columns: Ints, blame: Callable[[Ints], Mask]) -> None:
        self.jacobian, self.blame = jacobian, blame
        self.blocks = Blocks(jacobian.shape[0], jacobian.rows, columns)

    @classmethod
    def of_sum(cls, tape: Tape, output: str, trial: str) -> "_Hessians":
        """For scalars of which no two depend on the same variable."""
        graph, outputs, wrt = Graph(tape), tape.outputs[output], tape.slots(trial)
        slopes = graph.tape(
            g=gradient(graph, tape, outputs, np.full(len(outputs), ONE, np.int32), wrt)
        )
        del graph
        jacobian = Jacobian(slopes, slopes.outputs["g"], slopes.slots(trial))
        return cls(jacobian, jacobian.columns, lambda nodes: tape.depends(wrt[nodes])[outputs])

    @classmethod
    def of_each(cls, tape: Tape, rows: Ints) -> "_Hessians":
        """For the negatives of any scalars: a node is a pair of a scalar and a variable."""
        graph = Graph(tape)
        first, _ = forward(graph, tape, rows, tape.slots("y"))
        slopes = graph.tape(g=graph.apply(MUL, first.slots, graph.constant(-first.coefs)))
        jacobian = Jacobian(slopes, slopes.outputs["g"], slopes.slots("y"))
        keys = first.rows.astype(np.int64) << 32
        nodes = (keys | first.columns).searchsorted(keys[jacobian.rows] | jacobian.columns)
        return cls(jacobian, nodes, lambda bad: np.isin(span(0, len(rows)), first.rows[bad]))

    def doubtful(self, **inputs: Floats | Interval) -> Mask:
        """The scalars with some Hessian over the box that may not be positive semidefinite."""
        jacobian, blocks = self.jacobian, self.blocks
        low, high = jacobian.coefs.copy(), jacobian.coefs.copy()
        slots = jacobian.tape.outputs["entries"]
        ends = [
            end[slots] * jacobian.coefs[jacobian.varying] for end in ranges(jacobian.tape, **inputs)
        ]
        low[jacobian.varying], high[jacobian.varying] = np.minimum(*ends), np.maximum(*ends)
        on = blocks.rows == blocks.columns
        # An entry off the diagonal is its midpoint; its uncertainty is charged to the diagonal.
        doubt = np.bincount(blocks.rows[~on], (high - low)[~on] / 2, blocks.size)
        data = np.where(on, low - doubt[blocks.rows], (low + high) / 2)
        bad = ~np.isfinite(doubt) | (doubt > 0) & (
            np.bincount(blocks.rows[on], minlength=blocks.size) == 0
        )
        data[on] = np.minimum(data[on], 1e100)
        bad[blocks.rows[~np.isfinite(data)]] = True
        return self._blamed(bad, np.where(np.isfinite(data), data, 0.0))

    def bent(self, **inputs: Floats) -> Mask:
        """The scalars whose Hessian at a point has a negative eigenvalue."""
        data, blocks = self.jacobian.values(**inputs), self.blocks
        undefined = np.isin(blocks.label, blocks.label[blocks.rows[~np.isfinite(data)]])
        return self._blamed(
            np.zeros(blocks.size, dtype=bool), np.where(undefined[blocks.rows], 0.0, data)
        )

    def _blamed(self, bad: Mask, data: Floats) -> Mask:
        return self.blame(np.flatnonzero(bad | (self.blocks.deficit(data, FLAT) > 0)))


def _above_chord(left: Floats, middle: Floats, right: Floats) -> Mask:
    return middle - (left + right) / 2 > CLEAR * (np.abs(left) + np.abs(right) + np.abs(middle))


def _has_concave_kink(instance: Instance, x: Floats) -> Mask:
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


def _has_well(
    instance: Instance, tape: Tape, slots: Ints, sign: float, owner: Ints, x: Floats, sizes: Floats
) -> Mask:
    """Which of sign × slots dip somewhere that random points would miss.

    The box of each slot's own variables is halved again and again, toward the half with the lower
    interval bound. ``owner`` gives the slot that each variable belongs to, or NOBODY.
    """
    p, here = instance.p, np.clip(x, *instance.implied_box)
    reach, (low, high) = 1e3 * np.maximum(sizes, np.abs(here)), instance.implied_box
    low = np.where(owner == NOBODY, here, np.where(low > -np.inf, low, here - reach))
    high = np.where(owner == NOBODY, here, np.where(high < np.inf, high, here + reach))
    order = owner.argsort(kind="stable")
    rank = np.empty(len(x), dtype=int)
    rank[order] = np.arange(len(x)) - owner[order].searchsorted(owner[order])
    count = np.bincount(owner + 1)[owner + 1]

    def value(y: Floats) -> Floats:
        return sign * tape.run(p=p, x=x, y=y)[slots]

    at_x, bent = value(here), np.zeros(len(slots), dtype=bool)
    for k in range(HALVINGS):
        middle, cut = (low + high) / 2, rank == k % count
        halves = (low, np.where(cut, middle, high)), (np.where(cut, middle, low), high)
        first, second = (sign * ranges(tape, p=p, x=x, y=half)[sign < 0][slots] for half in halves)
        low, high = np.where((second < first)[owner], halves[1], halves[0])
        there = (low + high) / 2
        bent |= _above_chord(at_x, value((here + there) / 2), value(there))
    return bent


def _refuted(
    instance: Instance,
    value: Callable[[Floats], Floats],
    hessians: _Hessians | None,
    x: Floats,
    sizes: Floats,
) -> Mask:
    """The scalars that some chord or some Hessian shows not to be convex."""
    low, high = instance.implied_box
    random, here = np.random.default_rng(0), np.clip(x, low, high)
    count = int(np.clip(SAMPLING_BUDGET // (3 * instance.formulation.tape.size), 4, CHORDS))

    def sample(k: int) -> Floats:
        """Alternately anywhere in the box, and at some order of magnitude from x."""
        reach = np.maximum(sizes, np.abs(here)) * (10.0 ** random.uniform(-2, 3))
        spans = np.isfinite(high - low) & (k % 2 == 0)
        a = np.where(spans, low, np.maximum(low, here - reach))
        b = np.where(spans, high, np.minimum(high, here + reach))
        return a + random.random(len(a)) * (b - a)

    at_x = value(here)
    bent = np.zeros(len(at_x), dtype=bool)
    for k in range(count):
        a, b = here if k % 4 < 2 else sample(k), sample(k)
        left, right, middle = at_x if a is here else value(a), value(b), value((a + b) / 2)
        bent |= _above_chord(left, middle, right)
        if hessians is not None and k < HESSIANS * count // CHORDS + 1:
            y = b if k else here
            bent |= hessians.bent(p=instance.p, x=x, y=y) & np.isfinite(right if k else at_x)
    return bent
