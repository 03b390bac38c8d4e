"""The subproblem behind every method:

    minimize  c(x, z) + linearᵀz + ½ Σ weights × (y − centre)²   over the feasible z = (y, hidden)

With no c this is a projection. A quadratic c takes one conic solve. Any other smooth c, whether or
not CVXPY could see that it is convex, takes a few solves of its quadratic model.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from vimodel.arrays import Floats, finite, largest
from vimodel.compile.conditions import TapeSystem
from vimodel.compile.instance import Instance
from vimodel.compile.lifting import Lifted
from vimodel.complementarity.scale import Scale
from vimodel.complementarity.search import polish, solver_for
from vimodel.errors import Halt
from vimodel.subproblems.adapter import INFEASIBLE, SOLVED, TIGHT, UNBOUNDED
from vimodel.subproblems.conic import ConicRows
from vimodel.subproblems.objective import Objective
from vimodel.subproblems.program import Data, Program
from vimodel.subproblems.session import Session
from vimodel.subproblems.solvers import adapter_for

# A solver's error matters, and is polished away, when it is this share of the step or more.
NOISE_SHARE = 1e-2
# Steps longer than this, in units of the variables, are far above any solver's error.
LONG_STEP = 1e-3
# Polishing makes a dense matrix for each cone, so it skips larger ones.
LARGEST_POLISHED_CONE = 500
# A huge bound, as stands in for none, misleads solvers; its row is scaled to this offset.
LOOSEST_ROW = 1e3
MODEL_STEPS = 60
# The quadratic model is done when it predicts the gradient to this relative error.
MODEL_ACCURACY = 1e-9
# Curvature beyond this, relative to the rest of the problem, is a pole's and only hurts the solver.
STEEPEST = 1e9
# Curvature below this, on the same scale, counts as none.
FLATTEST = 1e-10
# The line search asks for this share of the decrease that the slope promises.
ARMIJO = 1e-4
SHORTEST_SHARE = 1e-12
# An objective that still falls this many units away has no minimum.
ENDLESS = 1e30


class Point(NamedTuple):
    """Values of the variables, and w: the same followed by hidden variables and multipliers."""

    x: Floats
    w: Floats | None = None
    # The scale that an earlier solve measured here, perhaps with other values of the parameters.
    scale: Scale | None = None


class _Terms(NamedTuple):
    """One solve's objective: c(x, z) + linearᵀz + ½ Σ pull × z²."""

    x: Floats
    linear: Floats
    pull: Floats


class _Iterate(NamedTuple):
    """A point with c's value and gradient there."""

    z: Floats
    value: float
    slopes: Floats


class _Model(NamedTuple):
    """A quadratic model's minimizer with its multipliers, and the gradient of c it predicts."""

    w: Floats
    slopes: Floats
    # The objective's unit.
    size: float
    # The solver's own answer, in scaled units.
    v: Floats
    duals: Floats


class Infeasible(Halt):
    def __init__(self, solver: str) -> None:
        super().__init__("stalled", f"{solver} found a subproblem infeasible")


class Unbounded(Halt):
    def __init__(self, solver: str) -> None:
        super().__init__("stalled", f"{solver} found a subproblem unbounded")


class Subproblem:
    """One subproblem, for one run. Its structure and compilation are cached on ``lifted``.

    ``x`` is a sample of the outer point, and ``unit`` the typical size of the variables, or of
    each.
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
    ) -> None:
        self.name, self.instance, self.lifted, self.session = name, instance, lifted, session
        self.n, self.size = instance.layout.size, lifted.size
        self._own_units, self.unit = unit, float(np.median(unit))
        self.rows = rows = lifted.cached("conic rows", lambda: ConicRows(lifted, instance))
        self.objective = objective = lifted.cached(parts, lambda: Objective(lifted, parts))
        self.domain = instance.domain(lifted)
        self.box = self.domain.lower[: self.size], self.domain.upper[: self.size]
        self.settings = rows.settings(instance, x)
        self.program = lifted.cached(
            ("program", parts, *(own.tobytes() for own in self.settings)),
            lambda: Program(
                rows.size,
                objective.pattern[:2],
                rows.pattern,
                rows.equality,
                rows.cones(self.settings),
            ),
        )
        # A plain box is clipped, unless a solver was named.
        self.clips = objective.degree <= 1 and not len(lifted.rows) and session.named is None
        self.adapter: Any = None if self.clips else adapter_for(self.program, session)
        # Whether a projection has one unit and no variables but the model's own.
        self._plain = rows.size == self.n and not rows.moves and np.ndim(unit) == 0
        self._inequality = ~rows.equality
        self.polishes = all(c.index.shape[1] <= LARGEST_POLISHED_CONE for c in lifted.rows.cones)
        self.units = self._entries = self._offsets = self._row_units = np.zeros(0)
        self._curvature: tuple[Any, Floats] = (None, np.zeros(0))
        if not rows.moves:
            self._load_rows(x)

    def _load_rows(self, x: Floats) -> None:
        """Evaluate the linear rows at x, in units that make variables and rows of order one."""
        rows, p = self.rows, self.instance.p
        entries, offsets = rows.numbers(p, x, *self.box)
        if not finite(entries) or np.isnan(offsets).any():
            raise Halt("stalled", "a constraint is undefined at the current point")
        if not len(self.units):
            own = np.empty(self.size)
            own[: self.n] = self._own_units
            if self.size > self.n:
                at = x[: self.n]
                kinks = np.abs(
                    [self.lifted.completed(p, x, at + s * own[: self.n]) for s in (-1, 0, 1)]
                )
                kinks = np.nan_to_num(kinks[:, self.n :], posinf=0.0).max(axis=0)
                own[self.n :] = np.where(kinks > 0, kinks, kinks.max() or self.unit)
            self.units = rows.units(
                entries, np.where(offsets < np.inf, offsets, 0), own, self.settings
            )
        row, column = rows.pattern
        entries = entries * self.units[column]
        sizes = np.zeros(len(offsets))
        np.maximum.at(sizes, row, np.abs(entries))
        # A row with no entries is rounded, so that noise cannot make it infeasible.
        empty = sizes == 0
        loose = np.where(rows.equality, 0.0, offsets / LOOSEST_ROW)
        self._row_units = np.where(empty, 1.0, np.maximum(sizes, loose))
        offsets = offsets / self._row_units
        self._offsets = np.where(
            empty & (np.abs(offsets) < TIGHT), 0.0, np.where(empty, np.sign(offsets), offsets)
        )
        entries = entries / self._row_units[row]
        if not np.array_equal(entries, self._entries):
            self._entries = entries
        self._dual_units = 1 / self._row_units[: len(self.lifted.rows)]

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
        v, duals = self._conic(self._curvature[1], centre * (-1 / unit))
        x = np.minimum(np.maximum(v if unit == 1 else v * unit, self.box[0]), self.box[1])
        prices = duals[: len(self._dual_units)] * self._dual_units * (unit * unit / step)
        w = np.concatenate([x, prices])
        if self._noisy(v, duals, largest(x - near) / unit):
            problem = _Terms(near, centre / -step, np.full(self.n, 1 / step))
            w = self._polished(problem, w, unit * unit / step)
            x = w[: self.n]
        return Point(x, w)

    def solve(
        self, x: Floats, centre: Floats, weights: Any, near: Floats, linear: Floats | None = None
    ) -> Point:
        """The minimizer, sought from ``near``, where the objective must be defined."""
        n, p = self.n, self.instance.p
        if self.rows.moves:
            self._load_rows(x)
        pull = np.zeros(self.size)
        linear = np.zeros(self.size) if linear is None else linear.copy()
        pull[:n] = weights
        linear[:n] -= weights * centre
        z = self.lifted.completed(p, x, np.clip(near, self.box[0][:n], self.box[1][:n]))
        value, slopes = self.objective.at(p, x, z, self.box)
        if not finite(slopes):
            raise Halt("stalled", "the objective is undefined at the current point")
        if self.clips and pull.all():
            y = np.clip(-(slopes + linear) / pull, *self.box)
            return Point(y[:n], y)
        problem = _Terms(x, linear, pull)
        here, feasible = _Iterate(z, value, slopes), False
        for _ in range(MODEL_STEPS):
            model = self._model(problem, here)
            if self.objective.quadratic:
                break
            here, arrived = self._toward(problem, here, model, feasible)
            feasible |= arrived
            missed = largest((here.slopes - model.slopes) * self.units[: self.size])
            if arrived and missed <= MODEL_ACCURACY * model.size:
                break
            if largest(here.z) > ENDLESS * self.unit:
                raise Unbounded(self.session.solver)
        else:
            model.w[: self.size] = here.z
        w, moved = model.w, largest(model.w[:n] - near) / self.unit
        if not pull[:n].all() or self._noisy(model.v, model.duals, moved):
            w = self._polished(problem, w, model.size)
        return Point(w[:n], w)

    def _toward(
        self, problem: _Terms, here: _Iterate, model: _Model, feasible: bool
    ) -> tuple[_Iterate, bool]:
        """A line search toward the model's minimizer, and whether it went all the way.

        Until a ``feasible`` point has been reached, the objective is allowed to rise.
        """
        (x, linear, pull), z = problem, here.z
        target, share = model.w[: self.size].copy(), 1.0
        change = target - z
        descent = min(float((here.slopes + linear + pull * z) @ change), 0.0)
        steepest = STEEPEST * (largest(here.slopes) + model.size / self.unit)
        noise = 100 * TIGHT * model.size + 1e-14 * abs(here.value)
        while share >= SHORTEST_SHARE:
            trial = target if share == 1 else z + share * change
            value, slopes = self.objective.at(self.instance.p, x, trial, self.box)
            rise = value - here.value + share * (linear + pull * (z + trial) / 2) @ change
            usable = np.isfinite(rise) and finite(slopes) and largest(slopes) <= steepest
            if usable and (not feasible or rise <= ARMIJO * share * descent + noise):
                return _Iterate(trial, value, slopes), share == 1
            # The first cut is small, since the target is often just on the edge of the domain.
            share *= 0.9 if share == 1 else 0.5
        raise Halt("stalled", "a subproblem's objective is undefined where it is least")

    def _model(self, problem: _Terms, here: _Iterate) -> _Model:
        """Minimize the objective's quadratic model at a point."""
        (x, linear, pull), (z, _, slopes) = problem, here
        objective, units = self.objective, self.units[: self.size]
        rows, columns, at_hessian, at_diagonal = objective.pattern
        hessian, area = np.zeros(len(rows)), units[rows] * units[columns]
        if objective.degree > 1:
            hessian[at_hessian] = objective.hessian.values(p=self.instance.p, x=x, z=z)
        pulled = pull[: self.n].all()
        size = largest(pull * units * units) if pulled else 0.0
        if not size:
            # Slopes vanish at an inner minimizer, so curvature has to keep the unit from vanishing.
            bends = np.abs(hessian[at_diagonal]) * area[at_diagonal]
            bends = bends[(bends > 0) & (bends < np.inf)]
            size = largest(slopes * units) + (float(np.median(bends)) if len(bends) else 0.0) or 1.0
        limit = STEEPEST * size / area
        hessian = np.clip(np.nan_to_num(hessian, nan=0.0), -limit, limit)
        if not objective.quadratic and not pulled:
            hessian[at_diagonal] += FLATTEST * size / units**2
        key = (hessian.tobytes(), pull.tobytes(), size)
        if key != self._curvature[0]:
            total = hessian.copy()
            total[at_diagonal] += pull
            # Where the objective curves the wrong way, the model is stiffened until it does not.
            self._stiffening = 2 * self.program.blocks.deficit(total, FLATTEST)[: self.size]
            total[at_diagonal] += self._stiffening
            self._curvature = key, total * area / size
        hessian[at_diagonal] += self._stiffening
        base = slopes - np.bincount(rows, hessian * z[columns], self.size)
        q = np.zeros(self.rows.size)
        q[: self.size] = (base + linear) * units / size
        v, duals = self._conic(self._curvature[1], q)
        target = np.clip(v[: self.size] * units, *self.box)
        w = np.concatenate([target, duals[: len(self._dual_units)] * self._dual_units * size])
        predicted = base + np.bincount(rows, hessian * target[columns], self.size)
        return _Model(w, predicted, size, v, duals)

    def _conic(self, curvature: Floats, linear: Floats) -> tuple[Floats, Floats]:
        session = self.session
        # One NaN would ruin a live solver for good.
        if not abs(linear.dot(linear)) < 1e200:
            raise Halt("diverged", "the iterates grew without bound or left the model's domain")
        if self.adapter is None:
            self.adapter = adapter_for(self.program, session)
        data = Data(curvature, linear, self._entries, self._offsets)
        session.solves += 1
        session.used[self.name] = self.program, data
        outcome = self.adapter.solve(data)
        if outcome.status == SOLVED:
            return outcome.v, outcome.multipliers
        session.remaining()
        if outcome.status == INFEASIBLE:
            raise Infeasible(session.solver)
        if outcome.status == UNBOUNDED:
            raise Unbounded(session.solver)
        raise Halt("stalled", f"{session.solver} failed on a subproblem ({outcome.detail})")

    def _noisy(self, v: Floats, duals: Floats, moved: float) -> bool:
        """Whether the solver's error is a fair share of a step of length ``moved``."""
        return moved < LONG_STEP and self._noise(v, duals) > NOISE_SHARE * moved

    def _noise(self, v: Floats, duals: Floats) -> float:
        """An estimate of the solver's error in v.

        An interior-point solver leaves both a slack and its multiplier near the square root of its
        tolerance where the true ones are both zero, and as much along a curved boundary.
        """
        if not self.rows.polyhedral:
            return TIGHT**0.5 if self.polishes else 0.0
        row, column = self.rows.pattern
        slack = np.bincount(row, self._entries * v[column], len(duals)) + self._offsets
        np.minimum(slack, duals, out=slack, where=self._inequality)
        return max(largest(slack), TIGHT / 10)

    def _polished(self, problem: _Terms, w: Floats, size: float) -> Floats:
        """w after a few active-set steps on the subproblem's exact conditions."""
        if not self.polishes:
            return w
        x, linear, pull = problem
        inputs = {"p": self.instance.p, "x": x, "linear": linear, "weights": pull}
        system = TapeSystem(self.objective.conditions, self.domain, **inputs)
        row_units = self._row_units[: len(self.lifted.rows)].copy()
        for cone in self.lifted.rows.cones:
            row_units[cone.index] = row_units[cone.index].max(axis=1, keepdims=True)
        columns = np.concatenate([self.units[: self.size], size / row_units])
        scale = Scale(self.domain, size / columns, columns, size / columns, columns)
        self.session.counts["polishes"] += 1
        return polish(system, w, scale, solver_for(scale)).w
