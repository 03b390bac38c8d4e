"""The backward error of a point, after Oettli and Prager: each condition over its own terms.

Row i of G is taken as its linearization Σⱼ Jᵢⱼwⱼ + b. Its error is the share by which those terms
must change for the row to hold, so no choice of units affects it.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from vimodel.compile.kkt import KKTSystem
from vimodel.complementarity.equilibration import Equilibration
from vimodel.complementarity.scale import Scale, default_sizes
from vimodel.complementarity.system import Domain
from vimodel.numerics.arrays import Floats, Mask, finite, largest
from vimodel.numerics.tolerances import ROUNDING_SHARE, UNDERFLOW, WITHIN_ROUNDING
from vimodel.tape.enclosures import rounding_errors

# Multipliers count by their net effect on a row, down to this share of their separate terms.
LEAST_NET_SHARE = 1e-3
# A coordinate that is zero at the solution is measured against this share of the size that matters.
ZERO_SHARE = 1e-2


class Linearization:
    """G, its Jacobian and its rounding error at w."""

    def __init__(self, system: KKTSystem, w: Floats) -> None:
        self.system, self.w, self.g = system, w, system.value(w)
        jacobian = system.jacobian(w)
        if not finite(jacobian.data):
            jacobian = jacobian.with_data(np.nan_to_num(jacobian.data, posinf=0.0, neginf=0.0))
        self.jacobian, self.sizes = jacobian, abs(jacobian)

    @cached_property
    def rounding(self) -> Floats:
        """A bound on the error in the computed G; infinite within rounding of a pole."""
        system, tape = self.system, self.system.compiled.tape
        w = self.w if system.affine else system.off_poles(self.w)
        return rounding_errors(tape, "conditions", p=system.p, w=w) + UNDERFLOW

    @cached_property
    def noise(self) -> Floats:
        """The rounding error where there is a finite one, and otherwise 0."""
        return np.where((self.rounding > UNDERFLOW) & (self.rounding < np.inf), self.rounding, 0.0)

    @cached_property
    def terms(self) -> Floats:
        """The size of each row's terms: the larger of Σⱼ |Jᵢⱼwⱼ| and |b|. It is 0 if all vanish."""
        w, system = self.w, self.system
        constant, terms = np.abs(self.g - self.jacobian @ w), self.sizes @ np.abs(w)
        prices = np.zeros(len(w))
        prices[system.slices.multipliers] = w[system.slices.multipliers]
        for cone in system.domain.cones:
            prices[cone.index] = 0.0
        if np.count_nonzero(prices) > 1:
            # The multipliers of dependent constraints can grow together at will, with no effect.
            net = np.abs(self.jacobian @ prices) + self.sizes @ np.abs(w - prices)
            terms = np.maximum(net, LEAST_NET_SHARE * terms)
        terms = np.fmax(np.fmax(terms, constant), self.noise / ROUNDING_SHARE)
        for cone in system.domain.cones:
            terms[cone.index] = terms[cone.index].max(axis=1, keepdims=True)
        return np.where(terms < np.inf, terms, 0.0)

    @cached_property
    def scale(self) -> Scale:
        """The weights of errors if w is a solution, whose zeros are exact.

        A coordinate's size is the least change in it that moves some row by all of its terms.
        Where rows have no terms, sizes are carried through them from the rows that have.
        """
        w, domain, primal = self.w, self.system.domain, self.system.slices.primal
        default = default_sizes(domain, w)
        columns, derived = Equilibration(self.sizes.matrix, domain).columns(
            self.terms, default, True
        )
        # However little a variable moves the conditions, it is not near a bound that is far away.
        width = domain.upper - domain.lower
        columns = np.maximum(columns, np.abs(w))
        own = np.where(w[primal] == 0, largest(w[primal]), np.abs(w[primal]))
        columns[primal] = np.minimum(columns[primal], np.maximum(own, 1.0))
        columns = np.where(width > 0, np.minimum(columns, width), columns)
        rows = self.terms
        if not rows.all():
            rows = np.where(
                rows > 0, rows, self.sizes @ np.where(derived, ZERO_SHARE * columns, columns)
            )
        return _weights(domain, rows, columns)

    def weights(self, solution: Linearization) -> Scale:
        """The weights of errors at w: its own terms, except where those of a solution vanish."""
        if solution is self:
            return self.scale
        columns = solution.scale.columns
        vanishing = np.where(solution.w == 0, ZERO_SHARE * columns, 0.0)
        floor = np.where(
            solution.terms > 0, 0.0, np.maximum(solution.scale.rows, self.sizes @ vanishing)
        )
        rows = np.where(self.terms > 0, np.maximum(self.terms, floor), solution.scale.rows)
        return _weights(self.system.domain, rows, columns)

    @cached_property
    def error(self) -> float:
        """The backward error on w's own terms, beyond what rounding explains."""
        beyond = np.maximum(np.abs(self.g) - WITHIN_ROUNDING * self.noise - UNDERFLOW, 0.0)
        return self.scale.residual(self.w, np.sign(self.g) * beyond)

    @cached_property
    def held(self) -> Mask:
        """The coordinates that G presses against a bound, or that have no room to move."""
        domain, w, pressed = self.system.domain, self.w, self.g / self.scale.rows
        below, above = w == domain.lower, w == domain.upper
        return (
            (below & (pressed > ROUNDING_SHARE))
            | (above & (pressed < -ROUNDING_SHARE))
            | (below & above)
        )


def _weights(domain: Domain, rows: Floats, columns: Floats) -> Scale:
    unscaled = np.flatnonzero(rows == 0)
    rows, columns = rows.copy(), columns.copy()
    for cone in domain.cones:
        # A cone's entries are mixed by its projection, so they need one unit.
        for sizes in (rows, columns):
            sizes[cone.index] = sizes[cone.index].max(axis=1, keepdims=True)
    rows, columns = (np.where((s > 0) & (s < np.inf), s, 1.0) for s in (rows, columns))
    return Scale(domain, rows, columns, rows, columns, unscaled)
