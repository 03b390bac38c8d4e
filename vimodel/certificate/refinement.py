"""Newton's method from a point, to find the exact solution that stands behind it."""

from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from vimodel.certificate.backward_error import Linearization
from vimodel.compile.kkt import KKTSystem
from vimodel.complementarity.active_set import active_set
from vimodel.complementarity.iterates import Iterate
from vimodel.complementarity.newton import solver_for
from vimodel.complementarity.scale import Scale, measure
from vimodel.linalg.solver import REGULARIZATION
from vimodel.numerics.arrays import Floats, largest
from vimodel.numerics.tolerances import (
    EXACT_RESIDUAL,
    FORWARD_DIFFERENCE,
    LAST_DIFFERENCED_STEP,
    LAST_STEP,
    NOISY_ZERO,
    ROOT_ERROR,
    ROUNDING_RESIDUAL,
)

# Enough for a triple root, toward which each step goes a third of the way.
REFINEMENT_STEPS = 80
# A step that repeats this share of the one before does not shrink; at a root of order k the share
# is 1 − 1/k. So many such steps in a row mean that the solution recedes, as that of exp(−x) does.
NOT_SHRINKING, RECEDING_STEPS = 0.9, 5
# The steps have stalled when this many fail to halve the residual.
STALLED_STEPS = 6
LEAST_REGULARIZATION = 1e-14
# The proximal weight of a damped step.
DAMPING = 1e-3
# How often the guess of which entries are zero is narrowed.
ZEROING_ROUNDS = 6


class Limit(Enum):
    """What became of Newton's steps."""

    ROOT = auto()
    RECEDES = auto()
    STALLS = auto()


class Refined(NamedTuple):
    """Where the steps ended, and the last of them."""

    limit: Limit
    at: Linearization
    step: Floats


def refine(start: Linearization) -> Refined:
    """Active-set steps until G is zero to rounding, with zeros made exact on the way."""
    system, here, step = start.system, start, np.zeros(len(start.w))
    own = system.slices.variables
    last_step = LAST_DIFFERENCED_STEP if system.compiled.calls else LAST_STEP
    # Slopes from differences have errors, which the proximal term must exceed.
    usual = (FORWARD_DIFFERENCE, *REGULARIZATION[1:]) if system.compiled.calls else REGULARIZATION
    best, first, least, repeats, waited = start, None, np.full(2, np.inf), 0, 0
    for _ in range(REFINEMENT_STEPS):
        if here.error > ROOT_ERROR:
            # The solver's scaling only steers the steps. Whether they arrive is judged without it.
            scale = measure(system, here.w, here.g, here.jacobian)
            here = _with_zeros(here, scale, step)
        if here.error <= ROOT_ERROR:
            return Refined(Limit.ROOT, here, 0 * step)
        w, first, best = here.w, first or scale, min(here, best, key=lambda each: each.error)
        # Progress is a fall in the error, or in G itself where its terms fall with it.
        errors = np.array([here.error, first.residual(w, here.g)])
        waited = 0 if (errors < least / 2).any() else waited + 1
        least = np.where(errors < least / 2, errors, least)
        # A bound with a zero multiplier can be freed and met again for ever, so then it is kept.
        face = _face(system, w) if waited > 2 else system
        # A proximal term above J's least singular value stops the steps.
        weights = (LEAST_REGULARIZATION, *usual) if waited % 2 else usual
        if waited > STALLED_STEPS or (found := _damped_step(face, here, scale, weights)) is None:
            break
        units = np.maximum(np.abs(w), scale.columns)
        before, step = (step / units)[own], found.w - w
        converged = (np.abs(step) <= last_step * np.abs(w)).all() and here.error <= last_step**0.5
        # Steps also vanish where the rows contradict each other, but then G's model is not met.
        converged &= here.scale.residual(found.w, here.g + here.jacobian @ step) <= ROOT_ERROR
        here = Linearization(system, found.w)
        if converged and (not system.compiled.calls or _falls_on(here, step)):
            return Refined(Limit.ROOT, here, step)
        repeated = (step / units)[own] @ before > NOT_SHRINKING * (before @ before)
        if (repeats := repeats + 1 if repeated else 0) >= RECEDING_STEPS:
            return Refined(Limit.RECEDES, here, step)
    return Refined(Limit.STALLS, best, 0 * step)


def newton_step(
    system: KKTSystem, w: Floats, scale: Scale, weights: Sequence[float]
) -> Iterate | None:
    """One active-set step under these proximal weights; None if there is none."""
    return next(active_set(system, w, scale, solver_for(scale, weights), 1), None)


def _damped_step(
    system: KKTSystem, here: Linearization, scale: Scale, weights: Sequence[float]
) -> Iterate | None:
    """Newton's step; or if that raises the residual, a damped one that halves it.

    Where solutions are not isolated, a wrong guess of the active set sends an undamped step far
    along them.
    """
    found, before = newton_step(system, here.w, scale, weights), scale.residual(here.w, here.g)
    if found is None or found.residual <= before:
        return found
    damped = newton_step(system, here.w, scale, (DAMPING,))
    return damped if damped and damped.residual <= before / 2 else found


def _falls_on(here: Linearization, step: Floats) -> bool:
    """Whether G falls much further along a step that was short only for its inexact slopes."""
    system, w, least = here.system, here.w, here.error
    for _ in range(60):
        if least <= max(ROUNDING_RESIDUAL, here.error / 100):
            return True
        trial = system.domain.clip(w + step)
        error = here.scale.residual(trial, system.value(trial))
        w, least, step = (trial, error, 2 * step) if error < least else (w, least, -step / 2)
    return False


def _with_zeros(here: Linearization, scale: Scale, step: Floats) -> Linearization:
    """The point with its small entries set to zero, except those that some row depends on.

    A row whose terms all vanish has an error of 1 for as long as rounding is left in them.
    """
    system, w, sizes = here.system, here.w, here.sizes.matrix
    noise = np.maximum(NOISY_ZERO * scale.columns, LAST_STEP * largest(w))
    small = np.abs(w) <= np.maximum(noise, -4 * step * np.sign(w))
    allowed = np.maximum(2 * np.abs(scale.errors(w, here.g)), ROUNDING_RESIDUAL)
    for _ in range(ZEROING_ROUNDS):
        if np.array_equal(zeroed := system.domain.clip(np.where(small, 0.0, w)), w):
            break
        worse = ~(np.abs(scale.errors(zeroed, system.value(zeroed))) <= allowed)
        if not worse.any():
            return Linearization(system, zeroed)
        shares = sizes.T @ np.pad(worse / scale.rows, (0, sizes.shape[0] - len(w)))
        small &= ~worse & (shares[: len(w)] * np.abs(w) <= EXACT_RESIDUAL)
    return here


def _face(system: KKTSystem, w: Floats) -> KKTSystem:
    """The system with the coordinates that are on a bound fixed there."""
    lower, upper = system.domain.lower, system.domain.upper
    on_bound = (w == lower) | (w == upper)
    return system.within(np.where(on_bound, w, lower), np.where(on_bound, w, upper))
