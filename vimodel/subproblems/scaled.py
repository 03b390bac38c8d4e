"""A subproblem's program on its solver, in units that make variables and rows of order one."""

from functools import cached_property, partial

import numpy as np

from vimodel.compile.instance import Instance
from vimodel.complementarity.cones import are_narrow
from vimodel.errors import Diverged, Stalled, SubproblemInfeasible, SubproblemUnbounded
from vimodel.numerics.arrays import Floats, Ints, Mask, finite, largest
from vimodel.numerics.tolerances import TIGHT_SOLVE
from vimodel.subproblems.adapter import INFEASIBLE, SOLVED, UNBOUNDED, Adapter
from vimodel.subproblems.conic import ConicRows
from vimodel.subproblems.objective import Objective
from vimodel.subproblems.program import Data, Program, Units
from vimodel.subproblems.session import Session
from vimodel.subproblems.solvers import adapter_for

# An answer is polished if the solver's error is at least this share of the method's step.
NOISE_SHARE = 1e-2
# Steps longer than this, in units of the variables, are far above any solver's error.
LONG_STEP = 1e-3
# A huge bound written in place of infinity misleads solvers. Its row is scaled to this offset.
LOOSEST_ROW = 1e3


def unit_rows(
    row: Ints, entries: Floats, offsets: Floats, equality: Mask
) -> tuple[Floats, Floats, Floats]:
    """The entries and offsets with each row divided by its largest entry, and those divisors."""
    sizes = np.zeros(len(offsets))
    np.maximum.at(sizes, row, np.abs(entries))
    # A row 0 + b keeps only the sign of b, and a b within rounding of zero becomes zero.
    empty = sizes == 0
    units = np.where(empty, 1.0, np.maximum(sizes, np.where(equality, 0.0, offsets / LOOSEST_ROW)))
    signs = np.where(np.abs(offsets) < TIGHT_SOLVE, 0.0, np.sign(offsets))
    return entries / units[row], np.where(empty, signs, offsets / units), units


def solved(
    name: str, program: Program, adapter: Adapter, data: Data, session: Session
) -> tuple[Floats, Floats]:
    """The minimizer and the rows' multipliers. Any other outcome ends the run."""
    work = session.work
    work.solves, work.solver, work.programs[name] = work.solves + 1, session.solver, (program, data)
    outcome = adapter.solve(data)
    if outcome.status == SOLVED:
        return outcome.v, outcome.multipliers
    session.remaining()
    if outcome.status == INFEASIBLE:
        raise SubproblemInfeasible(session.solver)
    if outcome.status == UNBOUNDED:
        raise SubproblemUnbounded(session.solver)
    raise Stalled(f"{session.solver} failed on a subproblem ({outcome.detail})")


class ScaledProgram:
    """The solver's variables are v = (z, the conic form's own) / ``units``.

    ``x`` is a sample of the outer point, and ``sizes`` the typical size of the variables, or of
    each. ``sources`` holds the declared row behind each row, if they are not the same rows.
    """

    def __init__(
        self,
        name: str,
        instance: Instance,
        objective: Objective,
        session: Session,
        x: Floats,
        sizes: float | Floats,
        sources: Ints | None = None,
    ) -> None:
        self.name, self.instance, self.session, self.sizes = name, instance, session, sizes
        self.lifted = lifted = objective.lifted
        self.sources = sources
        self.n, self.size = instance.layout.size, lifted.size
        self.rows = rows = lifted.cached("conic rows", lambda: ConicRows(lifted, instance))
        self.domain, primal = instance.domain(lifted), lifted.slices.primal
        self.box = self.domain.lower[primal], self.domain.upper[primal]
        self.settings = rows.settings(instance, x)
        self.program = lifted.cached(
            ("program", objective.parts, *(own.tobytes() for own in self.settings)),
            lambda: Program(
                rows.size,
                objective.pattern[:2],
                rows.pattern,
                rows.equality,
                rows.cones(self.settings),
                partial(rows.names, instance.formulation, sources),
            ),
        )
        self._inequality = ~rows.equality
        self.polishable = are_narrow(lifted.rows.cones)
        self.units = self._entries = self._offsets = self.row_units = np.zeros(0)
        if not rows.moves:
            self.load_rows(x)

    @cached_property
    def adapter(self) -> Adapter:
        return adapter_for(self.program, self.session)

    def load_rows(self, x: Floats) -> None:
        """Evaluate the linear rows at x, in units that make variables and rows of order one."""
        rows, p = self.rows, self.instance.p
        entries, offsets = rows.numbers(p, x, *self.box)
        if not finite(entries) or np.isnan(offsets).any():
            raise Stalled("a constraint is undefined at the current point")
        if not len(self.units):
            own = np.empty(self.size)
            own[: self.n] = self.sizes
            if self.size > self.n:
                at = x[: self.n]
                atoms = np.abs(
                    [self.lifted.completed(p, x, at + s * own[: self.n]) for s in (-1, 0, 1)]
                )
                atoms = np.nan_to_num(atoms[:, self.n :], posinf=0.0).max(axis=0)
                own[self.n :] = np.where(atoms > 0, atoms, atoms.max() or np.median(self.sizes))
            self.units = rows.units(
                entries, np.where(offsets < np.inf, offsets, 0), own, self.settings
            )
        row, column = rows.pattern
        entries, self._offsets, self.row_units = unit_rows(
            row, entries * self.units[column], offsets, rows.equality
        )
        if not np.array_equal(entries, self._entries):
            self._entries = entries
        self.dual_units = 1 / self.row_units[: len(self.lifted.rows)]

    def solve(self, curvature: Floats, linear: Floats, size: float) -> tuple[Floats, Floats]:
        """The minimizer v and the rows' multipliers, in scaled units.

        ``size`` is what the objective was divided by.
        """
        # One NaN would ruin a live solver for good.
        if not abs(linear.dot(linear)) < 1e200:
            raise Diverged("the iterates grew without bound or left the model's domain")
        units = Units(self.units, self.row_units, size)
        data = Data(curvature, linear, self._entries, self._offsets, units)
        return solved(self.name, self.program, self.adapter, data, self.session)

    def is_noisy(self, v: Floats, duals: Floats, moved: float) -> bool:
        """Whether the solver's error is a fair share of a step of length ``moved``."""
        return moved < LONG_STEP and self._noise(v, duals) > NOISE_SHARE * moved

    def _noise(self, v: Floats, duals: Floats) -> float:
        """An estimate of the solver's error in v.

        An interior-point solver leaves both a slack and its multiplier near the square root of its
        tolerance where the true ones are both zero, and as much along a curved boundary.
        """
        if not self.rows.polyhedral:
            return TIGHT_SOLVE**0.5 if self.polishable else 0.0
        row, column = self.rows.pattern
        slack = np.bincount(row, self._entries * v[column], len(duals)) + self._offsets
        np.minimum(slack, duals, out=slack, where=self._inequality)
        return max(largest(slack), TIGHT_SOLVE / 10)
