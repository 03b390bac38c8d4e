"""The self-dual cones, in batches: each row of ``index`` holds the positions of one cone.

A symmetric matrix is stored as its upper triangle by columns, with the entries off the diagonal
times √2, so that the dot product of two such vectors is the trace inner product.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np

from vimodel.numerics.arrays import Floats, Ints

# The most entries of a cone that Newton's steps are taken on.
WIDEST_FACTORED = 500


@cache
def triangle(order: int) -> tuple[Ints, Ints, Floats]:
    """The row, column and weight of each stored entry of a symmetric matrix."""
    columns, rows = np.tril_indices(order)
    return rows, columns, np.where(rows == columns, 1.0, np.sqrt(2.0))


def order_of(entries: int) -> int:
    """The order of the symmetric matrix with this many stored entries."""
    return int((np.sqrt(8 * entries + 1) - 1) / 2 + 0.5)


def packed(matrices: Floats) -> Floats:
    """The stored form of the symmetric part of each matrix."""
    rows, columns, weights = triangle(matrices.shape[-1])
    return (matrices[..., rows, columns] + matrices[..., columns, rows]) * (weights / 2)


def unpacked(vectors: Floats) -> Floats:
    """The symmetric matrices with these stored forms."""
    order = order_of(vectors.shape[-1])
    rows, columns, weights = triangle(order)
    matrices = np.empty((*vectors.shape[:-1], order, order))
    matrices[..., rows, columns] = matrices[..., columns, rows] = vectors / weights
    return matrices


@dataclass(frozen=True, eq=False)
class Cone(ABC):
    """Cones of one kind and size. Methods take and return one row for each cone."""

    index: Ints

    def shifted(self, offset: int) -> Self:
        return type(self)(self.index + offset)

    @abstractmethod
    def identity(self) -> Floats:
        """The identity e of the Jordan algebra, which lies on the cone's central ray."""

    @abstractmethod
    def eigenvalues(self, v: Floats) -> Floats:
        """The eigenvalues in rising order: all nonnegative inside the cone."""

    def least(self, v: Floats) -> Floats:
        return self.eigenvalues(v)[:, 0]

    @abstractmethod
    def project(self, v: Floats) -> Floats:
        """The nearest point of the cone."""

    @abstractmethod
    def derivative(self, v: Floats) -> Floats:
        """An element of the generalized Jacobian of ``project``."""

    @abstractmethod
    def product(self, u: Floats, v: Floats) -> Floats:
        """The Jordan product u ∘ v. Points of the cone are complementary when it is 0."""

    def multiplier(self, u: Floats) -> Floats:
        """The matrix L(u) of v → u ∘ v: for a second-order cone, the arrow matrix."""
        return self.product(u[:, None, :], np.eye(u.shape[1])[None]).swapaxes(1, 2)


def are_narrow(cones: Sequence[Cone], widest: int = WIDEST_FACTORED) -> bool:
    """Whether Newton's steps are affordable, each of which factors a dense matrix for each cone."""
    return all(cone.index.shape[1] <= widest for cone in cones)


class SecondOrder(Cone):
    """‖v[1:]‖ ≤ v[0]."""

    def identity(self) -> Floats:
        e = np.zeros(self.index.shape)
        e[:, 0] = 1.0
        return e

    def eigenvalues(self, v: Floats) -> Floats:
        return v[:, :1] + np.linalg.norm(v[:, 1:], axis=1, keepdims=True) * [-1.0, 1.0]

    def project(self, v: Floats) -> Floats:
        head, radius, direction = self._polar(v)
        high, low = np.maximum(head + radius, 0), np.maximum(head - radius, 0)
        inside = head >= radius
        return np.where(inside, v, np.hstack([high + low, (high - low) * direction]) / 2)

    def derivative(self, v: Floats) -> Floats:
        head, radius, direction = self._polar(v)
        ratio = (head / np.where(radius > 0, radius, 1.0))[:, :, None]
        eye = np.eye(v.shape[1])
        result = np.empty((len(v), *eye.shape))
        result[:, 0, 0] = 0.5
        result[:, 0, 1:] = result[:, 1:, 0] = direction / 2
        outer = direction[:, :, None] * direction[:, None, :]
        result[:, 1:, 1:] = ((1 + ratio) * eye[1:, 1:] - ratio * outer) / 2
        result[(head >= radius)[:, 0]] = eye
        result[(head <= -radius)[:, 0]] = 0.0
        return result

    def product(self, u: Floats, v: Floats) -> Floats:
        result = u[..., :1] * v + v[..., :1] * u
        result[..., 0] = (u * v).sum(axis=-1)
        return result

    @staticmethod
    def _polar(v: Floats) -> tuple[Floats, Floats, Floats]:
        radius = np.linalg.norm(v[:, 1:], axis=1, keepdims=True)
        return v[:, :1], radius, v[:, 1:] / np.where(radius > 0, radius, 1.0)


class Semidefinite(Cone):
    """Symmetric matrices with no negative eigenvalue."""

    def identity(self) -> Floats:
        count, entries = self.index.shape
        return np.tile(packed(np.eye(order_of(entries))), (count, 1))

    def eigenvalues(self, v: Floats) -> Floats:
        return np.linalg.eigvalsh(unpacked(v))

    def project(self, v: Floats) -> Floats:
        values, vectors = np.linalg.eigh(unpacked(v))
        return packed((vectors * np.maximum(values, 0)[:, None, :]) @ vectors.swapaxes(1, 2))

    def derivative(self, v: Floats) -> Floats:
        values, vectors = np.linalg.eigh(unpacked(v))
        # Löwner's formula: Q (Ω ⊙ QᵀHQ) Qᵀ, with Ω the divided differences of max(λ, 0).
        plus, size = np.maximum(values, 0), np.abs(values)
        total = size[:, :, None] + size[:, None, :]
        omega = (plus[:, :, None] + plus[:, None, :]) / np.where(total > 0, total, 1.0)
        basis, q = unpacked(np.eye(v.shape[1]))[None], vectors[:, None]
        rotated = q.swapaxes(2, 3) @ basis @ q
        return packed(q @ (omega[:, None] * rotated) @ q.swapaxes(2, 3))

    def product(self, u: Floats, v: Floats) -> Floats:
        return packed(unpacked(u) @ unpacked(v))
