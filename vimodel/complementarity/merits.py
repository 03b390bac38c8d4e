"""Smooth measures of how far a point is from solving a complementarity system, without units."""

from typing import Any

import numpy as np

from vimodel.complementarity.scale import Scale
from vimodel.linalg.sparse import Triplets, assembled, diagonal_of
from vimodel.numerics.arrays import Floats, finite


def regularized_gap(scale: Scale, w: Floats, g: Floats) -> float:
    """Fukushima's max over v in the domain of gᵀ(w − v) − ½‖w − v‖²; infinite if undefined."""
    errors = scale.errors(w, g)
    gap = errors @ (g / scale.rows - errors / 2)
    return max(float(gap), 0.0) if finite(g) and gap == gap else np.inf


def fischer_burmeister(scale: Scale, w: Floats, g: Floats) -> tuple[Floats, Floats, Floats]:
    """Φ, which is zero just at a solution, and its slopes by the scaled w and by the scaled g.

    On a box it is φ(w − l, −φ(u − w, −g)). On a cone it is the natural residual, with no slopes.
    """
    domain = scale.domain
    inner, by_room, by_force = _phi((domain.upper - w) / scale.columns, -g / scale.rows)
    value, by_slack, by_inner = _phi((w - domain.lower) / scale.columns, -inner)
    natural = scale.errors(w, g) if domain.cones else value
    for cone in domain.cones:
        value[cone.index] = natural[cone.index]
    return value, by_slack + by_inner * by_room, by_inner * by_force


def _phi(a: Floats, b: Floats) -> tuple[Floats, Floats, Floats]:
    """φ(a, b) = a + b − √(a² + b²), and its slopes. It is b where a is infinite."""
    bounded = a < np.inf
    a = np.where(bounded, a, 0.0)
    root = np.hypot(a, b)
    # For a + b > 0 the difference cancels, and this equal form does not.
    value = np.where(a + b > 0, 2 * a * b / (a + b + root), a + b - root)
    root[root == 0] = np.inf
    return np.where(bounded, value, b), bounded * (1 - a / root), 1 - bounded * b / root


def fischer_burmeister_model(scale: Scale, w: Floats, g: Floats) -> tuple[Floats, Any, Any]:
    """Φ, and CSR matrices U and V for which it changes by U dw + V dg."""
    value, by_point, by_value = fischer_burmeister(scale, w, g)
    plain, first, second = np.ones(len(w), dtype=bool), [], []
    for cone in scale.domain.cones:
        index, width = cone.index, cone.index.shape[1]
        plain[index] = False
        slope = cone.derivative((w / scale.columns - g / scale.rows)[index])
        where = index.repeat(width, axis=1).ravel(), np.tile(index, width).ravel()
        first.append(Triplets(*where, (np.eye(width) - slope).ravel() / scale.columns[where[1]]))
        second.append(Triplets(*where, slope.ravel() / scale.rows[where[1]]))
    at, shape = np.flatnonzero(plain), (len(w), len(w))
    first.append(diagonal_of(at, (by_point / scale.columns)[at]))
    second.append(diagonal_of(at, (by_value / scale.rows)[at]))
    return value, assembled(shape, *first), assembled(shape, *second)
