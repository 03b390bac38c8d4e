"""Convex constraint rows as linear rows plus fixed cones.

Each nonlinear function f(u) in the rows becomes a variable t with the fixed constraint t ≥ f(u), or
t ≤ f(u), on slack variables u that linear rows equate to its arguments. So parameters and rivals'
choices appear in linear rows alone, and the problem is DPP however the user combined them.

The variables are v = (z, the t's, defined variables, slacks). The rows are the given ones, the
arguments' equations, the defined variables' definitions and the bounds.
"""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import cvxpy as cp
import numpy as np

from vimodel.compile.formulation import Formulation
from vimodel.compile.instance import Instance
from vimodel.compile.lifting import Lifted
from vimodel.complementarity.cones import SecondOrder
from vimodel.declaration.records import Constraint, Variable
from vimodel.errors import MethodError
from vimodel.numerics.arrays import Floats, Ints, Mask, span
from vimodel.subproblems.cone_constraints import cone_constraints
from vimodel.subproblems.names import (
    Names,
    RowBlock,
    constraint_blocks,
    variable_blocks,
    vector_block,
)
from vimodel.tape import functions as fn
from vimodel.tape.analysis import curvature, ranges
from vimodel.tape.derivatives import Jacobian
from vimodel.tape.graph import Graph, joined
from vimodel.tape.operations import Apply, written


def _power(t: Any, u: Any, p: float) -> Constraint:
    # Second-order cones are exact for small fractions, and solvers handle them better.
    small = abs(float(Fraction(p).limit_denominator(16)) - p) < 1e-15 and abs(p) <= 64
    value = cp.power(cp.abs(u) if p > 0 and p % 2 == 0 else u, p, approx=small)
    return t <= value if 0 < p <= 1 else t >= value


@dataclass(frozen=True)
class _Form:
    """How to write a function in CVXPY. A last argument that is a ``setting`` is a number."""

    constraint: Callable[..., Constraint]
    # f(κu) = κ ** degree × f(u), which lets the cone work in units near 1. None if there is none.
    degree: Callable[..., float] | None = None
    setting: bool = False
    # Whether CVXPY's atom means the same as ours only for u ≥ 0.
    needs_sign: Callable[..., bool] = lambda *setting: False


_FORMS = {
    fn.SQUARE: _Form(lambda t, u: t >= cp.square(u), lambda: 2),
    fn.POWER: _Form(_power, lambda p: p, True, lambda p: p > 0 and p % 2 == 1),
    fn.RECIPROCAL: _Form(lambda t, u: t >= cp.inv_pos(u), lambda: -1, needs_sign=lambda: True),
    fn.EXP: _Form(lambda t, u: t >= cp.exp(u)),
    fn.XEXP: _Form(lambda t, u: t >= cp.xexp(cp.pos(u)), needs_sign=lambda: True),
    fn.LOG: _Form(lambda t, u: t <= cp.log(u)),
    fn.LOG_ADD_EXP: _Form(lambda t, a, b: t >= cp.log_sum_exp(cp.vstack([a, b]), axis=0)),
    fn.REL_ENTR: _Form(lambda t, a, b: t >= cp.rel_entr(a, b), lambda: 1),
    fn.HUBER: _Form(lambda t, u, threshold: t >= cp.huber(u, threshold), setting=True),
    fn.SQUARE_OVER: _Form(
        lambda t, a, b: cp.SOC(t + b, cp.vstack([t - b, 2 * a]), axis=0), lambda: 1
    ),
    fn.GEO: _Form(
        lambda t, a, b, share: (
            cp.SOC(a + b, cp.vstack([a - b, 2 * t]), axis=0)
            if share == 0.5
            else cp.PowCone3D(a, b, t, share)
        ),
        lambda share: 1,
        setting=True,
    ),
}


@dataclass(frozen=True)
class _Atoms:
    """Calls of one function: the positions of their t's in v, and the rows of their arguments."""

    form: _Form
    slots: Ints
    t: Ints
    rows: Ints
    args: Ints
    settings: Ints | None


class NotConic(MethodError):
    """A constraint row has no conic form that the composition rules can find."""

    def __init__(self, what: str) -> None:
        self.reason = (
            f"{what} is not convex by the rules of disciplined convex programming, so a conic "
            "solver cannot take it"
        )
        super().__init__(f"{self.reason[0].upper()}{self.reason[1:]}. Use method='newton'.")


def conic_objection(instance: Instance) -> str | None:
    """Why a conic solver cannot take the model's constraints, or None."""
    lifted = instance.lifted
    try:
        rows = lifted.cached("conic rows", lambda: ConicRows(lifted, instance))
        rows.settings(instance, instance.default_point)
    except NotConic as error:
        return error.reason
    return None


class ConicRows:
    """The pattern of the rows Av + b, and the cones on v. No parameter's value changes them."""

    def __init__(self, lifted: Lifted, instance: Instance) -> None:
        self.lifted = lifted
        self.tape = tape = lifted.tape.only("rows")
        z, rows = tape.slots("z"), tape.outputs["rows"]
        varies, is_atom = tape.depends(z), np.zeros(tape.size, dtype=bool)
        calls: list[tuple[Apply, Ints]] = []
        for op in tape.ops:
            if isinstance(op, Apply):
                moving = varies[op.args]
                is_atom[written(op)] = moving.all(0) if op.function is fn.MUL else moving.any(0)
                if is_atom[written(op)].any():
                    calls.append((op, np.flatnonzero(is_atom[written(op)])))
        self.without_form = joined(op.start + at for op, at in calls if op.function not in _FORMS)
        self.atoms: list[_Atoms] = []
        columns, count = len(z), len(rows)
        for op, at in calls:
            form = _FORMS.get(op.function, _FORMS[fn.SQUARE])
            args = op.args[: len(op.args) - form.setting, at]
            rows_of = span(count, args.size).reshape(args.shape)
            settings = op.args[-1, at] if form.setting else None
            self.atoms.append(
                _Atoms(form, op.start + at, span(columns, len(at)), rows_of, args, settings)
            )
            columns, count = columns + len(at), count + args.size
        outputs = joined([rows, *(atoms.args for atoms in self.atoms)])
        wrt = joined([z, np.flatnonzero(is_atom)])
        self.jacobian = jacobian = Jacobian(tape, outputs, wrt, defined=True)
        graph = Graph()
        inputs = {name: graph.input(name, len(tape.slots(name))) for name in ("p", "x")}
        self.offsets = graph.tape(rows=graph.replay(tape, is_atom, z=0 * z, **inputs)[outputs])
        self.moves = bool(tape.depends(tape.slots("x"))[rows].any())

        cones = lifted.rows.cones
        self.slack_rows = joined([*(c.index for c in cones), span(len(rows), count - len(rows))])
        self.first_slack = jacobian.shape[1]
        self.size = self.first_slack + len(self.slack_rows)
        self.slack_of = np.zeros(count, dtype=np.int32)
        self.slack_of[self.slack_rows] = span(self.first_slack, len(self.slack_rows))
        self.below, self.above = self._bounded(instance)
        bounds = joined([self.below, self.above])
        self.first_bound = jacobian.shape[0]
        self.pattern = (
            joined([jacobian.rows, self.slack_rows, span(self.first_bound, len(bounds))]),
            joined([jacobian.columns, self.slack_of[self.slack_rows], bounds]),
        )
        self.equality: Mask = np.zeros(self.first_bound + len(bounds), dtype=bool)
        self.equality[: self.first_bound] = True
        self.equality[: len(rows)] = ~lifted.rows.inequality
        self.polyhedral = not len(self.slack_rows)

    def _bounded(self, instance: Instance) -> tuple[Ints, Ints]:
        """The entries of z with a lower and an upper bound, now or for other parameter values."""
        domain, size = instance.domain(self.lifted), self.lifted.size
        has = {"lower": domain.lower[:size] > -np.inf, "upper": domain.upper[:size] < np.inf}
        for record, side in instance.formulation.symbolic_bounds:
            has[side][instance.layout.where[record]] = True
        return np.flatnonzero(has["lower"]), np.flatnonzero(has["upper"])

    def settings(self, instance: Instance, x: Floats) -> tuple[Floats, ...]:
        """Check that the conic form is exact, and return the exponents that it is built with."""
        if self.polyhedral:
            return ()
        tape, lifted = self.tape, self.lifted
        z, rows = tape.slots("z"), tape.outputs["rows"]
        low, high = instance.implied_box
        box = np.concatenate([low, lifted.floor]), np.append(high, [np.inf] * len(lifted.floor))
        outer = np.concatenate([low, x[len(low) :]]), np.concatenate([high, x[len(low) :]])
        bounds = ranges(tape, p=instance.p, x=outer, z=box)
        convex, concave = curvature(tape, z, bounds)
        exact = concave[rows] & (convex[rows] | lifted.rows.inequality)
        for cone in lifted.rows.cones:
            if isinstance(cone, SecondOrder):
                at = rows[cone.index]
                # ‖u‖ ≤ t is also convex for a convex u ≥ 0 and a concave t.
                exact[cone.index[:, 1:]] |= (convex[at] & (bounds[0][at] >= 0))[:, 1:]
                exact[cone.index[:, 0]] = concave[at[:, 0]]
        settings, inexact = [], [self.without_form]
        for atoms in self.atoms:
            own = np.zeros(len(atoms.t)) if atoms.settings is None else bounds[0][atoms.settings]
            settings.append(own)
            for value in np.unique(own):
                if atoms.form.needs_sign(*[value][: atoms.form.setting]):
                    inexact.append(atoms.slots[(own == value) & (bounds[0][atoms.args[0]] < 0)])
        exact &= ~tape.depends(joined(inexact))[rows]
        if not exact.all():
            row, formulation = int(exact.argmin()), instance.formulation
            declared = row < len(formulation.rows) and lifted is instance.lifted
            raise NotConic(f"the constraint {formulation.row_name(row)}" if declared else "a term")
        return tuple(settings)

    def cones(self, settings: tuple[Floats, ...]) -> Callable[[Variable], list[Constraint]]:
        """A function that builds the cone constraints on the CVXPY variable v."""

        def build(v: Variable) -> list[Constraint]:
            on_slacks = [type(cone)(self.slack_of[cone.index]) for cone in self.lifted.rows.cones]
            made = cone_constraints(v, on_slacks)
            for atoms, own in zip(self.atoms, settings, strict=False):
                for value in np.unique(own).tolist():
                    args = [v[self.slack_of[at[own == value]]] for at in atoms.rows]
                    extra = [value][: atoms.form.setting]
                    made.append(atoms.form.constraint(v[atoms.t[own == value]], *args, *extra))
            return made

        return build

    def names(self, formulation: Formulation, sources: Ints | None = None) -> Names:
        """``sources`` holds the declared row behind each row, if they are not the same rows."""
        lifted, defined = self.lifted, self.jacobian.defined
        given, in_cones = len(lifted.rows), sum(cone.index.size for cone in lifted.rows.cones)
        declared = len(formulation.rows if sources is None else sources)
        n, first_defined = formulation.layout.size, self.first_slack - defined
        columns = [
            *variable_blocks(formulation),
            vector_block("epigraph", np.arange(n, lifted.size)),
            vector_block("function_value", np.arange(lifted.size, first_defined)),
            vector_block("subtotal", span(first_defined, defined)),
            vector_block("in_cone", span(self.first_slack, in_cones)),
            vector_block("argument", np.arange(self.first_slack + in_cones, self.size)),
        ]
        rows = [
            *constraint_blocks(formulation, sources),
            RowBlock("epigraph_rows", np.arange(declared, given)),
            RowBlock("argument_rows", np.arange(given, self.first_bound - defined)),
            RowBlock("subtotal_rows", span(self.first_bound - defined, defined)),
        ]
        return Names(columns, rows, np.arange(self.first_bound, len(self.equality)))

    def numbers(self, p: Floats, x: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """A's entries and b. An infinite bound becomes the row 0 + ∞ ≥ 0."""
        limits = np.concatenate([-lower[self.below], upper[self.above]])
        signs = np.repeat([1.0, -1.0], [len(self.below), len(self.above)]) * (limits < np.inf)
        entries = self.jacobian.values(p=p, x=x, z=np.zeros(self.lifted.size))
        offsets = self.offsets("rows", p=p, x=x)
        return (
            np.concatenate([entries, -np.ones(len(self.slack_rows)), signs]),
            np.concatenate([offsets, np.zeros(self.jacobian.defined), limits]),
        )

    def units(
        self, entries: Floats, offsets: Floats, z: Floats, settings: tuple[Floats, ...]
    ) -> Floats:
        """A diagonal scaling of v that extends that of z, and leaves the cones invariant."""
        units = np.concatenate([z, np.zeros(self.size - len(z))])
        if self.size == len(z):
            return units
        rows, columns = self.pattern
        defined, count = self.jacobian.defined, len(self.jacobian.columns)

        def sizes() -> Floats:
            terms = np.abs(entries[:count]) * units[columns[:count]]
            found = np.sqrt(np.bincount(rows[:count], terms**2, len(offsets)))
            found = np.maximum(found, np.abs(offsets))
            return np.where(found > 0, found, 1.0)

        definitions = slice(self.first_bound - defined, self.first_bound)
        units[self.first_slack - defined : self.first_slack] = sizes()[definitions]
        for atoms, own in zip(self.atoms, settings, strict=False):
            form, size, degree = atoms.form, np.ones(len(own)), 1.0
            if form.degree is not None:
                size, degree = sizes()[atoms.rows].max(axis=0), form.degree(*[own][: form.setting])
            units[self.slack_of[atoms.rows]], units[atoms.t] = size, size**degree
        for cone in self.lifted.rows.cones:
            units[self.slack_of[cone.index]] = sizes()[cone.index].max(axis=1, keepdims=True)
        return units
