"""The point at which Newton's steps ended, and how well the conditions determine it."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from vimodel.certificate.refinement import Refined
from vimodel.compile.instance import Instance
from vimodel.complementarity.active_set import balanced, cone_block
from vimodel.linalg.factors import Factorization
from vimodel.linalg.solver import REGULARIZATION, LinearSolver
from vimodel.numerics.arrays import Floats, Mask, largest, scatter
from vimodel.numerics.tolerances import (
    EXACT_CONSTANTS,
    EXACT_RESIDUAL,
    NOISY_ZERO,
    SLOPE_TEST_RADIUS,
)
from vimodel.starts.magnitude import DECADES


class Root:
    """Where Newton's steps ended, and the linear algebra there."""

    def __init__(self, instance: Instance, refined: Refined) -> None:
        self.instance, self.system = instance, instance.kkt
        self.limit, self.at, self.step = refined
        self.own, self.sizes = self.system.slices.variables, self.at.scale.columns
        self.x = self.at.w[self.own]
        # Slopes below this share of a row count as none. Those of functions and cones are rough,
        # and those of a linear system do not depend on how well the point is known.
        rough = self.system.compiled.calls or self.system.domain.cones
        exact = REGULARIZATION[0] if self.system.linear else REGULARIZATION[1]
        self.flat = SLOPE_TEST_RADIUS if rough else exact
        # An exact slope is hidden only nearer to the rounding error, which long sums overstate.
        self._hidden = 1.0 if rough else REGULARIZATION[0] / self.flat

    @cached_property
    def rows(self) -> Floats:
        """Row sizes beside which a slope that rounding hides is no slope."""
        return np.maximum(self.at.scale.rows, self._hidden * self.at.noise / EXACT_RESIDUAL)

    @cached_property
    def blur(self) -> Floats:
        """The error in G that rounding may hide."""
        return np.maximum(EXACT_RESIDUAL * self.at.scale.rows, self.at.noise)

    @cached_property
    def factors(self) -> Factorization:
        """The Newton matrix of the coordinates that are not fixed, with a small proximal term."""
        at = self.at
        ratio = balanced(at.scale.rows / self.sizes, self.system.domain, at.w, at.g)
        blocks = [
            (cone.index, cone_block(cone, (at.w - at.g / ratio)[cone.index], ratio[cone.index])[0])
            for cone in self.system.domain.cones
        ]
        weights = (self.flat, REGULARIZATION[-1])
        solver = LinearSolver(self.rows, self.sizes, self.system.domain.primal, weights)
        return solver.regularized(at.jacobian, 0.0, self.fixed, blocks)

    @cached_property
    def fixed(self) -> Mask:
        """The face of the domain that the root is on: its variables on a bound, and slack rows."""
        fixed = self.at.held.copy()
        fixed[self.own] = (self.x == self.instance.lower) | (self.x == self.instance.upper)
        for cone in self.system.domain.cones:
            fixed[cone.index] = ~self.at.w[cone.index].any(axis=1, keepdims=True)
        return fixed

    @cached_property
    def uncertainty(self) -> Floats:
        """A typical move that G's error could hide: the response to errors of mixed signs."""
        errors = np.abs(self.at.scale.errors(self.at.w, self.at.g)) * self.at.scale.rows
        errors += self.blur
        uneven = 2 * scatter(len(errors)) - 0.8
        return self.factors.solve(errors * (uneven + np.copysign(0.5, uneven)))

    @cached_property
    def home(self) -> Floats:
        """The origin, as nearly as the bounds allow, and as can be told from it."""
        least = 10 * SLOPE_TEST_RADIUS if self.system.compiled.calls else 10.0**-DECADES
        return self.instance.inside(max(least, min(NOISY_ZERO * largest(self.at.w), 1.0)))

    @cached_property
    def inward(self) -> Floats:
        """The move toward ``home`` that the linearized conditions leave free."""
        move = np.zeros(len(self.sizes))
        move[self.own] = self.home - self.x
        return self.null_part(move)

    def null_part(self, move: Floats) -> Floats:
        """Inverse iteration keeps the part in the null space, and shrinks the rest by δ/σ."""
        negligible = SLOPE_TEST_RADIUS * largest(move / self.sizes)
        for _ in range(2):
            if largest(move / self.sizes) >= negligible:
                move = self.factors.solve(self.flat * self.rows / self.sizes * move)
        return move

    @cached_property
    def beside(self) -> list[tuple[Floats, Floats]]:
        """Points to either side by several times the uncertainty, and G there."""
        least = SLOPE_TEST_RADIUS if self.system.compiled.calls else 0.0
        reach = self.uncertainty * max(10, least / (largest(self.uncertainty / self.sizes) or 1.0))
        points = (self.system.domain.clip(self.at.w + move) for move in (reach, -reach))
        return [(w, self.system.value(w)) for w in points]

    @cached_property
    def nonlinear(self) -> Mask:
        """The rows that do not follow their Jacobian as far as the uncertainty reaches."""
        at = self.at
        sides = [(g - at.g, at.jacobian @ (w - at.w)) for w, g in self.beside]
        expected = np.maximum(*(np.abs(linear) for _, linear in sides)) + self.blur
        missed = np.maximum(*(np.abs(change - linear) for change, linear in sides))
        return ~(self.fixed | (missed <= expected / 2))

    @cached_property
    def in_cone(self) -> Mask:
        mask = np.zeros(len(self.sizes), dtype=bool)
        for cone in self.system.domain.cones:
            mask[cone.index] = True
        return mask

    @cached_property
    def hides_no_constant(self) -> bool:
        """Whether the point is small enough for its rounding to leave G's constants in sight."""
        at, constants = self.at, np.abs(self.system.value(np.zeros(len(self.sizes))))
        errors = np.abs(at.scale.errors(at.w, at.g)) * at.scale.rows + at.rounding
        return bool(((errors <= EXACT_CONSTANTS * constants) | (constants == 0)).all())

    def name(self, move: Floats) -> str:
        """The variable that a move changes most."""
        return f"'{self.instance.layout.entry(int(np.abs(move / self.sizes)[self.own].argmax()))}'"
