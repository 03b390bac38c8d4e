"""Semismooth Newton on the natural residual: guess which bounds hold, and solve for the rest.

It converges only from nearby, but then in a step or two, to rounding accuracy, with zeros that are
exactly zero.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from vimodel.arrays import Floats, finite, length
from vimodel.complementarity.cones import Cone
from vimodel.complementarity.factors import Singular
from vimodel.complementarity.linear import LinearSolver
from vimodel.complementarity.scale import Scale
from vimodel.complementarity.system import System, through_hubs

# A residual at which rounding hides any further gain.
EXACT = 2e-14
# Below this residual, the linearized conditions hold nothing but rounding.
ROUNDING = 1e-13
# A residual that is good enough once it has stopped falling.
CONVERGED = 1e-11
# Keeps the derivative of a cone's projection invertible.
CONE_SMOOTHING = 1e-9


class Iterate(NamedTuple):
    """A point, its residual, and the name of the phase that produced it."""

    w: Floats
    residual: float
    phase: str


def cone_block(cone: Cone, pushed: Floats, ratio: Floats) -> tuple[Floats, Floats]:
    """What a cone adds to the Jacobian, and what turns its natural residual into a force."""
    eye = np.eye(cone.index.shape[1])
    slope = cone.derivative(pushed)
    inverse = ratio[:, :, None] * np.linalg.inv(slope + CONE_SMOOTHING * eye)
    return inverse @ (eye - slope), inverse


def active_set(
    system: System, w: Floats, scale: Scale, solver: LinearSolver, steps: int, patience: int = 1
) -> Iterator[Iterate]:
    """Take Newton steps from w, and stop after ``patience`` + 1 that fail to halve the error."""
    domain, ratio = system.domain, scale.rows / scale.columns
    g = system.value(w)
    best = length(scale.errors(w, g))
    for _ in range(steps):
        pushed = w - g / ratio
        low, high = pushed <= domain.lower, pushed >= domain.upper
        target = np.where(low, domain.lower, np.where(high, domain.upper, w))
        jacobian = system.jacobian(w)
        right = -g - through_hubs(jacobian, target - w)[: len(w)]
        blocks = []
        for cone in domain.cones:
            at = cone.index
            block, inverse = cone_block(cone, pushed[at], ratio[at])
            blocks.append((at, block))
            right[at] += g[at] - np.einsum("kij,kj->ki", inverse, w[at] - cone.project(pushed[at]))
        try:
            step = target - w + solver.regularized(jacobian, 0.0, low | high, blocks)(right)
        except Singular:
            return
        trial = domain.clip(np.where(low | high, target, w + step))
        for _ in range(8):
            if finite(g := system.value(trial)):
                break
            trial = (w + trial) / 2
        else:
            return
        w, errors = trial, scale.errors(trial, g)
        residual, size = float(np.abs(errors).max()), length(errors)
        yield Iterate(w, residual, "active set")
        patience -= not size < best / 2
        if residual <= EXACT or patience < 0 or (residual <= CONVERGED and size > best / 100):
            return
        best = min(best, size)
