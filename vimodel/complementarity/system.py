"""What a complementarity system is: a domain, a map G on it, and G's sparse Jacobian."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from vimodel.arrays import Floats, Ints, Mask, span
from vimodel.complementarity.cones import Cone


@dataclass(frozen=True, eq=False)
class Domain:
    """A box, some of whose unbounded coordinates lie in cones.

    The first ``primal`` coordinates are variables, and the rest are multipliers.
    """

    lower: Floats
    upper: Floats
    primal: int
    cones: Sequence[Cone] = ()

    def __len__(self) -> int:
        return len(self.lower)

    def clip(self, w: Floats) -> Floats:
        """The nearest point of the box."""
        return np.minimum(np.maximum(w, self.lower), self.upper)

    def project(self, w: Floats) -> Floats:
        """The nearest point of the domain."""
        w = self.clip(w)
        for cone in self.cones:
            w[cone.index] = cone.project(w[cone.index])
        return w


@dataclass(frozen=True, eq=False)
class Rows:
    """Which constraint rows h must be zero, and which lie in cones. The rest need h ≥ 0."""

    equality: Mask
    cones: Sequence[Cone] = field(default=())

    def __len__(self) -> int:
        return len(self.equality)

    @property
    def inequality(self) -> Mask:
        mask = ~self.equality
        for cone in self.cones:
            mask[cone.index] = False
        return mask

    def __add__(self, other: Rows) -> Rows:
        cones = [*self.cones, *(cone.shifted(len(self)) for cone in other.cones)]
        return Rows(np.concatenate([self.equality, other.equality]), cones)

    def shortfall(self, h: Floats) -> Floats:
        """The least change that would make each row hold."""
        change = np.where(self.equality, -h, np.maximum(-h, 0.0))
        for cone in self.cones:
            values = h[cone.index]
            change[cone.index] = (
                cone.project(values) - values if np.isfinite(values).all() else np.nan
            )
        return change

    def domain(self, lower: Floats, upper: Floats) -> Domain:
        """The domain of variables with these bounds, followed by the rows' multipliers."""
        return Domain(
            np.concatenate([lower, np.where(self.inequality, 0.0, -np.inf)]),
            np.concatenate([upper, np.full(len(self), np.inf)]),
            len(lower),
            [cone.shifted(len(lower)) for cone in self.cones],
        )


class System(Protocol):
    """Find w in the domain with ⟨G(w), v − w⟩ ≥ 0 for every v in it."""

    domain: Domain

    @property
    def affine(self) -> bool:
        """Whether G is known to be affine."""

    def value(self, w: Floats) -> Floats:
        """G(w); NaN or infinite where G is undefined."""

    def jacobian(self, w: Floats) -> Any:
        """G's Jacobian as a square CSR matrix.

        Rows and columns beyond the domain's size are hubs: aggregates that many rows read. A
        hub's row defines it, with −1 in its own column. The matrix must not be modified.
        Matrices of one pattern may share a dict, ``memo``, for what is learnt of that pattern.
        """


@dataclass
class Affine:
    """The system G(w) = constant + matrix (w − origin)."""

    domain: Domain
    matrix: Any
    constant: Floats
    origin: Floats
    affine = True

    def value(self, w: Floats) -> Floats:
        return self.constant + through_hubs(self.matrix, w - self.origin)[: len(w)]

    def jacobian(self, w: Floats) -> Any:
        return self.matrix


def entry_rows(matrix: Any) -> Ints:
    """The row of each stored entry of a CSR matrix."""
    return span(0, matrix.shape[0]).repeat(matrix.indptr[1:] - matrix.indptr[:-1])


def with_entries(matrix: Any, data: Floats) -> Any:
    """A CSR matrix of the same pattern, made without SciPy's costly validation."""
    other = object.__new__(type(matrix))
    other.__dict__.update(matrix.__dict__, data=data)
    return other


def through_hubs(matrix: Any, v: Floats) -> Floats:
    """The Jacobian times v, followed by the hubs' own changes."""
    n = len(v)
    if matrix.shape[0] == n:
        return matrix @ v
    full = np.concatenate([v, np.zeros(matrix.shape[0] - n)])
    first = matrix.indptr[n]
    columns, data = matrix.indices[first:], matrix.data[first:]
    last = matrix.indptr[n + 1 :] - first - 1
    starts = matrix.indptr[n:-1] - first
    nested = np.count_nonzero(columns >= n) > len(last)
    # Hubs read only earlier hubs, so each sweep settles one more level exactly.
    while True:
        terms = data * full[columns]
        terms[last] = 0.0
        hubs = np.add.reduceat(terms, starts)
        settled = not nested or np.array_equal(hubs, full[n:], equal_nan=True)
        full[n:] = hubs
        if settled:
            break
    result = matrix @ full
    result[n:] = hubs
    return result
