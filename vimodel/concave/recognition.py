"""Recognizing the class in an ordinary model, and splitting each cost into its parts.

Moving coordinate i alone to y must change its owner's cost as y × (Cx)ᵢ + gᵢ(y) does, where C is a
constant matrix and gᵢ is a quadratic plus convex terms plus concave terms.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vimodel.compile.formulation import Formulation
from vimodel.compile.instance import Instance
from vimodel.concave.effects import CrossEffects
from vimodel.linalg.jacobian import SparseJacobian
from vimodel.numerics.arrays import Floats, Ints, span
from vimodel.presentation.notation import brief
from vimodel.responses.coordinates import coordinate_tape, laned, separable
from vimodel.tape.analysis import BEYOND_QUADRATIC, curvature, degrees, ranges
from vimodel.tape.derivatives import Jacobian, gradient
from vimodel.tape.deviation import NOBODY
from vimodel.tape.functions import LOG, MUL
from vimodel.tape.graph import Graph, Tape, joined
from vimodel.tape.operations import ONE, Apply, written


class OutsideClass(Exception):
    """The model is not such a market; the message says why."""


@dataclass(frozen=True, eq=False)
class Split:
    """An instance's weighted C, and the coefficients of its convex and its concave terms."""

    structure: Structure
    effects: CrossEffects
    convex: Floats
    concave: Floats


def split(instance: Instance) -> Split:
    """The split, or ``OutsideClass``."""
    formulation, layout = instance.formulation, instance.layout
    if formulation.declaration.parts:
        raise OutsideClass("it takes games and VIs, not bifunctions")
    structure = formulation.cached("concave structure", lambda: _structure(formulation))
    if isinstance(structure, str):
        raise OutsideClass(structure)
    low, high = instance.implied_box
    if np.isinf(high - low).any():
        name = layout.entry(int(np.isinf(high - low).argmax()))
        raise OutsideClass(f"'{name}' needs a finite lower and upper bound")
    tape, middle = structure.tape, (low + high) / 2
    inputs = {"p": instance.p, "x": middle}
    up, down = curvature(tape, tape.slots("trial"), ranges(tape, **inputs, trial=(low, high)))
    coefs, terms = structure.coefs.values(**inputs, trial=middle), structure.terms
    convex = np.where(coefs > 0, up[terms], down[terms]) | (coefs == 0)
    neither = ~convex & ~np.where(coefs > 0, down[terms], up[terms])
    if neither.any():
        k = int(neither.argmax())
        raise OutsideClass(structure.blame(k, "is neither convex nor concave between the bounds"))
    cross = SparseJacobian(structure.cross(**inputs, trial=middle), layout.size)
    effects = CrossEffects(cross, instance.weights_of(layout.owner))
    return Split(structure, effects, coefs * convex, coefs * ~convex)


def _structure(formulation: Formulation) -> Structure | str:
    try:
        _require_box(formulation)
        return Structure(formulation)
    except OutsideClass as reason:
        return str(reason)


def _require_box(formulation: Formulation) -> None:
    layout, declared, owner = formulation.layout, formulation.declared, formulation.layout.chooser
    if formulation.callbacks:
        raise OutsideClass(
            f"the operator of '{formulation.callbacks[0].record.name}' is a function"
        )
    if (owner == NOBODY).any():
        raise OutsideClass(f"no player chooses '{layout.entry(int(owner.argmin()))}'")
    x, rows = declared.slots("x"), declared.outputs["rows"]
    if len(rows):
        own = declared.only("rows")
        jacobian = Jacobian(own, own.outputs["rows"], own.slots("x"), defined=True)
        wide = (np.diff(jacobian.starts)[: len(rows)] != 1) | (jacobian.defined > 0)
        wide |= (degrees(declared, x)[rows] > 1) | formulation.quasi
        wide |= ~(formulation.rows.equality | formulation.rows.inequality)
        if wide.any():
            row = formulation.row_name(int(wide.argmax()))
            raise OutsideClass(f"the constraint {row} is not a bound on one variable")
    tangled = np.flatnonzero(~separable(formulation))
    if len(tangled):
        raise OutsideClass(f"{_cost_name(formulation, tangled[0])} ties several variables together")


def _cost_name(formulation: Formulation, player: int) -> str:
    declaration, layout = formulation.declaration, formulation.layout
    if not layout.players:
        return f"the mixed term, {brief(declaration.mixed_term)},"
    record = next(r for r, first in layout.first_member.items() if player < first + r.count)
    return f"the objective of {formulation.player_name(player)}, {brief(record.objective)},"


class Structure:
    """What does not depend on the parameters' values: the terms of degree above two."""

    def __init__(self, formulation: Formulation) -> None:
        self.formulation, self.n = formulation, formulation.layout.size
        self.tape = tape = coordinate_tape(formulation, span(0, self.n))
        x, trial = tape.slots("x"), tape.slots("trial")
        degree, own = degrees(tape, joined([x, trial])), tape.depends(trial)
        beyond = np.zeros(tape.size, dtype=bool)
        for op in tape.ops:
            if isinstance(op, Apply):
                # A factor that the mover takes as given is a coefficient, and is judged below.
                scaling = (op.function is MUL) & ~own[op.args].all(axis=0)
                beyond[written(op)] = (degree[written(op)] == BEYOND_QUADRATIC) & ~scaling
        candidates = np.flatnonzero(beyond & own)
        self.coefs = Jacobian(tape, tape.outputs["costs"], candidates)
        self.terms, self.coordinate = candidates[self.coefs.columns], self.coefs.rows
        logs = [op for op in tape.ops if isinstance(op, Apply) and op.function is LOG]
        self.logarithmic = np.isin(self.terms, joined(span(op.start, op.size) for op in logs))
        mixing = tape.depends(x)[self.terms]
        if mixing.any():
            raise OutsideClass(
                self.blame(int(mixing.argmax()), "depends on the rivals' choices too")
            )
        self.cross = cross = Jacobian(tape, tape.outputs["slopes"], x, defined=True)
        if cross.varies_with("x", "trial"):
            slots = cross.tape.outputs["entries"]
            moving = cross.tape.depends(joined([cross.tape.slots("x"), cross.tape.slots("trial")]))
            row = min(int(cross.rows[cross.varying][moving[slots].argmax()]), self.n - 1)
            record = next(r for r, where in formulation.layout.where.items() if row < where.stop)
            what = (
                _cost_name(formulation, formulation.layout.chooser[row])
                if record.owner
                else f"the operator of '{record.name}', {brief(record.operator)},"
            )
            raise OutsideClass(f"{what} is not linear in the other variables")

    def blame(self, k: int, fault: str) -> str:
        """Name the k-th term, and say what is wrong with it."""
        slot, coordinate = self.terms[k], int(self.coordinate[k])
        op = next(op for op in self.tape.ops if op.start <= slot < op.start + op.size)
        assert isinstance(op, Apply)
        cost = _cost_name(self.formulation, self.formulation.layout.chooser[coordinate])
        entry = self.formulation.layout.entry(coordinate)
        return f"in {cost} the {op.function.name} term in '{entry}' {fault}"

    @cached_property
    def _derivatives(self) -> Tape:
        """Costs with their first two derivatives, and Σ ``coefs`` × terms with its first."""
        tape, ones = self.tape, np.full(self.n, ONE, dtype=np.int32)
        graph = Graph(tape)
        scaled = graph.apply(MUL, graph.input("coefs", len(self.terms)), self.terms)
        part = graph.linear(self.n, self.coordinate, scaled, 1.0)
        tape = graph.tape(part=part, **tape.outputs)
        graph, trial = Graph(tape), tape.slots("trial")
        extra: dict[str, Ints] = {
            name: gradient(graph, tape, tape.outputs[of], ones, trial)
            for name, of in (("curvatures", "slopes"), ("part_slopes", "part"))
        }
        return graph.tape(**tape.outputs, **extra)

    def laned(self, lanes: int, *names: str) -> Tape:
        """A tape that computes only the named ones of those, for several trials at once."""
        return self.formulation.cached(
            ("concave lanes", lanes, names),
            lambda: laned(self._derivatives.only(*names), span(0, self.n), lanes),
        )
