"""The phases of Newton's method, put together: follow a path, then finish on the active set."""

from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import takewhile

import numpy as np

from vimodel.arrays import Floats, finite, largest
from vimodel.complementarity.active_set import CONVERGED, ROUNDING, Iterate, active_set
from vimodel.complementarity.factors import Singular
from vimodel.complementarity.interior import interior_point, pushed_inside
from vimodel.complementarity.linear import REGULARIZATION, LinearSolver
from vimodel.complementarity.scale import Scale, measure
from vimodel.complementarity.system import System, through_hubs, with_entries

Path = Callable[[System, Floats, Scale, LinearSolver], Iterator[Iterate]]

# The residual below which the active set is first guessed, and its fall between later guesses.
FIRST_GUESS, NEXT_GUESS = 1e-4, 1e-2
# With more unknowns than this, steps cost enough to make one earlier guess worth its risk.
COSTLY = 500
FINISHING_STEPS = 12
# A step that ends with a residual above this had the wrong active set.
WRONG_GUESS = 0.1
RESCALINGS = 3
# The share of the usual proximal term that an ill-conditioned system can bear.
FINE = 1e-5
# Up to this many unknowns, a second path is cheap enough to try for the last two digits.
SMALL = 2000
# Past this many times its typical size, the weaker term would let a point run off to infinity.
RUNAWAY = 1e3
# A step this many times the typical size was held by the proximal term alone.
UNHELD = 0.1 / REGULARIZATION[0]


def scale_at(system: System, w: Floats) -> Scale:
    """The system's scale at w."""
    return measure(system, w, system.value(w), system.jacobian(w))


def solver_for(scale: Scale, softness: float = 1.0) -> LinearSolver:
    return LinearSolver(scale.typical_rows, scale.typical_columns, scale.domain.primal, softness)


def centred(system: System, w: Floats, depth: float = 0.5) -> tuple[Floats, Scale]:
    """A point well inside the domain, to start a path from, and the scale at w."""
    projected = system.domain.project(w)
    w = w if np.array_equal(projected, w) else projected
    scale = scale_at(system, w)
    return pushed_inside(system, w, scale, depth), scale


def follow(
    system: System,
    w: Floats,
    scale: Scale,
    path: Path = interior_point,
    rescale: bool = True,
    softness: float = 1.0,
) -> Iterator[Iterate]:
    """A path's iterates, with attempts to finish. The last one yielded is the best."""
    solver = solver_for(scale, softness)
    threshold = FIRST_GUESS / NEXT_GUESS if len(w) > COSTLY else FIRST_GUESS
    best = last = None
    for last in path(system, w, scale, solver):
        yield last
        if last.residual <= threshold:
            threshold = NEXT_GUESS * last.residual
            best = yield from _finish(system, last, solver, best, None if rescale else scale)
            if best.residual <= CONVERGED:
                return
            last = None
    if last is not None:
        best = yield from _finish(system, last, solver, best, None if rescale else scale)
    elif best is not None:
        yield best


def follow_again(system: System, w: Floats, scale: Scale) -> Iterator[Iterate]:
    """The central path, begun afresh where it stalls if the scale there is quite different."""
    enough = ROUNDING if len(w) <= SMALL else CONVERGED
    for _ in range(RESCALINGS):
        last = None
        for last in follow(system, w, scale):
            yield last
        if last is not None and enough < last.residual < FIRST_GUESS and not system.domain.cones:
            last = yield from _finer(system, w, scale, last)
        if last is None or last.residual <= CONVERGED:
            return
        before = scale.typical_columns
        w, scale = centred(system, last.w)
        if np.abs(np.log10(scale.typical_columns / before)).mean() < 0.5:
            return


def _finer(
    system: System, w: Floats, scale: Scale, best: Iterate
) -> Generator[Iterate, None, Iterate]:
    """The path again with a weaker proximal term, which may have outweighed J's least slopes."""

    def near(iterate: Iterate) -> bool:
        return largest(iterate.w / scale.typical_columns) < RUNAWAY

    last = best
    if near(best):
        for last in takewhile(near, follow(system, w, scale, softness=FINE)):
            yield last
    if best.residual < last.residual:
        yield (last := best)
    return last


def widened(system: System, w: Floats, scale: Scale, linear: bool) -> tuple[Floats, Scale]:
    """A start and a scale like these, in which nothing is smaller than the median of its kind.

    One coordinate that starts far too near its bound blocks every step of the central path, while
    one that starts too far costs only a few. Small sizes come from constants that nearly cancel,
    and from rows that are differences. In a ``linear`` system, Newton's step shows how far there is
    to go.
    """
    domain = system.domain
    rows, columns = scale.typical_rows.copy(), np.maximum(scale.typical_columns, np.abs(w))
    if linear:
        jacobian = system.jacobian(w)
        with suppress(Singular):
            solve = solver_for(scale).regularized(jacobian, 0.0, domain.lower == domain.upper, ())
            step = np.abs(solve(system.value(w)))
            if np.median(step / scale.typical_columns) < UNHELD:
                columns = np.maximum(columns, step)
                slopes = with_entries(jacobian, np.abs(jacobian.data))
                rows = np.maximum(rows, through_hubs(slopes, columns)[: len(w)])
    for sizes in (rows, columns):
        for kind in np.split(sizes, [domain.primal]):
            if len(kind):
                np.maximum(kind, np.median(kind), out=kind)
        for cone in domain.cones:
            sizes[cone.index] = sizes[cone.index].max(axis=1, keepdims=True)
    wide = replace(scale, typical_rows=rows, typical_columns=columns)
    return pushed_inside(system, w, wide, 0.5), wide


def _finish(
    system: System, start: Iterate, solver: LinearSolver, best: Iterate | None, scale: Scale | None
) -> Generator[Iterate, None, Iterate]:
    scale = scale or scale_at(system, start.w)
    last = Iterate(start.w, scale.residual(start.w, system.value(start.w)), start.phase)
    best = last if best is None or last.residual < best.residual else best
    if last.residual < WRONG_GUESS:
        for last in active_set(system, start.w, scale, solver, FINISHING_STEPS):
            yield last
            best = min(last, best, key=lambda iterate: iterate.residual)
            if last.residual > WRONG_GUESS:
                break
    if best is not last:
        yield best
    return best


def settle(system: System, w: Floats, scale: Scale | None = None) -> Floats:
    """The best point that the interior-point method finds from w, for a monotone system.

    A system with no constants of its own to go by can be given its scale.
    """
    if scale is None:
        iterates = follow_again(system, *centred(system, w))
    else:
        inside = pushed_inside(system, system.domain.project(w), scale, 0.5)
        iterates = follow(system, inside, scale, rescale=False)
    for iterate in iterates:
        w = iterate.w
    return w


def polish(
    system: System, w: Floats, scale: Scale, solver: LinearSolver, steps: int = 4
) -> Iterate:
    """The best of w and a few active-set steps from it."""
    g = system.value(w)
    best = Iterate(w, scale.residual(w, g), "start")
    if finite(g):
        for iterate in active_set(system, w, scale, solver, steps):
            best = min(best, iterate, key=lambda candidate: candidate.residual)
    return best
