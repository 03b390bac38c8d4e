"""The Karush–Kuhn–Tucker system G(w, p) of an equilibrium, and its derivatives by w and by p.

w = (variables, epigraph variables, multipliers). G stacks the gradient of the Lagrangian by the
trial point y, taken at y = x, on top of the constraint rows.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from vimodel.compile.calls import Calls
from vimodel.compile.formulation import Formulation
from vimodel.compile.lifting import Lifted
from vimodel.complementarity.cones import triangle
from vimodel.complementarity.system import Domain
from vimodel.linalg.jacobian import SparseJacobian
from vimodel.numerics.arrays import Floats, Ints, Mask, finite, span
from vimodel.tape.analysis import degrees
from vimodel.tape.derivatives import Jacobian, gradient
from vimodel.tape.enclosures import rounding_errors
from vimodel.tape.graph import Graph, Tape, joined
from vimodel.tape.intervals import Interval
from vimodel.tape.operations import ONE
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


def _added(jacobian: SparseJacobian, extra: Any, reliable: bool = True) -> SparseJacobian:
    extra = sp.csr_array(extra)
    extra.resize(jacobian.matrix.shape)
    matrix = jacobian.matrix + extra
    matrix.sort_indices()
    return SparseJacobian(matrix, jacobian.n, reliable=jacobian.reliable and reliable)


class TapeSystem:
    """A complementarity system read off a tape made by ``lagrangian``."""

    def __init__(self, compiled: CompiledKKT, domain: Domain, **inputs: Floats) -> None:
        self.compiled, self.domain, self.inputs = compiled, domain, inputs
        self._limits, self.evaluations = (domain.lower, domain.upper), 0
        self._constant_jacobian: SparseJacobian | None = None
        # Points are never modified in place, so one that is the same object has the same value.
        self._recent: list[tuple[Floats, Floats]] = []

    def value(self, w: Floats) -> Floats:
        for point, g in self._recent:
            if point is w:
                return g
        g, self.evaluations = self._evaluate(w), self.evaluations + 1
        self._recent = [(w, g), *self._recent[:3]]
        return g

    def _evaluate(self, w: Floats) -> Floats:
        g = self.compiled.tape("conditions", w=w, **self.inputs)
        if finite(g):
            return g
        inside = self._inside(w)
        return g if inside is None else self.compiled.tape("conditions", w=inside, **self.inputs)

    def jacobian(self, w: Floats) -> SparseJacobian:
        jacobian, calls = self._tape_jacobian(w), self.compiled.calls
        if not calls:
            return jacobian
        arguments = calls.arguments(self.domain, w=w, **self.inputs)
        found = [
            site.callback.jacobian(args, site.moving, *ends)
            for site, (args, ends) in zip(calls.sites, arguments, strict=True)
        ]
        blocks, reliable = zip(*found, strict=True)
        return _added(jacobian, calls.chained(blocks), all(reliable))

    def _tape_jacobian(self, w: Floats) -> SparseJacobian:
        """The Jacobian with the results of function operators held fixed."""
        if self._constant_jacobian is not None:
            return self._constant_jacobian
        compiled = self.compiled
        data = compiled.jacobian.values(w=w, **self.inputs)
        if not finite(data) and (inside := self._inside(w)) is not None:
            # An infinite slope, as a square root's at zero, says nothing about any finite step.
            limits = compiled.jacobian.values(w=inside, **self.inputs)
            limits[np.isinf(data) | ~(np.abs(limits) < NUDGE**-0.1)] = 0.0
            data = np.where(np.isfinite(data), data, limits)
        matrix = compiled.pattern.with_data(data)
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

    @property
    def affine_rows(self) -> Mask:
        tape = self.compiled.tape
        return degrees(tape, tape.slots("w"))[tape.outputs["conditions"]] <= 1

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


class CompiledKKT:
    """The tape of G, and its Jacobian once that is asked for."""

    def __init__(self, tape: Tape) -> None:
        self.tape = tape

    @cached_property
    def jacobian(self) -> Jacobian:
        return Jacobian(
            self.tape, self.tape.outputs["conditions"], self.tape.slots("w"), defined=True
        )

    @cached_property
    def pattern(self) -> SparseJacobian:
        jacobian = self.jacobian
        return SparseJacobian(jacobian.matrix(jacobian.coefs), jacobian.shape[0] - jacobian.defined)

    @cached_property
    def affine(self) -> bool:
        return not self.jacobian.varies_with("w")

    @cached_property
    def calls(self) -> Calls:
        return Calls(self.tape)


class CallAt(NamedTuple):
    """A function operator at a point w: its arguments, their bounds, and its Jacobian by w."""

    callback: Any
    args: Floats
    box: Interval
    # The sizes of its terms, as ``one_sided`` takes them.
    terms: Floats
    # Its own parts of the matrices of ``Calls``, and which of its arguments move with w.
    outer: Any
    inner: Any
    moving: Ints
    by_point: Any


class Linearization(NamedTuple):
    """G's Jacobian at a point, as accurate as it can be had, and the size of G's rounding error."""

    jacobian: SparseJacobian
    rounding: Floats
    calls: list[CallAt]


class ParameterDerivatives(NamedTuple):
    """The derivatives of G and of w's bounds: CSC arrays with a column for each entry of p."""

    conditions: Any
    lower: Any
    upper: Any
    # For each function operator, those of its arguments and of its value, and its noise.
    calls: list[tuple[Any, Any, Floats]]


class KKTSystem(TapeSystem):
    """The conditions of one instance of a model. ``slices`` names the parts of w and of G."""

    def __init__(self, formulation: Formulation, lifted: Lifted, p: Floats, domain: Domain) -> None:
        def build() -> CompiledKKT:
            x = ("w", span(0, formulation.layout.size))
            return CompiledKKT(lagrangian(lifted.tape, lifted.tape.outputs["parts"], x=x))

        super().__init__(lifted.cached("kkt", build), domain, p=p)
        self.formulation, self.p, self.slices = formulation, p, lifted.slices

    def linearized(self, w: Floats) -> Linearization:
        """For sensitivities, which need more of a function operator's Jacobian than a solver."""
        jacobian, calls = self._tape_jacobian(w), []
        rounding = rounding_errors(self.compiled.tape, "conditions", w=w, p=self.p)
        rounding[rounding == np.inf] = 0.0
        if not (every := self.compiled.calls):
            return Linearization(jacobian, rounding, [])
        blocks, noises, arguments = [], [], every.arguments(self.domain, w=w, p=self.p)
        for site, (args, ends) in zip(every.sites, arguments, strict=True):
            callback, moving = site.callback, site.moving
            outer, inner = every.outer[:, site.results], every.inner[site.rows]
            # A parameter keeps its sign, since the function may not be defined beyond 0.
            box = np.where(args > 0, 0.0, -np.inf), np.where(args < 0, 0.0, np.inf)
            box[0][moving], box[1][moving] = ends
            terms = callback.term_sizes(args, moving, *ends)
            noises.append(callback.noise(args, moving, box, terms))
            if callback.operator.jacobian is None:
                block, _ = callback.precise_jacobian(args, moving, box, terms)
            else:
                block, _ = callback.jacobian(args, moving, *ends)
            calls.append(CallAt(callback, args, box, terms, outer, inner, moving, block @ inner))
            blocks.append(block)
        rounding = rounding + abs(every.outer) @ np.concatenate(noises)
        return Linearization(_added(jacobian, every.chained(blocks)), rounding, calls)

    def by_parameters(self, w: Floats, entries: Ints, calls: list[CallAt]) -> ParameterDerivatives:
        """The derivatives at w by some entries of p. ``calls`` are those of ``linearized(w)``."""
        tape, data, p = self.compiled.tape, self.formulation.data, self.p
        slots, blocks = tape.slots("p")[entries], []
        conditions = Jacobian(tape, tape.outputs["conditions"], slots)(p=p, w=self.off_poles(w))
        every = self.compiled.calls
        by_entries = Jacobian(tape, every.slots, slots)(p=p, w=w) if every else sp.csr_array((0, 0))
        for call, site in zip(calls, every.sites, strict=True):
            args = sp.csc_array(by_entries[site.args])
            chosen = np.unique(args.indices)
            block, noise = call.callback.precise_jacobian(call.args, chosen, call.box, call.terms)
            blocks.append((args, sp.csc_array(block @ args[chosen]), noise))
        if every:
            conditions = conditions + every.outer @ sp.vstack([block[1] for block in blocks])
        bounds = Jacobian(data, data.outputs["bounds"], data.slots("p")[entries])(p=p)
        lower, upper = (self.bound_positions(side) @ bounds for side in ("lower", "upper"))
        return ParameterDerivatives(
            sp.csc_array(conditions), sp.csc_array(lower), sp.csc_array(upper), blocks
        )

    def bound_positions(self, side: str) -> Any:
        """The matrix that takes the bounds which hold parameters to their places in w."""
        layout, count = self.formulation.layout, 0
        rows, columns, weights = [span(0, 0)], [span(0, 0)], [np.zeros(0)]
        for record, own_side in self.formulation.symbolic_bounds:
            numbers = span(count, record.variable.size).reshape(record.shape)
            count, where = count + numbers.size, layout.where[record]
            if own_side == side:
                # A symmetric variable's stored entry takes the mean of its two bounds.
                halves = layout.bounds(record, np.full(record.shape, 0.5), np.maximum)
                if record.symmetric:
                    i, j, _ = triangle(record.shape[-1])
                    pair = numbers[..., i, j], numbers[..., j, i]
                else:
                    pair = numbers, numbers
                rows += [span(where.start, len(halves))] * 2
                columns += pair
                weights += [halves] * 2
        entries = np.concatenate(weights), (joined(rows), joined(columns))
        return sp.csr_array(entries, shape=(len(self.domain), count))
