"""Telling a set of solutions from a plateau, where a condition has faded below its rounding error.

Move along the set until G can be seen again, and let Newton's method return. Toward a true solution
its steps shrink. Along a condition that only fades, as exp(−x) does, they do not.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from vimodel.certificate.backward_error import Linearization
from vimodel.certificate.refinement import Limit, Refined, newton_step, refine
from vimodel.certificate.root import Root
from vimodel.numerics.arrays import Floats, finite, largest, scatter
from vimodel.numerics.tolerances import (
    EPSILON,
    EXACT_CONSTANTS,
    ROOT_ERROR,
    UNDERFLOW,
    WITHIN_ROUNDING,
)
from vimodel.tape.graph import joined
from vimodel.tape.operations import Linear

# A condition is clearly seen at this many times its rounding error; by differences, only later.
VISIBLE, VISIBLE_BY_DIFFERENCES = 1e9, 1e11
# An argument that a move changes by this share of what others of its size do is left alone.
AFFINE_SHARE = 1e-4
# How often a set of solutions is followed further inward, and the least share that a round leaves.
INWARD_ROUNDS, LEAST_LEFT = 16, 1e-4
# A coordinate with less than this share of a free move takes no part in it.
LEAST_PART = 1e-8
# Away from the origin, it is followed out to these multiples of the point's size.
OUTWARD = (1.0, 1e7)


def fading_step(root: Root) -> Floats | None:
    """A direction in which the conditions only tend to zero; None if none is found."""
    own, stride, free = root.own, 0.0, _free_directions(root)
    if all(_is_affine_along(root, move) for move in free) and (not free or root.hides_no_constant):
        return None
    for _ in range(INWARD_ROUNDS):
        sizes, basis = root.sizes[own], np.transpose(free)
        goal = (root.home - root.x) / sizes
        move = basis @ np.linalg.lstsq(basis[own] / sizes[:, None], goal, rcond=1e-4)[0]
        way = move[own] / sizes
        k = np.abs(way).argmax()
        if not abs(way[k]) > max(abs(goal[k]) / 100, EXACT_CONSTANTS):
            break
        move, way = (v * (min(abs(goal[k] / way[k]), 1.0) or 1.0) for v in (move, way))
        # On a curved set of solutions G is seen at once, so the strides must grow.
        visible = _first_visible(root, move, LEAST_LEFT)
        left = min(max(visible, LEAST_LEFT), 1 - min(8 * stride, 0.9))
        stride, there = 1 - left, _returned(root, move, left)
        returned = ((there.x - root.x) / sizes) @ way < (way @ way) / 4
        if visible == LEAST_LEFT and root.system.compiled.calls and returned:
            # A function's rounding error may be far less further in, so it is measured again.
            at = Linearization(root.system, _along(root, move, left))
            inner = Root(root.instance, Refined(Limit.ROOT, at, root.step))
            if (further := _first_visible(inner, left * move, LEAST_LEFT)) > LEAST_LEFT:
                there = _returned(root, move, left * further)
        w = _along(root, move, left)
        if visible == LEAST_LEFT and abs(there.x - w[own])[k] > abs(w[own] - root.home)[k] / 2:
            # Nothing is to be seen here, so it was rounding that drove Newton's steps so far.
            there = Root(root.instance, Refined(there.limit, Linearization(root.system, w), 0 * w))
        progress = ((there.x - root.x) / sizes) @ way / (way @ way)
        found, moved = there.limit is Limit.ROOT, progress >= stride / 4
        arrived = found and moved
        # If G has hardly changed, yet has no zero here, it had none before, under more rounding.
        missed = moved and not found and there.at.error < EXACT_CONSTANTS
        level = root.at.scale.residual(w, root.system.value(w)) < root.flat * largest(way)
        lost = visible <= LEAST_LEFT and not (arrived if level else found and progress > -1)
        if missed or lost or there.limit is Limit.RECEDES:
            return -move
        if not (arrived and (free := _free_directions(root := there))):
            break
    else:
        # The point lies further out than these strides can come back from.
        if left == LEAST_LEFT:
            return -move
    # The plateau's edge may also lie away from the origin, as after a shift.
    for direction in (sign * last for last in free[-1:] for sign in (1, -1)):
        room = np.where(direction > 0, root.system.domain.upper, root.system.domain.lower)
        room = np.abs((room - root.at.w) / direction)[~root.fixed]
        for reach in OUTWARD:
            move = direction * np.fmin.reduce(room, initial=reach)
            if (left := _first_visible(root, move, EPSILON)) > EPSILON:
                if _returned(root, move, left).limit is Limit.RECEDES:
                    return -move
                break
    return None


def _free_directions(root: Root) -> list[Floats]:
    """Moves of unit size that the linearized conditions leave free.

    Failing those, there is the move that changes only rows whose slopes are noise.
    """

    def size(move: Floats) -> float:
        return largest((move / root.sizes)[root.own])

    inward = largest((root.home - root.x) / root.sizes[root.own])
    unsure = largest(root.uncertainty / root.sizes)
    tried = (unsure, root.null_part(root.uncertainty)), (inward, root.inward)
    free = [move for before, move in tried if size(move) > before / 100]
    if not free and root.nonlinear.any():
        free = [root.factors.solve(root.nonlinear * root.rows)]
    moves = (move / size(move) for move in free if 0 < size(move) < np.inf)
    # Inverse iteration leaves traces of other directions, which would disturb exact coordinates.
    return [np.where(np.abs(move) < LEAST_PART * root.sizes, 0.0, move) for move in moves]


def _is_affine_along(root: Root, move: Floats) -> bool:
    """Whether a move leaves every function's arguments alone, as rerouting leaves links' flows."""
    tape, p = root.system.compiled.tape, root.system.p
    arguments = joined(op.args.ravel() for op in tape.ops if not isinstance(op, Linear))
    here = tape.run(p=p, w=root.at.w)[arguments]
    change, usual = (
        np.abs(tape.run(p=p, w=root.at.w + step)[arguments] - here)
        for step in (move, root.sizes * ~root.fixed * (0.5 + scatter(len(move))))
    )
    return bool((change <= AFFINE_SHARE * usual).all() and finite(usual)) and not root.in_cone.any()


def _returned(root: Root, move: Floats, left: float) -> Root:
    """Where Newton's steps lead from a point along the move.

    A straight move ends beside the set, and from there Newton's steps may run far along it. So the
    corrector's steps come first. Their proximal weight, √error, lets them go only across.
    """
    system, at = root.system, Linearization(root.system, _along(root, move, left))
    while ROOT_ERROR < at.error < np.inf:
        step = newton_step(system, at.w, at.scale, (at.error**0.5,))
        if step is None or not (nearer := Linearization(system, step.w)).error < at.error / 10:
            break
        at = nearer
    return Root(root.instance, refine(at))


def _along(root: Root, move: Floats, left: float) -> Floats:
    """The point that has this share of the move still to go."""
    return root.system.domain.project(root.at.w + move - left * move)


def _first_visible(root: Root, move: Floats, least: float) -> float:
    """The share of a move that is left when every condition that it changes is clearly seen.

    It is ``least`` if that does not happen, and 0 if none changes at all.
    """
    at, first = root.at, np.full(len(move), np.inf)
    noise = WITHIN_ROUNDING * np.maximum(at.noise, EPSILON * at.terms) + UNDERFLOW

    def change(left: float) -> Floats:
        w = _along(root, move, left)
        g = root.system.value(w)
        errors = (at.scale.errors(w, g) - at.scale.errors(at.w, at.g)) * at.scale.rows
        moved = np.fmin(np.abs(np.where(root.fixed | root.in_cone, errors, g - at.g)), np.inf)
        np.minimum(first, moved, out=first, where=moved > noise)
        return moved

    def last(hidden: Callable[[Floats], Any]) -> float:
        low, high = least, 1.0
        for _ in range(50):
            middle = (low * high) ** 0.5
            low, high = (low, middle) if hidden(change(middle)) else (middle, high)
        return low

    if not (changed := (total := change(least)) > noise).any():
        return 0.0
    # A user's function does not tell its rounding error, but each row's first change shows it.
    last(lambda moved: (moved <= noise)[changed].all())
    last(lambda moved: (moved <= noise)[changed].any())
    level = first * (VISIBLE_BY_DIFFERENCES if root.system.compiled.calls else VISIBLE)
    # A first change that is also the last is no rounding error, but a jump.
    jumps = changed & (first > VISIBLE * noise) & (change(EPSILON**2) <= 2 * first)
    level = np.where(jumps, first / 2, level)
    seen = total > level
    return last(lambda moved: (moved <= level)[seen].any() or not (moved > level).any())
