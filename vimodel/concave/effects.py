"""The matrix C of a market: how each coordinate's marginal cost moves with the others' choices."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from vimodel.linalg.jacobian import SparseJacobian
from vimodel.numerics.arrays import Floats, scatter

# C is multiplied out if that takes at most this many times the entries of its factors.
DENSE_RATIO = 50
# Coordinates that move in turn are taken in blocks of this many.
BLOCK = 128


class CrossEffects:
    """C as ``left @ right``, where ``right`` takes x to x and its aggregates, such as total output.

    Every firm of a Cournot market affects every other, so C has n² entries. Its factors have 4n.
    """

    def __init__(self, jacobian: SparseJacobian, weights: Floats) -> None:
        self.n = n = jacobian.n
        if n * n <= DENSE_RATIO * len(jacobian.data):
            left, right = jacobian.dense(), sp.eye_array(n)
        else:
            left, right = jacobian.factors()
        self.left, self.right = sp.diags_array(weights) @ left, sp.csc_array(right)

    def __matmul__(self, v: Floats) -> Floats:
        return self.left @ (self.right @ v)

    @cached_property
    def dense(self) -> Floats:
        return _array(self.left @ self.right)

    @cached_property
    def symmetric(self) -> bool:
        """Whether C and its transpose agree on a vector with no pattern."""
        v = 1 + scatter(self.n)
        difference = self @ v - self.right.T @ (self.left.T @ v)
        return bool((np.abs(difference) <= 1e-12 * self.reach(v)).all())

    def reach(self, v: Floats) -> Floats:
        """A bound on |C| v, for v ≥ 0. It is exact unless a rival's effects cancel."""
        left, right, excess = self._magnitudes
        return np.maximum(left @ (right @ v) - excess * v, 0.0)

    def influence(self, v: Floats) -> Floats:
        """The same bound on |Cᵀ| v."""
        left, right, excess = self._magnitudes
        return np.maximum(right.T @ (left.T @ v) - excess * v, 0.0)

    @cached_property
    def _magnitudes(self) -> tuple[Any, Any, Floats]:
        """The factors' absolute values, and by how much their product overstates C's diagonal.

        A firm's rivals' output is the total less its own, so on the diagonal two terms cancel.
        """
        terms = self.right.T.multiply(self.left)
        return abs(self.left), abs(self.right), abs(terms).sum(axis=1) - abs(terms.sum(axis=1))

    def in_turn(self, v: Floats, answer: Callable[[int, float], float]) -> None:
        """Replace each vᵢ in turn by ``answer(i, (Cv)ᵢ)``, which sees the earlier replacements."""
        read = self.right @ v
        for first, left, right, within in self._blocks:
            own, products, change = v[first : first + BLOCK], left @ read, np.zeros(len(within))
            for k, row in enumerate(within):
                new = answer(first + k, products[k] + row.dot(change))
                change[k], own[k] = new - own[k], new
            read += right @ change

    @cached_property
    def _blocks(self) -> list[tuple[int, Any, Any, Floats]]:
        """Each block's first coordinate, its parts of the factors, and its square of C."""
        blocks = []
        for first in range(0, self.n, BLOCK):
            left, right = self.left[first : first + BLOCK], self.right[:, first : first + BLOCK]
            blocks.append((first, left, right, _array(left @ right)))
        return blocks


def _array(matrix: Any) -> Floats:
    return np.ascontiguousarray(matrix.toarray() if sp.issparse(matrix) else matrix)
