"""The units in which a system's errors are measured, taken from the system itself.

A row's scale is the size of its terms at the point, so that restating any payoff, variable or
constraint in other units leaves the residual alone. Two corrections come from the system's
constants, the *anchors*. They keep a row's scale from vanishing where all its terms do, and from
growing without limit at a point that has run off to infinity or sits beside a pole.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from vimodel.arrays import Floats, Ints, Mask, largest, scatter, where
from vimodel.complementarity.system import Domain, System, through_hubs, with_entries

# A row's scale may exceed what the constants suggest by this factor, and no more.
CEILING = 1e3
# And it may exceed the row's own size some way off the point by this factor.
PEAK = 10
# A row with no constant keeps this share of the scale that its neighbours suggest.
FLOOR = 1e-2
# A constant this much smaller than its row's terms is rounding.
NEGLIGIBLE = 1e-12
# How far scales are carried from the anchors, in steps from rows to columns and back.
REACH = 12
# A row this much smaller than at the origin has been lost to rounding.
FADED = 1e-13
# With the default tolerance, this share of a size is one rounding error of it.
INVISIBLE = 1e-9
# A slope that is nearly zero proposes a huge size, so means stay within this factor of the least.
OUTLIER = 100
BATCH = 32_768


@dataclass(frozen=True, eq=False)
class Scale:
    """The size of each row of G and of each coordinate of w."""

    domain: Domain
    rows: Floats
    columns: Floats
    # Sizes that suit a solver: averages, where ``columns`` errs on the small side.
    typical_rows: Floats
    typical_columns: Floats
    # The rows that have next to no terms left at the point, though they have at the origin.
    faded: Ints | None = None
    # The rows to which nothing gives a scale, so that theirs is 1.
    unscaled: Ints | None = None

    def errors(self, w: Floats, g: Floats) -> Floats:
        """The natural residual w − P(w − g), coordinate by coordinate, without units."""
        domain, force = self.domain, g / self.rows
        errors = np.maximum(force, (w - domain.upper) / self.columns)
        np.minimum(errors, (w - domain.lower) / self.columns, out=errors)
        for cone in domain.cones:
            own, pushed = (w / self.columns)[cone.index], force[cone.index]
            if np.isfinite(own - pushed).all():
                errors[cone.index] = own - cone.project(own - pushed)
        return errors

    def residual(self, w: Floats, g: Floats) -> float:
        """The largest error; infinite where G is undefined."""
        value = largest(self.errors(w, g))
        return value if value == value else np.inf


def measure(system: System, w: Floats, g: Floats, jacobian: Any) -> Scale:
    """The system's scale at w, where G is g."""
    domain, n = system.domain, len(w)
    data = jacobian.data
    if not np.isfinite(data).all():
        data = np.where(np.isfinite(data), data, 0.0)
    sizes = with_entries(jacobian, np.abs(data))
    slopes = with_entries(jacobian, data)
    constant = np.abs(g - through_hubs(slopes, w)[:n])
    terms = np.fmax(through_hubs(sizes, np.abs(w))[:n], constant)
    terms[~np.isfinite(terms)] = 0.0
    origin = domain.clip(np.zeros(n))
    anchors, nearby, faded = _probed(system, origin, w, g, terms)

    links = _Links(sizes, domain)
    stated = np.where((w == domain.lower) | (w == domain.upper), np.abs(w), np.abs(origin))
    stated[domain.primal :] = 0.0
    width = domain.upper - domain.lower
    marks = np.abs([domain.lower, domain.upper])
    default = np.where(stated > 0, stated, np.where(marks > 0, marks, 1.0).min(axis=0, initial=1.0))

    typical, _ = links.spread(anchors, default, cautious=False)
    # A variable that hardly moves its own row is still no larger than its constraints suggest.
    constrained = links.constrained(anchors)
    typical[: domain.primal] = np.fmin(typical[: domain.primal], constrained)
    typical = np.maximum(np.minimum(typical, np.where(width > 0, width, np.inf)), stated)
    typical_rows = anchors + through_hubs(sizes, typical)[:n]
    rows = np.minimum(terms, np.fmin(CEILING * typical_rows, PEAK * nearby))

    # Some prices may all be shifted at will: a network's potentials, or those of supplies that just
    # meet the demands. So only their net effect counts, or a large shift would excuse an error.
    prices = np.arange(n) >= domain.primal
    for cone in domain.cones:
        prices[cone.index] = False
    if np.count_nonzero(prices) > 1:
        net = np.abs(through_hubs(slopes, w * prices)[:n])
        net += through_hubs(sizes, np.abs(w) * ~prices)[:n]
        net = np.fmax(net, np.fmax(constant, rows / CEILING))
        rows = np.fmin(rows, net)
    bare = anchors == 0
    columns, derived = links.spread(np.where(bare, 0.0, rows), default, cautious=True)
    if bare.any():
        small = np.where(derived, FLOOR * columns, columns)
        # A row of multipliers alone is negligible only if each of them is, in its own scale.
        floor = np.fmin(through_hubs(sizes, small)[:n], terms / links.largest_multiplier(w / small))
        rows = np.where(bare, np.maximum(rows, floor), rows)
    # However little a coordinate moves the conditions, it is not on a bound that it is far from.
    own, size = columns[: domain.primal], largest(w[: domain.primal])
    np.minimum(
        own, np.where(width > 0, np.minimum(width, max(size, 1.0)), np.inf)[: len(own)], out=own
    )
    # However steep its row, as a logarithm's is, a distance lost in its constraints is none.
    np.fmax(own, INVISIBLE * np.minimum(constrained, size), out=own)
    unscaled = np.flatnonzero(rows == 0)
    scales = [
        np.where((s > 0) & (s < np.inf), s, 1.0) for s in (rows, columns, typical_rows, typical)
    ]
    for cone in domain.cones:
        live = links.filled[cone.index] | ~bare[cone.index]
        for s, pick in zip(scales, (np.max, np.min, np.max, np.median), strict=True):
            s[cone.index] = _shared(s[cone.index], live, pick)
    rows, columns, typical_rows, typical = scales
    return Scale(domain, rows, columns, typical_rows, typical, faded, unscaled)


def _shared(values: Floats, live: Mask, pick: Any) -> Floats:
    """One scale for all the entries of a cone, ignoring those that are identically zero."""
    filler = np.where(live, values, 0.0).max(axis=1, keepdims=True)
    return pick(np.where(live, values, np.where(filler > 0, filler, 1.0)), axis=1, keepdims=True)


def _probed(
    system: System, origin: Floats, w: Floats, g: Floats, terms: Floats
) -> tuple[Floats, Floats, Ints]:
    """Each row's constant, its size some way off the point, and ``Scale.faded``.

    The constant is the row's value at the origin, approached from inside the bounds.
    """
    uneven = (0.5 + scatter(len(w))) * (w - origin)
    anchors, half, double = (
        np.abs(system.value(system.domain.clip(origin + share * uneven)))
        for share in (1e-40, 0.5, 2.0)
    )
    lost = np.maximum(FADED * np.where(anchors < 1e25, anchors, 0.0), 1e-250)
    faded = np.flatnonzero((terms < lost) & ~(double > lost) & (w != origin))
    if len(faded):
        # A pole on a bound away from zero is only as high as rounding lets it be, and no constant.
        step = np.sign(uneven) * np.maximum(1e-13 * np.abs(origin), 1e-40 * np.abs(uneven))
        beside = np.abs(system.value(system.domain.clip(origin + step)))
        faded = faded[~(anchors > 2 * beside)[faded]]
    nearby = np.where(np.isfinite(half), half, double) + np.abs(g)
    # A row that is singular at the origin has no constant to speak of.
    anchors = np.fmin(np.where(anchors <= CEILING * terms, anchors, nearby), terms)
    # Beside a pole the terms dwarf a real constant, so the probes have their say too.
    # Probes that cancel exactly, as those of a conservation row can, say nothing.
    probe = np.fmax(half, double)
    size = np.where(probe > 0, np.fmin(terms, probe), 1e-18 * terms)
    anchors[anchors <= NEGLIGIBLE * size] = 0.0
    return anchors, probe + np.abs(g) + anchors, faded


def _consensus(proposals: Iterable[tuple[Ints, Floats]], count: int, cautious: bool) -> Floats:
    """One size for each target from the finite ones proposed for it; infinite if there are none."""
    least, logs, number = np.full(count, np.inf), np.zeros(count), np.zeros(count)
    for targets, sizes in proposals:
        np.minimum.at(least, targets, sizes)
        if not cautious:
            if not sizes.max(initial=0) < np.inf:
                targets, sizes = targets[sizes < np.inf], sizes[sizes < np.inf]
            np.add.at(logs, targets, np.log(sizes))
            np.add.at(number, targets, 1.0)
    return least if cautious else np.fmin(np.exp(logs / number), OUTLIER * least)


class _Links:
    """The Jacobian as a graph between rows and columns, along which scales spread."""

    def __init__(self, sizes: Any, domain: Domain) -> None:
        self.n, self.total, self.cones = len(domain), sizes.shape[0], domain.cones
        self.primal, self.matrix = domain.primal, sizes

    def _entries(self, first: int, last: int) -> tuple[Ints, Ints, Floats]:
        """The row, column and size of each nonzero entry in a range of rows."""
        matrix, starts = self.matrix, self.matrix.indptr[first : last + 1]
        rows = np.arange(first, last).repeat(starts[1:] - starts[:-1])
        columns, sizes = (part[starts[0] : starts[-1]] for part in (matrix.indices, matrix.data))
        at = slice(None) if sizes.all() else np.flatnonzero(sizes)
        return rows[at], columns[at].astype(np.intp), sizes[at]

    @cached_property
    def filled(self) -> Mask:
        """The rows that have a nonzero entry."""
        return self.matrix @ np.ones(self.total) > 0

    def _proposals(self, row: Floats) -> Iterator[tuple[Ints, Floats]]:
        """For each entry, its column and the change there that moves its row by the row's scale.

        They come in batches that fit the cache. Rows with no scale propose infinity.
        """
        matrix, starts, row = self.matrix, self.matrix.indptr, np.where(row > 0, row, np.inf)
        marks = np.arange(BATCH, starts[-1], BATCH, dtype=starts.dtype)
        for a, b in pairwise([0, *starts.searchsorted(marks).tolist(), self.total]):
            if a < b and row[a:b].min() < np.inf:
                at = slice(starts[a], starts[b])
                changes = row[a:b].repeat(starts[a + 1 : b + 1] - starts[a:b])
                changes /= matrix.data[at]
                yield matrix.indices[at].astype(np.intp), changes

    def spread(self, anchors: Floats, default: Floats, cautious: bool) -> tuple[Floats, Mask]:
        """For each column, the change that moves a row by its scale; and whether one was found.

        Of several rows a cautious spread heeds the most sensitive, and otherwise their geometric
        mean. Variables that no anchor reaches take the default, and spread it in their turn.
        """
        row, column = np.zeros(self.total), np.zeros(self.total)
        row[: self.n] = anchors
        self._carry(row, column, cautious)
        derived = column[: self.n] > 0
        if not derived.all():
            lost = np.flatnonzero(~derived[: self.primal])
            column[lost] = default[lost]
            self._carry(row, column, cautious)
        return np.where(column[: self.n] > 0, column[: self.n], default), derived

    def constrained(self, anchors: Floats) -> Floats:
        """The variables' sizes by the constraints alone; NaN where those say nothing."""
        primal = self.primal
        rows, columns, sizes = self._entries(primal, self.n)
        at = where(columns < primal)
        rows, columns, sizes = rows[at], columns[at], sizes[at]
        row, found = anchors.copy(), np.zeros(primal)
        for _ in range(REACH):
            usable = where((row[rows] > 0) & (found[columns] == 0))
            if not len(targets := columns[usable]):
                break
            new = _consensus([(targets, row[rows[usable]] / sizes[usable])], primal, False)
            found = np.where(np.isfinite(new), new, found)
            if found.all():
                return found
            # A row with no constant passes on the mean of its terms, so sizes do not snowball.
            terms = sizes * found[columns]
            mean = np.bincount(rows, terms, self.n) / np.bincount(rows, terms > 0, self.n)
            row = np.where(row > 0, row, np.nan_to_num(mean))
        else:
            far = columns[found[columns] == 0]
            found[far] = np.median(found[found > 0])
        return np.where(found > 0, found, np.nan)

    def largest_multiplier(self, values: Floats) -> Floats:
        """For each row, the largest of these values that it reads; 0 if it reads a variable."""
        rows, columns, _ = self._entries(0, self.n)
        is_multiplier = (columns >= self.primal) & (columns < self.n)
        found, at = np.zeros(self.n), np.flatnonzero(is_multiplier)
        np.maximum.at(found, rows[at], np.abs(values[columns[at]]))
        found[rows[~is_multiplier]] = 0.0
        return found

    def _carry(self, row: Floats, column: Floats, cautious: bool) -> None:
        heard = np.zeros(self.total, dtype=bool)
        for turn in range(REACH):
            if turn or column.any():
                np.copyto(row, self.matrix @ column, where=row == 0)
            # A row that has had its turn has no columns left without a size.
            found = _consensus(self._proposals(row * ~heard), self.total, cautious)
            heard, new = row > 0, (column == 0) & (found < np.inf)
            if not new.any():
                return
            np.copyto(column, found, where=new)
            for cone in self.cones:
                own = column[cone.index]
                column[cone.index] = np.where(own > 0, own, own.max(axis=1, keepdims=True))
            if column[: self.n].all():
                return
        # Far along a chain, the scale found so far is a better guess than none.
        column[column == 0] = np.median(column[column > 0])
