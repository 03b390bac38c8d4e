"""Global minimization along single coordinates, for many players at once, with a true bound.

This is branch and bound on intervals. A piece of a coordinate's range is dropped when interval
arithmetic on the cost and its slope shows that it holds nothing better than the best point found.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from vimodel.compile.formulation import Formulation
from vimodel.compile.instance import Instance
from vimodel.numerics.arrays import Floats, Ints, Mask, span
from vimodel.numerics.tolerances import COST_ROUNDING
from vimodel.responses.unilateral import unilateral
from vimodel.subproblems.session import Session
from vimodel.tape.analysis import ranges
from vimodel.tape.derivatives import gradient
from vimodel.tape.deviation import NOBODY, deviate
from vimodel.tape.enclosures import rounding_errors
from vimodel.tape.functions import MUL
from vimodel.tape.graph import Graph, Tape
from vimodel.tape.intervals import Interval
from vimodel.tape.operations import ONE, Apply, Linear, written
from vimodel.tape.simplify import simplify

# How many evaluations, over all coordinates, one pass of the tape may hold.
LANE_BUDGET = 20_000
MOST_LANES = 48
MOST_PASSES = 300
SPLIT = 6
# How far out, in typical sizes, a coordinate with no bound is searched.
HORIZON = 1e12

# (x, left ends, right ends) -> bounds on the slopes, from knowledge of the model's form
SlopeRange = Callable[[Floats, Floats, Floats], Interval]


class Minima(NamedTuple):
    """By coordinate: the best point found, what it gains over x, and a bound on any gain."""

    point: Floats
    gain: Floats
    bound: Floats


def separable(formulation: Formulation) -> Mask:
    """Which players' costs are sums of functions of one own coordinate each, with no row on two."""
    return formulation.cached("separable", lambda: _separable(formulation))


def _separable(formulation: Formulation) -> Mask:
    owner = formulation.layout.chooser
    count = np.bincount(owner[owner != NOBODY], minlength=max(formulation.layout.players, 1))
    if count.max() <= 1:
        return count == 1
    problems = unilateral(formulation)
    tape = problems.tape
    first, last = np.full(tape.size, np.iinfo(np.int32).max), np.full(tape.size, -1)
    first[tape.inputs["y"]] = last[tape.inputs["y"]] = np.arange(len(owner))
    tangled = np.zeros(tape.size, dtype=bool)
    for op in tape.ops:
        own = written(op)
        if isinstance(op, Linear):
            np.minimum.at(first[own], op.rows, first[op.args])
            np.maximum.at(last[own], op.rows, last[op.args])
        elif isinstance(op, Apply):
            first[own], last[own] = first[op.args].min(axis=0), last[op.args].max(axis=0)
            scaling = (op.function is MUL) & (last[op.args] < 0).any(axis=0)
            tangled[own] = (first[own] < last[own]) & ~scaling
    result = ~tape.depends(np.flatnonzero(tangled))[tape.outputs["costs"]]
    rows = tape.outputs["rows"]
    coupling = (first[rows] < last[rows]) | ~(problems.rows.equality | problems.rows.inequality)
    result[problems.row_owner[coupling]] = False
    return result | (count == 1)


class Coordinates:
    """The cost of each chosen coordinate's owner as that coordinate alone moves from x."""

    def __init__(self, instance: Instance, chosen: Ints, session: Session) -> None:
        session.remaining()
        self.instance, self.chosen, self.session = instance, chosen, session
        self.lanes = int(np.clip(LANE_BUDGET // len(chosen), 2, MOST_LANES))
        formulation = instance.formulation
        self.tape = formulation.cached(
            ("coordinates", chosen.tobytes()),
            lambda: laned(coordinate_tape(formulation, chosen), chosen, self.lanes),
        )

    def evaluate(self, x: Floats, trials: Floats) -> tuple[Floats, Floats]:
        """Costs and slopes at ``trials``, which has a row for each lane."""
        self.session.remaining()
        values = self.tape.run(p=self.instance.p, x=x, trials=trials.ravel())
        return values[self.tape.outputs["costs"]], values[self.tape.outputs["slopes"]]

    def feasible_range(self, outer: Floats, convex_rows: Mask) -> Interval:
        """How far each coordinate can move alone. Rows not known to be convex are left out."""
        instance, chosen = self.instance, self.chosen
        problems, owner = unilateral(instance.formulation), instance.layout.chooser
        low, high = instance.lower[chosen], instance.upper[chosen]
        if not np.isin(problems.row_owner, owner[chosen]).any():
            return low, high
        x, rows = (
            outer[: len(owner)],
            instance.formulation.cached("own rows", lambda: problems.tape.only("rows")),
        )
        single = np.bincount(owner[chosen])[owner[chosen]] == 1
        tape_y = rows.slots("y")
        # The coordinate that each row limits: its owner's only one, or the one that it reads.
        coordinate = np.full(len(convex_rows), -1)
        coordinate[owner[chosen[single]]] = np.flatnonzero(single)
        coordinate = coordinate[problems.row_owner]
        for k in np.flatnonzero(~single):
            coordinate[rows.depends(tape_y[chosen[k : k + 1]])[rows.outputs["rows"]]] = k
        counted = (coordinate >= 0) & convex_rows[problems.row_owner]

        def holds(trial: Floats) -> Mask:
            self.session.remaining()
            y = x.copy()
            y[chosen] = trial
            broken = problems.rows.shortfall(rows("rows", p=instance.p, x=outer, y=y)) != 0
            return np.bincount(coordinate[broken & counted], minlength=len(chosen)) == 0

        ends = []
        for end in (low, high):
            inside, outside = instance.clip(x)[chosen], np.clip(end, -1e150, 1e150)
            free = holds(outside)
            for _ in range(0 if free.all() else 80):
                middle = _between(inside, outside)
                ok = holds(middle)
                inside, outside = np.where(ok, middle, inside), np.where(ok, outside, middle)
            ends.append(np.where(free, end, inside))
        return ends[0], ends[1]

    def minimize(
        self,
        x: Floats,
        ends: Interval,
        units: Floats,
        accuracy: Floats,
        known: SlopeRange | None,
        to_beat: Floats | float = 0.0,
        cautious: bool = False,
    ) -> Minima:
        """Search each range until no piece can beat the best point by more than ``accuracy``.

        An infinite end stands at HORIZON × ``units``; a best point out there gains without limit.
        A point counts if it costs less than x does plus ``to_beat``; if ``cautious``, by more than
        its rounding error.
        """
        count, lanes, here = len(self.chosen), self.lanes, x[self.chosen]
        far = np.minimum(HORIZON * np.maximum(units, 1.0), 1e300)
        low, high = (
            np.where(ends[0] > -np.inf, ends[0], -far),
            np.where(ends[1] < np.inf, ends[1], far),
        )
        base = self.evaluate(x, np.tile(here, (lanes, 1)))[0][0]
        best, point = np.where(np.isnan(base), np.inf, base + to_beat), here.copy()
        settled, columns = np.full(count, np.inf), np.arange(count)

        def note(trials: Floats, costs: Floats) -> None:
            if cautious:
                inputs = {"p": self.instance.p, "x": x, "trials": trials.ravel()}
                costs = costs + rounding_errors(self.tape, "costs", **inputs)
            costs = np.where(np.isnan(costs), np.inf, costs)
            lane = costs.argmin(axis=0)
            better = costs[lane, columns] < best
            best[better] = costs[lane, columns][better]
            point[better] = trials[lane, columns][better]

        corners = np.where(np.arange(lanes)[:, None] % 2, high, low)
        note(corners, self.evaluate(x, corners)[0])
        who, left, right = _split(span(0, count), low, high, lanes, units)
        floor = np.full(len(who), -np.inf)
        for _ in range(MOST_PASSES):
            if not len(who):
                break
            # Each coordinate's most promising pieces fill its lanes, and the rest wait.
            order = np.lexsort((floor, who))
            who, left, right, floor = (part[order] for part in (who, left, right, floor))
            lane = np.arange(len(who)) - who.searchsorted(who)
            now = lane < lanes
            at = lane[now], who[now]
            a, b = np.tile(np.clip(here, low, high), (2, lanes, 1))
            a[at], b[at] = left[now], right[now]
            centre, values, bound = self._bounded(x, a, b, known)
            note(centre, values)
            floor[now] = np.maximum(floor[now], bound[at])
            tiny = right - left <= 4e-16 * np.minimum(np.abs(left), np.abs(right))
            enough = np.maximum(accuracy, COST_ROUNDING * np.abs(best))
            done = ~(floor < (best - enough)[who]) | tiny
            np.minimum.at(settled, who[done], floor[done])
            again, waiting = now & ~done, ~now & ~done
            pieces = _split(who[again], left[again], right[again], min(SPLIT, lanes), units)
            floor = np.concatenate([floor[waiting], floor[again].repeat(min(SPLIT, lanes))])
            who, left, right = (
                np.concatenate([old[waiting], new])
                for old, new in zip((who, left, right), pieces, strict=True)
            )
        np.minimum.at(settled, who, floor)
        gain = base - best
        endless = (
            np.isinf(np.where(point == low, ends[0], np.where(point == high, ends[1], 0.0)))
            & (gain > 1e6 * np.abs(base))
            & (gain > accuracy * HORIZON**0.5)
        )
        gain[endless] = np.inf
        return Minima(point, gain, np.maximum(base - settled + COST_ROUNDING * np.abs(base), gain))

    def _bounded(
        self, x: Floats, a: Floats, b: Floats, known: SlopeRange | None
    ) -> tuple[Floats, Floats, Floats]:
        """For pieces [a, b]: a point in each, the cost there, and a bound on the cost."""
        bottom, top = ranges(self.tape, p=self.instance.p, x=x, trials=(a.ravel(), b.ravel()))
        costs, slopes = self.tape.outputs["costs"], self.tape.outputs["slopes"]
        least, most = bottom[slopes], top[slopes]
        if known is not None:
            tighter = known(x, a, b)
            least, most = np.fmax(least, tighter[0]), np.fmin(most, tighter[1])
        # Baumann's centre c, which maximizes the mean value bound f(c) + f′([a, b]) ([a, b] − c).
        share = np.clip(np.nan_to_num(-least / (most - least), nan=0.5), 0.05, 0.95)
        centre = np.where(least >= 0, a, np.where(most <= 0, b, a + share * (b - a)))
        values = self.evaluate(x, centre)[0]
        fall = np.maximum(
            np.where(centre > a, np.maximum(most, 0) * (centre - a), 0.0),
            np.where(centre < b, np.maximum(-least, 0) * (b - centre), 0.0),
        )
        bound = np.fmax(bottom[costs], np.where(np.isfinite(values), values - fall, np.nan))
        if (undefined := np.isnan(values)).any():
            # A piece that is undefined at both ends and inside is taken to hold no move.
            undefined &= np.isnan(self.evaluate(x, a)[0]) & np.isnan(self.evaluate(x, b)[0])
            bound[undefined] = np.inf
        return centre, values, bound

    def sharpened(self, x: Floats, point: Floats, low: Floats, high: Floats) -> Floats:
        """The nearest point downhill at which the slope changes sign, to rounding accuracy.

        A value within ε of the least fixes its point only to √ε; the slope fixes it fully.
        """
        lanes, columns = self.lanes, np.arange(len(point))
        cost, slope = (part[0] for part in self.evaluate(x, np.tile(point, (lanes, 1))))
        direction = -np.sign(np.nan_to_num(slope))
        size = np.where(point != 0, np.abs(point), np.minimum(high - low, 1.0))
        near, far = point, np.clip(point + 1e-2 * direction * size, low, high)
        share = np.linspace(0.0, 1.0, lanes + 1)[1:, None]
        for _ in range(int(36 / np.log(lanes)) + 1):
            trials = near + share * (far - near)
            turned = ~(self.evaluate(x, trials)[1] * direction < 0)
            turned[-1] = True
            first = turned.argmax(axis=0)
            near, far = (
                np.where(first > 0, trials[first - 1, columns], near),
                trials[first, columns],
            )
        far = np.clip(far, low, high)
        reached = self.evaluate(x, np.tile(far, (lanes, 1)))[0][0]
        return np.where(reached <= cost + COST_ROUNDING * np.abs(cost), far, point)


def _between(a: Floats, b: Floats) -> Floats:
    """The midpoint, or over many orders of magnitude, the midpoint of the exponents."""
    wide = np.abs(b - a) > 1e6 * (1 + np.minimum(np.abs(a), np.abs(b)))
    return np.where(wide, np.sinh((np.arcsinh(a) + np.arcsinh(b)) / 2), (a + b) / 2)


def _split(
    who: Ints, left: Floats, right: Floats, count: int, units: Floats
) -> tuple[Ints, Floats, Floats]:
    """Cut each range into equal pieces, or if it spans many magnitudes, into growing ones."""
    share = np.linspace(0.0, 1.0, count + 1)
    a, b, unit = left[:, None], right[:, None], units[who, None]
    nearest = np.maximum(np.maximum(a, -b), 0.0)
    low, high = np.arcsinh(a / unit), np.arcsinh(b / unit)
    wide = b - a > 100 * (nearest + unit)
    cuts = np.where(wide, unit * np.sinh(low + share * (high - low)), a + share * (b - a))
    cuts[:, 0], cuts[:, -1] = left, right
    return who.repeat(count), cuts[:, :-1].ravel(), cuts[:, 1:].ravel()


def coordinate_tape(formulation: Formulation, chosen: Ints) -> Tape:
    """The ``costs`` and ``slopes`` as the input ``trial`` moves each chosen coordinate alone."""
    tape, owner = formulation.tape, formulation.layout.chooser
    graph = Graph(tape)
    y, moved = tape.slots("y"), graph.input("trial", len(owner))
    mover = np.full(len(owner), NOBODY, dtype=np.int32)
    mover[chosen] = span(0, len(chosen))
    costs = deviate(
        graph, tape, y, moved, mover, tape.outputs["costs"][owner[chosen]], mover[chosen]
    )
    single = graph.tape(costs=costs)
    graph = Graph(single)
    ones = np.full(len(chosen), ONE, dtype=np.int32)
    slopes = gradient(graph, single, single.outputs["costs"], ones, single.slots("trial")[chosen])
    return simplify(
        graph.tape(costs=single.outputs["costs"], slopes=slopes), y=("x", span(0, len(owner)))
    )


def laned(single: Tape, chosen: Ints, lanes: int) -> Tape:
    """Such a tape for several ``trials`` at once. What no trial reaches is computed only once."""
    graph, varies = Graph(single), single.depends(single.slots("trial"))
    place = np.tile(span(0, single.size), (lanes, 1))
    trials = graph.input("trials", lanes * len(chosen)).reshape(lanes, -1)
    place[:, single.slots("trial")[chosen]] = trials
    for op in single.ops:
        at = np.flatnonzero(varies[written(op)])
        if isinstance(op, Apply) and len(at):
            args = place[:, op.args[:, at]].swapaxes(0, 1).reshape(len(op.args), -1)
            place[:, op.start + at] = graph.apply_to(op.function, args).reshape(lanes, -1)
        elif isinstance(op, Linear) and len(at):
            entries = np.flatnonzero(varies[op.start + op.rows])
            rows = at.searchsorted(op.rows[entries]) + len(at) * np.arange(lanes)[:, None]
            args, coefs = place[:, op.args[entries]], np.tile(op.coefs[entries], lanes)
            sums = graph.linear(lanes * len(at), rows.ravel(), args.ravel(), coefs)
            place[:, op.start + at] = sums.reshape(lanes, -1)
    return graph.tape(**{name: place[:, slots] for name, slots in single.outputs.items()})
