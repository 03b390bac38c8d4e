"""Quadratic programs that are made from a Jacobian, on their solver.

They are written out anew for each set of numbers. Programs with one pattern share one compilation.
"""

from collections.abc import Sequence
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np

from vimodel.compile.formulation import Cache
from vimodel.complementarity.cones import Cone
from vimodel.errors import Diverged
from vimodel.linalg.sparse import Triplets, assembled
from vimodel.numerics.arrays import Floats, Mask, finite, largest
from vimodel.numerics.tolerances import TIGHT_SOLVE
from vimodel.subproblems.adapter import Adapter
from vimodel.subproblems.cone_constraints import cone_constraints
from vimodel.subproblems.program import Data, Program
from vimodel.subproblems.scaled import solved, unit_rows
from vimodel.subproblems.session import Session
from vimodel.subproblems.solvers import adapter_for


class Quadratic(NamedTuple):
    """minimize ½ vᵀPv + qᵀv subject to Av + b = 0 or ≥ 0 by row, and cones on v.

    P and A are CSR matrices, and ``units`` are the typical sizes of v.
    """

    curvature: Any
    linear: Floats
    matrix: Any
    offsets: Floats
    equality: Mask
    cones: Sequence[Cone]
    units: Floats

    @property
    def pattern(self) -> bytes:
        """A digest of all but the numbers."""
        digest = blake2b(repr([(type(cone), cone.index.shape) for cone in self.cones]).encode())
        arrays = (part for m in (self.curvature, self.matrix) for part in (m.indptr, m.indices))
        for array in (*arrays, self.equality, *(cone.index for cone in self.cones)):
            digest.update(b"%d:" % array.size + array.tobytes())
        return digest.digest()


class Rows:
    """Blocks of rows Av + b, one below the other."""

    def __init__(self) -> None:
        self.count = 0
        self.parts: list[Triplets] = []
        self.offsets: list[Floats] = []
        self.equality: list[Mask] = []

    def add(self, offsets: Floats, equality: Mask | bool, *parts: Triplets) -> None:
        self.parts += [part.moved(self.count, 0) for part in parts]
        self.offsets.append(offsets)
        self.equality.append(np.broadcast_to(equality, len(offsets)))
        self.count += len(offsets)

    def box(self, chosen: Mask, lower: Floats, upper: Floats) -> None:
        """The finite bounds of the chosen variables."""
        for sign, bound in ((1.0, lower), (-1.0, upper)):
            at = np.flatnonzero(chosen & np.isfinite(bound))
            self.add(
                -sign * bound[at], False, Triplets(np.arange(len(at)), at, np.full(len(at), sign))
            )

    def stacked(self, width: int) -> tuple[Any, Floats, Mask]:
        """A, b, and which rows are equations."""
        matrix = assembled((self.count, width), *self.parts)
        return matrix, np.concatenate(self.offsets), np.concatenate(self.equality)


class QuadraticSolver:
    """Solves such programs in one run. What is compiled stays in ``cached``, for later runs."""

    def __init__(self, cached: Cache, session: Session) -> None:
        self.cached, self.session = cached, session
        self._adapters: dict[tuple[Program, float], Adapter] = {}

    def solve(
        self, name: str, written: Quadratic, accuracy: float = TIGHT_SOLVE
    ) -> tuple[Floats, Floats]:
        """The minimizer and the rows' multipliers. ``name`` is for ``sol.subproblems``."""
        curvature, matrix = Triplets.of(written.curvature), Triplets.of(written.matrix)
        units, cones, session = written.units, written.cones, self.session
        program = self.cached(
            ("quadratic", written.pattern),
            lambda: Program(
                len(units),
                curvature[:2],
                matrix[:2],
                written.equality,
                lambda v: cone_constraints(v, cones),
            ),
        )
        entries, offsets, row_units = unit_rows(
            matrix.rows, matrix.values * units[matrix.columns], written.offsets, written.equality
        )
        squares = curvature.values * units[curvature.rows] * units[curvature.columns]
        linear = written.linear * units
        size = _typical(np.concatenate([linear, squares[curvature.rows == curvature.columns]]))
        data = Data(squares / size, linear / size, entries, offsets)
        if not all(finite(part) and largest(part) < 1e100 for part in data[:4]):
            raise Diverged("the iterates grew without bound or left the model's domain")
        if (key := (program, accuracy)) not in self._adapters:
            self._adapters[key] = adapter_for(program, session, accuracy)
        session.work.subproblems += 1
        v, duals = solved(name, program, self._adapters[key], data, session)
        return v * units, duals * size / row_units


def _typical(values: Floats) -> float:
    sizes = np.abs(values[values != 0])
    return float(np.median(sizes)) if len(sizes) else 1.0
