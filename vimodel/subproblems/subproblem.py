"""The subproblem behind every method:

    minimize  c(x, z) + linearᵀz + ½ Σ weights × (y − centre)²   over the feasible z = (y, epigraph)

With no c this is a projection. A quadratic c takes one conic solve. Any other smooth c, whether or
not CVXPY could see that it is convex, takes a few solves of its quadratic model: sequential
quadratic programming (SQP).
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from vimodel.compile.instance import Instance, Point
from vimodel.compile.kkt import TapeSystem
from vimodel.compile.lifting import Lifted
from vimodel.complementarity.newton import polish
from vimodel.complementarity.scale import Scale
from vimodel.errors import Stalled, SubproblemUnbounded
from vimodel.numerics.arrays import Floats, Ints, finite, largest
from vimodel.numerics.tolerances import SQP_ACCURACY, TIGHT_SOLVE
from vimodel.subproblems.objective import Objective
from vimodel.subproblems.scaled import ScaledProgram
from vimodel.subproblems.session import Session

SQP_STEPS = 60
# Hessian entries are clipped to this multiple of the objective's scale: they are huge near a pole.
STEEPEST = 1e9
# Curvature below this, on the same scale, counts as none.
FLATTEST = 1e-10
# The line search asks for this share of the decrease that the slope promises.
ARMIJO = 1e-4
SHORTEST_SHARE = 1e-12
# An objective that still falls this many units away has no minimum.
ENDLESS = 1e30


class _Terms(NamedTuple):
    """One solve's objective: c(x, z) + linearᵀz + ½ Σ proximal × z²."""

    x: Floats
    linear: Floats
    proximal: Floats


class _Evaluated(NamedTuple):
    """A point with c's value and gradient there."""

    z: Floats
    value: float
    gradient: Floats


class _Model(NamedTuple):
    """A quadratic model's minimizer with its multipliers, and the gradient of c it predicts."""

    w: Floats
    gradient: Floats
    # The objective's scale, by which the solver's data are divided.
    size: float
    # The solver's own answer, in scaled units.
    v: Floats
    duals: Floats


class Subproblem:
    """One subproblem, for one run. Its structure and compilation are cached on ``lifted``.

    ``x`` is a sample of the outer point, and ``unit`` the typical size of the variables, or of
    each. An answer is polished when the solver's error is a fair share of the step, or always.
    ``sources`` is as in ``ScaledProgram``.
    """

    def __init__(
        self,
        name: str,
        instance: Instance,
        lifted: Lifted,
        parts: tuple[int, ...],
        session: Session,
        x: Floats,
        unit: float | Floats,
        always_polish: bool = False,
        sources: Ints | None = None,
    ) -> None:
        self.instance, self.lifted, self.session = instance, lifted, session
        self.n, self.size, self.unit = instance.layout.size, lifted.size, float(np.median(unit))
        self.objective = objective = lifted.cached(parts, lambda: Objective(lifted, parts))
        self.scaled = scaled = ScaledProgram(name, instance, objective, session, x, unit, sources)
        self.rows, self.domain, self.box = scaled.rows, scaled.domain, scaled.box
        self.always_polish = always_polish
        # A plain box is clipped, unless a solver was named.
        self.clips = objective.degree <= 1 and not len(lifted.rows) and session.named is None
        # Whether a projection has fixed rows, one scale for all variables, and no extra variables.
        self._plain = self.rows.size == self.n and not self.rows.moves and np.ndim(unit) == 0
        self._curvature: tuple[Any, Floats] = (None, np.zeros(0))

    def project(self, centre: Floats, step: Any, near: Floats) -> Point:
        """The projection of ``centre``, with multipliers divided by ``step``: the hot path."""
        if self.clips:
            x = np.minimum(np.maximum(centre, self.box[0]), self.box[1])
            return Point(x, x)
        if not self._plain:
            return self.solve(near, centre, 1 / step, near)
        if self._curvature[0] != "identity":
            self._curvature = "identity", np.ones(self.n)
        unit = self.unit
        v, duals = self.scaled.solve(self._curvature[1], centre * (-1 / unit), unit * unit / step)
        x = np.minimum(np.maximum(v if unit == 1 else v * unit, self.box[0]), self.box[1])
        prices = (
            duals[: len(self.scaled.dual_units)] * self.scaled.dual_units * (unit * unit / step)
        )
        w = np.concatenate([x, prices])
        if self.always_polish or self.scaled.is_noisy(v, duals, largest(x - near) / unit):
            problem = _Terms(near, centre / -step, np.full(self.n, 1 / step))
            w = self._polished(problem, w, unit * unit / step)
        return Point(w[: self.n], w)

    def solve(
        self, x: Floats, centre: Floats, weights: Any, near: Floats, linear: Floats | None = None
    ) -> Point:
        """The minimizer, sought from ``near``, where the objective must be defined."""
        n, p = self.n, self.instance.p
        if self.rows.moves:
            self.scaled.load_rows(x)
        proximal = np.zeros(self.size)
        linear = np.zeros(self.size) if linear is None else linear.copy()
        proximal[:n] = weights
        linear[:n] -= weights * centre
        z = self.lifted.completed(p, x, np.clip(near, self.box[0][:n], self.box[1][:n]))
        value, gradient = self.objective.at(p, x, z, self.box)
        if not finite(gradient):
            raise Stalled("the objective is undefined at the current point")
        if self.clips and proximal.all():
            y = np.clip(-(gradient + linear) / proximal, *self.box)
            return Point(y[:n], y)
        problem = _Terms(x, linear, proximal)
        here, feasible = _Evaluated(z, value, gradient), False
        for _ in range(SQP_STEPS):
            model = self._model(problem, here)
            if self.objective.quadratic:
                break
            here, arrived = self._toward(problem, here, model, feasible)
            feasible |= arrived
            missed = largest((here.gradient - model.gradient) * self.scaled.units[: self.size])
            if arrived and missed <= SQP_ACCURACY * model.size:
                break
            if largest(here.z) > ENDLESS * self.unit:
                raise SubproblemUnbounded(self.session.solver)
        else:
            model.w[: self.size] = here.z
        w, moved = model.w, largest(model.w[:n] - near) / self.unit
        if (
            self.always_polish
            or not proximal[:n].all()
            or self.scaled.is_noisy(model.v, model.duals, moved)
        ):
            w = self._polished(problem, w, model.size)
        return Point(w[:n], w)

    def _toward(
        self, problem: _Terms, here: _Evaluated, model: _Model, feasible: bool
    ) -> tuple[_Evaluated, bool]:
        """A line search toward the model's minimizer, and whether it went all the way.

        Until a ``feasible`` point has been reached, the objective is allowed to rise.
        """
        (x, linear, proximal), z = problem, here.z
        target, share = model.w[: self.size].copy(), 1.0
        change = target - z
        descent = min(float((here.gradient + linear + proximal * z) @ change), 0.0)
        steepest = STEEPEST * (largest(here.gradient) + model.size / self.unit)
        noise = 100 * TIGHT_SOLVE * model.size + 1e-14 * abs(here.value)
        while share >= SHORTEST_SHARE:
            trial = target if share == 1 else z + share * change
            value, gradient = self.objective.at(self.instance.p, x, trial, self.box)
            rise = value - here.value + share * (linear + proximal * (z + trial) / 2) @ change
            usable = np.isfinite(rise) and finite(gradient) and largest(gradient) <= steepest
            if usable and (not feasible or rise <= ARMIJO * share * descent + noise):
                return _Evaluated(trial, value, gradient), share == 1
            # The first cut is small, since the target is often just on the edge of the domain.
            share *= 0.9 if share == 1 else 0.5
        raise Stalled("a subproblem's objective is undefined where it is least")

    def _model(self, problem: _Terms, here: _Evaluated) -> _Model:
        """Minimize the objective's quadratic model at a point."""
        (x, linear, proximal), (z, _, gradient) = problem, here
        objective, units = self.objective, self.scaled.units[: self.size]
        rows, columns, at_hessian, at_diagonal = objective.pattern
        hessian, area = np.zeros(len(rows)), units[rows] * units[columns]
        if objective.degree > 1:
            hessian[at_hessian] = objective.hessian.values(p=self.instance.p, x=x, z=z)
        strongly_convex = proximal[: self.n].all()
        size = largest(proximal * units * units) if strongly_convex else 0.0
        if not size:
            # The gradient vanishes at an interior minimizer, so the scale includes the Hessian.
            diagonal = np.abs(hessian[at_diagonal]) * area[at_diagonal]
            diagonal = diagonal[(diagonal > 0) & (diagonal < np.inf)]
            size = (
                largest(gradient * units) + (float(np.median(diagonal)) if len(diagonal) else 0.0)
                or 1.0
            )
        limit = STEEPEST * size / area
        hessian = np.clip(np.nan_to_num(hessian, nan=0.0), -limit, limit)
        if not objective.quadratic and not strongly_convex:
            hessian[at_diagonal] += FLATTEST * size / units**2
        key = (hessian.tobytes(), proximal.tobytes(), size)
        if key != self._curvature[0]:
            total = hessian.copy()
            total[at_diagonal] += proximal
            # An indefinite Hessian gets a diagonal shift that makes it positive semidefinite.
            self._convexifying = (
                2 * self.scaled.program.blocks.deficit(total, FLATTEST)[: self.size]
            )
            total[at_diagonal] += self._convexifying
            self._curvature = key, total * area / size
        hessian[at_diagonal] += self._convexifying
        base = gradient - np.bincount(rows, hessian * z[columns], self.size)
        q = np.zeros(self.rows.size)
        q[: self.size] = (base + linear) * units / size
        v, duals = self.scaled.solve(self._curvature[1], q, size)
        target = np.clip(v[: self.size] * units, *self.box)
        w = np.concatenate(
            [target, duals[: len(self.scaled.dual_units)] * self.scaled.dual_units * size]
        )
        predicted = base + np.bincount(rows, hessian * target[columns], self.size)
        return _Model(w, predicted, size, v, duals)

    def _polished(self, problem: _Terms, w: Floats, size: float) -> Floats:
        """w after a few active-set steps on the subproblem's exact conditions."""
        if not self.scaled.polishable:
            return w
        x, linear, proximal = problem
        inputs = {"p": self.instance.p, "x": x, "linear": linear, "weights": proximal}
        system = TapeSystem(self.objective.conditions, self.domain, **inputs)
        row_units = self.scaled.row_units[: len(self.lifted.rows)].copy()
        for cone in self.lifted.rows.cones:
            row_units[cone.index] = row_units[cone.index].max(axis=1, keepdims=True)
        columns = np.concatenate([self.scaled.units[: self.size], size / row_units])
        scale = Scale(self.domain, size / columns, columns, size / columns, columns)
        self.session.work.counts["polishes"] += 1
        return polish(system, w, 4, scale).w
