"""Quadratic programs that are made from a Jacobian, on their solver.

They are written out anew for each set of numbers. Programs with one pattern share one compilation.
"""

from collections.abc import Sequence
from functools import partial
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np

from vimodel.compile.formulation import Formulation
from vimodel.compile.instance import Instance
from vimodel.complementarity.cones import Cone
from vimodel.errors import Diverged
from vimodel.linalg.sparse import Triplets, assembled
from vimodel.numerics.arrays import Floats, Ints, Mask, finite, largest
from vimodel.numerics.tolerances import TIGHT_SOLVE
from vimodel.subproblems.adapter import Adapter
from vimodel.subproblems.cone_constraints import cone_constraints
from vimodel.subproblems.names import (
    Names,
    RowBlock,
    constraint_blocks,
    variable_blocks,
    vector_block,
)
from vimodel.subproblems.program import Data, Program, Units
from vimodel.subproblems.scaled import solved, unit_rows
from vimodel.subproblems.session import Session
from vimodel.subproblems.solvers import adapter_for


class Roles(NamedTuple):
    """What a program's columns and rows are in the model, for showing it."""

    # The column of each coordinate of w, or -1.
    columns: Ints
    # For each of the first rows, the coordinate of w whose condition it states.
    conditions: Ints
    bounds: Ints
    # The other columns, by name.
    added: dict[str, Ints]

    def names(self, formulation: Formulation, first: int) -> Names:
        """``first`` is the position in w of the first multiplier."""
        multipliers = self.columns[first:]
        added = {"multiplier": multipliers[multipliers >= 0], **self.added}
        return Names(
            [
                *variable_blocks(formulation, self.columns),
                *(vector_block(*each) for each in added.items()),
            ],
            [
                *constraint_blocks(formulation, np.maximum(self.conditions - first, -1)),
                RowBlock("first_order", np.flatnonzero(self.conditions < first)),
            ],
            self.bounds,
        )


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
    roles: Roles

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

    def box(self, chosen: Mask, lower: Floats, upper: Floats) -> Ints:
        """Add the finite bounds of the chosen variables, and return their rows."""
        first = self.count
        for sign, bound in ((1.0, lower), (-1.0, upper)):
            at = np.flatnonzero(chosen & np.isfinite(bound))
            self.add(
                -sign * bound[at], False, Triplets(np.arange(len(at)), at, np.full(len(at), sign))
            )
        return np.arange(first, self.count)

    def stacked(self, width: int) -> tuple[Any, Floats, Mask]:
        """A, b, and which rows are equations."""
        matrix = assembled((self.count, width), *self.parts)
        return matrix, np.concatenate(self.offsets), np.concatenate(self.equality)


class QuadraticSolver:
    """Solves such programs in one run. What is compiled stays with the formulation."""

    def __init__(self, instance: Instance, session: Session) -> None:
        self.formulation, self.lifted, self.session = instance.formulation, instance.lifted, session
        self._adapters: dict[tuple[Program, float], Adapter] = {}

    def solve(
        self, name: str, written: Quadratic, accuracy: float = TIGHT_SOLVE
    ) -> tuple[Floats, Floats]:
        """The minimizer and the rows' multipliers. ``name`` is for ``sol.subproblems``."""
        curvature, matrix = Triplets.of(written.curvature), Triplets.of(written.matrix)
        units, cones, session = written.units, written.cones, self.session
        program = self.lifted.cached(
            (name, written.pattern),
            lambda: Program(
                len(units),
                curvature[:2],
                matrix[:2],
                written.equality,
                lambda v: cone_constraints(v, cones),
                partial(written.roles.names, self.formulation, self.lifted.size),
            ),
        )
        entries, offsets, row_units = unit_rows(
            matrix.rows, matrix.values * units[matrix.columns], written.offsets, written.equality
        )
        squares = curvature.values * units[curvature.rows] * units[curvature.columns]
        linear = written.linear * units
        size = _typical(np.concatenate([linear, squares[curvature.rows == curvature.columns]]))
        data = Data(squares / size, linear / size, entries, offsets, Units(units, row_units, size))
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
