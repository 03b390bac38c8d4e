"""All that a method may ask of a model: plain arrays in, plain arrays out."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from vimodel.arrays import Floats, finite, span
from vimodel.compile.conditions import nudged
from vimodel.compile.instance import Instance
from vimodel.complementarity.scale import Scale
from vimodel.complementarity.search import scale_at
from vimodel.errors import Halt
from vimodel.subproblems.feasibility import proves_empty
from vimodel.subproblems.repair import defined, repaired
from vimodel.subproblems.session import Session
from vimodel.subproblems.subproblem import Point, Subproblem
from vimodel.tape.derivatives import gradient
from vimodel.tape.graph import Graph, Tape
from vimodel.tape.operations import ONE
from vimodel.tape.simplify import simplify

# No model's F is this large; a nudge away from a pole gives more.
POLE = 1e30
# Variables whose natural steps differ by this factor are taken to be in different units.
MIXED_UNITS = 1e3


def whole(instance: Instance, point: Point) -> Floats:
    """The point's w; if it has none, one with the kinks' true values and no multipliers."""
    if point.w is not None:
        return point.w
    lifted = instance.lifted
    return np.concatenate(
        [lifted.completed(instance.p, point.x, point.x), np.zeros(len(lifted.rows))]
    )


def unit_of(scale: Scale, n: int) -> float:
    """One size for all the variables: 1, unless they are typically far from it."""
    unit = float(np.exp(np.log(scale.typical_columns[:n]).mean()))
    return 1.0 if 0.1 < unit < 10 else 2.0 ** round(np.log2(unit))


class Oracle:
    """The operator and the subproblems of one instance, for one run."""

    def __init__(self, instance: Instance, session: Session, start: Point, given: bool) -> None:
        self.instance, self.session, self.n = instance, session, instance.layout.size
        self.formulation = formulation = instance.formulation
        # An earlier solution may rightly lie on the edge of the domain.
        warm = start.w is not None and finite(instance.conditions.value(start.w))
        x = instance.clip(start.x) if warm else repaired(instance, start.x)
        self.start = start if np.array_equal(x, start.x) else Point(x)
        # Whether the user chose the start, and so expects a solution near it.
        self.given = given
        self.parts = len(formulation.tape.outputs["parts"])
        declaration = formulation.declaration
        self._implicit = bool(declaration.parts)
        self._mixed = declaration.mixed_term is not None
        self._subproblems: dict[tuple[int, ...], Subproblem] = {}
        self._recent: list[tuple[Floats, Floats]] = []
        # If there is one, ``step`` measures distances in x / metric.
        self.metric: Floats | None = None
        self._sizes: Floats | None = None

    @cached_property
    def scale(self) -> Scale:
        """The scale at the start."""
        return scale_at(self.instance.conditions, whole(self.instance, self.start))

    @cached_property
    def unit(self) -> float:
        return unit_of(self.scale, self.n)

    def balanced(self) -> Oracle | None:
        """This oracle with a ``metric``, if its variables call for very different steps."""
        scale, sizes, reach = self.scale, np.empty(self.n), np.empty(self.n)
        for where in self.instance.layout.where.values():
            sizes[where], force = (
                np.exp(np.log(own[where]).mean())
                for own in (scale.typical_columns, scale.typical_rows)
            )
            reach[where] = sizes[where] / force
        if reach.max() < MIXED_UNITS * reach.min():
            return None
        other = Oracle(self.instance, self.session, self.start, self.given)
        other.metric, other._sizes = np.sqrt(reach), sizes
        return other

    def subproblem(self, parts: tuple[int, ...]) -> Subproblem:
        """The strongly convex subproblem of the sum of these parts of the bifunction."""
        if parts not in self._subproblems:
            lifted = self.instance.lifted
            name = "strongly-convex" + (f"-{parts[0] + 1}" if len(parts) == 1 < self.parts else "")
            self._subproblems[parts] = Subproblem(
                name if parts else "projection",
                *(self.instance, lifted, parts, self.session, self.start.x),
                self.unit if self._sizes is None else self._sizes,
            )
        return self._subproblems[parts]

    def _slopes(self, x: Floats) -> Floats:
        """The gradient of the smooth terms by y and by the kinks, at y = x."""
        for point, slopes in self._recent:
            if point is x:
                return slopes
        instance = self.instance
        slopes = self._operator(
            "slopes", p=instance.p, z=instance.lifted.completed(instance.p, x, x)
        )
        if not finite(slopes):
            inside = nudged(x, *instance.box)
            z = instance.lifted.completed(instance.p, inside, inside)
            slopes = self._operator("slopes", p=instance.p, z=z)
        self._recent = [(x, slopes), *self._recent[:2]]
        return slopes

    @cached_property
    def _operator(self) -> Tape:
        lifted, parts = self.instance.lifted, list(range(self.parts - self._mixed))
        return lifted.cached("operator", lambda: _gradient_at_x(lifted.tape, parts, "z", self.n))

    def operator(self, x: Floats) -> Floats:
        """F(x), leaving out the mixed term and convex kinks, which stay in the subproblem."""
        slopes = self._slopes(x)
        return slopes if len(slopes) == self.n else slopes[: self.n]

    def subgradient(self, part: int, x: Floats) -> Floats:
        """An element of ∂_y f_part(x, x)."""
        formulation, box = self.formulation, self.instance.box
        tape = formulation.cached(
            ("subgradient", part), lambda: _gradient_at_x(formulation.tape, [part], "y", self.n)
        )
        slopes = tape("slopes", p=self.instance.p, y=x)
        return slopes if finite(slopes) else tape("slopes", p=self.instance.p, y=nudged(x, *box))

    def backward(self, centre: Floats, step: Any, at: Floats) -> Point:
        """argmin over C of step × φ(y) + ½‖y − centre‖², where φ is what ``operator`` leaves out.

        With no φ this is the projection. Where φ depends on the current point, that is ``at``.
        """
        if not self._mixed and self.instance.lifted.size == self.n:
            return self.subproblem(()).project(centre, step, at)
        linear = self._slopes(at).copy()
        linear[: self.n] = 0.0
        subproblem = self.subproblem((1,) if self._mixed else ())
        return subproblem.solve(at, centre, 1 / step, self._defined_near(at), linear)

    def step(self, at: Floats, centre: Floats, step: float) -> Point:
        """argmin over C of step × f(at, y) + ½‖y − centre‖².

        A game or a VI has its smooth terms linearized; a bifunction is kept as it was written.
        """
        size = step if self.metric is None else step * self.metric**2
        if self._implicit:
            return self.proximal(tuple(range(self.parts)), at, centre, size)
        return self.backward(centre - size * self.operator(at), size, at)

    def proximal(self, parts: tuple[int, ...], at: Floats, centre: Floats, step: Any) -> Point:
        """argmin over C of step × Σ f_part(at, y) + ½‖y − centre‖²."""
        return self.subproblem(parts).solve(at, centre, 1 / step, self._defined_near(at))

    def linearized(self, x: Floats, weights: Floats, steepest: Floats) -> Point:
        """argmin over C of f(x, y), with its smooth terms linearized, + ½ Σ weights × (y − x)².

        Slopes beyond ``steepest``, such as that of a square root at zero, are cut to it.
        """
        instance, parts = self.instance, list(range(self.parts))
        lifted, inside = instance.lifted, nudged(x, *instance.box)
        tape = lifted.cached("gradient", lambda: _gradient_at_x(lifted.tape, parts, "z", self.n))
        slopes = tape("slopes", p=instance.p, z=lifted.completed(instance.p, inside, inside))
        if lifted.size == self.n:
            slopes = np.clip(slopes, -steepest, steepest)
        return self.subproblem(()).solve(x, x, weights, x, slopes)

    def _defined_near(self, x: Floats) -> Floats:
        inside = self.instance.clip(x)
        return x if np.array_equal(inside, x) else repaired(self.instance, inside)

    def usable(self, point: Point, otherwise: Point) -> Point:
        """The point, unless F is undefined there or has a pole."""
        force = self.operator(point.x)
        return point if force.dot(force) < POLE**2 else otherwise

    def require_feasible(self) -> None:
        """End the run if the constraints can be proved to admit no point."""
        units = self.scale.typical_columns[: self.n]
        if self.instance.cached(
            "empty", lambda: proves_empty(self.instance, self.session, self.start.x, units)
        ):
            raise Halt("infeasible", "no point satisfies the constraints and the bounds")

    def feasible(self, point: Point) -> Point:
        """The point if it satisfies the constraints, and otherwise its projection."""
        formulation, instance = self.formulation, self.instance
        rows = formulation.declared("rows", p=instance.p, x=point.x, y=point.x)
        if not formulation.rows.shortfall(rows).any():
            return point
        x = self.subproblem(()).project(point.x, 1.0, point.x).x
        # The projection may land on a pole, and a hair's breadth from it is no place to start.
        return Point(x if defined(instance, x) else x + 0.01 * (point.x - x))


def _gradient_at_x(tape: Tape, parts: list[int], trial: str, n: int) -> Tape:
    graph, outputs = Graph(tape), tape.outputs["parts"][parts]
    slopes = gradient(graph, tape, outputs, np.full(len(parts), ONE, np.int32), tape.slots(trial))
    return simplify(graph.tape(slopes=slopes), x=(trial, span(0, n)))
