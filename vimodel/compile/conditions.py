"""The first-order conditions of an equilibrium, in w = (variables, hidden variables, multipliers).

G stacks the gradient of the Lagrangian by the trial point, taken at the current point, on top of
the constraint rows.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from vimodel.arrays import Floats, Ints, finite, span
from vimodel.compile.formulation import Formulation
from vimodel.compile.lifting import Lifted
from vimodel.complementarity.system import Domain, with_entries
from vimodel.tape.derivatives import Jacobian, gradient
from vimodel.tape.graph import Graph, Tape, joined
from vimodel.tape.operations import ONE, Call
from vimodel.tape.simplify import simplify

# How far inside its bounds a point is moved to find the limit of a term like 0 × ∞.
NUDGE = 1e-100


def lagrangian(tape: Tape, objective: Ints, **aliases: tuple[str, Ints]) -> Tape:
    """A tape in w, and whatever is not aliased, whose output ``conditions`` is G."""
    graph, z, rows = Graph(tape), tape.slots("z"), tape.outputs["rows"]
    w = graph.input("w", len(z) + len(rows))
    seeds = joined([np.full(len(objective), ONE, np.int32), graph.combine((-1.0, w[len(z) :]))])
    slopes = gradient(graph, tape, joined([objective, rows]), seeds, z)
    raw = graph.tape(conditions=joined([slopes, rows]))
    del graph
    return simplify(raw, z=("w", span(0, len(z))), **aliases)


def nudged(point: Floats, lower: Floats, upper: Floats) -> Floats:
    """The point, with its entries on a bound moved inside by as little as rounding allows."""
    step = np.minimum(np.maximum(np.abs(point) * 2.3e-16, NUDGE), upper - lower)
    return point + np.where(point == lower, step, np.where(point == upper, -step, 0.0))


class TapeSystem:
    """A complementarity system read off a tape made by ``lagrangian``."""

    def __init__(self, compiled: CompiledConditions, domain: Domain, **inputs: Floats) -> None:
        self.compiled, self.domain, self.inputs = compiled, domain, inputs
        self._limits = domain.lower, domain.upper
        self._constant_jacobian = None
        # Points are never modified in place, so one that is the same object has the same value.
        self._recent: list[tuple[Floats, Floats]] = []

    def value(self, w: Floats) -> Floats:
        for point, g in self._recent:
            if point is w:
                return g
        g = self._evaluate(w)
        self._recent = [(w, g), *self._recent[:3]]
        return g

    def _evaluate(self, w: Floats) -> Floats:
        g = self.compiled.tape("conditions", w=w, **self.inputs)
        if finite(g):
            return g
        inside = self._inside(w)
        return g if inside is None else self.compiled.tape("conditions", w=inside, **self.inputs)

    def jacobian(self, w: Floats) -> Any:
        if self._constant_jacobian is not None:
            return self._constant_jacobian
        compiled = self.compiled
        data = compiled.jacobian.values(w=w, **self.inputs)
        if not finite(data) and (inside := self._inside(w)) is not None:
            # An infinite slope, as a square root's at zero, says nothing about any finite step.
            limits = compiled.jacobian.values(w=inside, **self.inputs)
            limits[np.isinf(data) | ~(np.abs(limits) < NUDGE**-0.1)] = 0.0
            data = np.where(np.isfinite(data), data, limits)
        matrix = with_entries(compiled.pattern, data)
        if compiled.affine:
            self._constant_jacobian = matrix
        return matrix

    @property
    def affine(self) -> bool:
        return self.compiled.affine and not self.compiled.calls

    @property
    def linear(self) -> bool:
        """Whether this is a linear complementarity problem on a box."""
        return self.affine and not self.domain.cones

    def release(self) -> None:
        """Free the memory that evaluation holds on to."""
        self._recent = []
        self.compiled.tape.release()
        self.compiled.jacobian.tape.release()

    def within(self, low: Floats, high: Floats) -> Self:
        """The same system, with its leading variables confined to a smaller box."""
        other, domain = copy.copy(self), self.domain
        other.domain = replace(
            domain,
            lower=np.concatenate([low, domain.lower[len(low) :]]),
            upper=np.concatenate([high, domain.upper[len(low) :]]),
        )
        return other

    def off_poles(self, w: Floats) -> Floats:
        """w, nudged inside its bounds if G is undefined on them."""
        if finite(self.compiled.tape("conditions", w=w, **self.inputs)):
            return w
        return nudged(w, *self._limits)

    def _inside(self, w: Floats) -> Floats | None:
        inside = nudged(w, *self._limits)
        return None if np.array_equal(inside, w, equal_nan=True) else inside


class CompiledConditions:
    """The tape of G, and its Jacobian once that is asked for."""

    def __init__(self, tape: Tape) -> None:
        self.tape = tape

    @cached_property
    def jacobian(self) -> Jacobian:
        return Jacobian(self.tape, self.tape.outputs["conditions"], self.tape.slots("w"), hubs=True)

    @cached_property
    def pattern(self) -> Any:
        pattern = self.jacobian.matrix(self.jacobian.coefs)
        pattern.memo = {}
        return pattern

    @cached_property
    def affine(self) -> bool:
        return not self.jacobian.varies_with("w")

    @cached_property
    def calls(self) -> list[tuple[Call, Any, Any, Ints]]:
        """For each function operator: how G reads it, how it reads w, and its moving arguments."""
        tape, w, found = self.tape, self.tape.slots("w"), []
        for op in tape.ops:
            if isinstance(op, Call):
                moving = np.flatnonzero(tape.depends(w)[op.args])
                outer = Jacobian(tape, tape.outputs["conditions"], span(op.start, op.size))
                inner = Jacobian(tape, op.args[moving], w)
                found.append((op, outer.matrix(outer.coefs), inner.matrix(inner.coefs), moving))
        return found

    @cached_property
    def arguments(self) -> Tape:
        return Graph(self.tape).tape(**{str(op.start): op.args for op, *_ in self.calls})


class Conditions(TapeSystem):
    """The conditions of one instance of a model."""

    def __init__(self, formulation: Formulation, lifted: Lifted, p: Floats, domain: Domain) -> None:
        def build() -> CompiledConditions:
            x = ("w", span(0, formulation.layout.size))
            return CompiledConditions(lagrangian(lifted.tape, lifted.tape.outputs["parts"], x=x))

        super().__init__(lifted.cached("conditions", build), domain, p=p)
        # False once a function operator has proved too large and too dense to difference.
        self.exact = True

    def jacobian(self, w: Floats) -> Any:
        matrix = super().jacobian(w)
        for op, outer, inner, moving in self.compiled.calls:
            args = self.compiled.arguments(str(op.start), w=w, **self.inputs)
            lower, upper = inner @ self.domain.lower, inner @ self.domain.upper
            callback: Any = op.function
            block, reliable = callback.jacobian(args, moving, lower, upper)
            self.exact &= reliable
            extra = sp.csr_array(outer @ block @ inner)
            extra.resize(matrix.shape)
            matrix = matrix + extra
            matrix.sort_indices()
        return matrix
