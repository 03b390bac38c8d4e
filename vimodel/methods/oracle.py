"""All that a method may ask of a model: plain arrays in, plain arrays out."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import wraps
from numbers import Integral, Real
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from vimodel.compile.instance import Instance, Point
from vimodel.compile.operator import Operator
from vimodel.compile.user_data import real_array
from vimodel.declaration.records import Variable
from vimodel.errors import MethodError, ModelError
from vimodel.methods.problem import Problem
from vimodel.numerics.arrays import Floats, finite
from vimodel.presentation.notation import brief
from vimodel.starts.repair import repaired
from vimodel.subproblems.gap import Gap, GapProblem, Regularizer, curved_rows
from vimodel.subproblems.subproblem import Subproblem

F = TypeVar("F", bound=Callable[..., Any])


class _Answer(NamedTuple):
    """A subproblem's minimizer with its multipliers."""

    point: Point
    # For a projection, which has no step to scale its multipliers by, the point projected.
    projected: Floats | None = None


def _exclusive(function: F) -> F:
    """Hold the model's lock, and let values outside its domain be NaN without a warning.

    ``solve`` does both for the whole run.
    """
    quiet = np.errstate(all="ignore")(function)

    @wraps(function)
    def locked(self: Oracle, *args: Any, **options: Any) -> Any:
        if not self._by_hand:
            return function(self, *args, **options)
        with self._lock:
            return quiet(self, *args, **options)

    return cast(F, locked)


class Oracle:
    """The operator and the cached subproblems of a model, on flat vectors in the user's units.

    A vector holds the variables in order of declaration, each in C order. A symmetric matrix gives
    one triangle, with √2 times each entry off the diagonal, which keeps inner products as they are.

    The oracle never keeps or changes an array that it is given, and every array that it returns is
    new. A subproblem that cannot be solved raises ``vm.methods.Stalled``.

    >>> import vimodel as vm
    >>> vi = vm.VI()
    >>> x = vi.variable("x", 2, lower=0)
    >>> vi.operator(x, 2 * x - 1)
    >>> _ = vi.subject_to(x[0] + x[1] <= 1)
    >>> oracle = vi.oracle()
    >>> oracle.operator([1, 2]), oracle.project([2, 1.5]).round(9)
    (array([1., 3.]), array([0.75, 0.25]))
    """

    def __init__(self, problem: Problem, by_hand: bool = False) -> None:
        self._problem, self._instance, self._by_hand = problem, problem.instance, by_hand
        self._work, self._lock = problem.session.work, problem.instance.formulation.lock
        self._operator = Operator(problem.instance)
        self._subproblems: dict[Any, Any] = {}
        self._shape = (problem.n,)
        self._smooth = not self._operator.mixed and problem.instance.lifted.size == problem.n
        # The model's class: "Game", "VI" or "EquilibriumProblem".
        self.kind = problem.instance.formulation.declaration.kind
        # The latest point at which F was evaluated, and the slopes there by the epigraph variables.
        self._at: tuple[Floats, Floats | None] = problem.start.x, None
        # The two latest answers, newest first, and the newest multipliers.
        self._answers: list[_Answer] = []
        self._multipliers: Floats | None = None

    @property
    def n(self) -> int:
        """The length of a vector."""
        return self._problem.n

    @property
    def parts(self) -> int:
        """2 if f was declared as f₁ + f₂, or is a VI's operator and mixed term; otherwise 1."""
        return self._operator.parts

    @property
    def bounds(self) -> tuple[Floats, Floats]:
        """The variables' lower and upper bounds."""
        return self._instance.lower.copy(), self._instance.upper.copy()

    @property
    @_exclusive
    def sizes(self) -> tuple[Floats, Floats]:
        """The typical size of each variable, and of each entry of F, by the model's data."""
        scale = self._problem.scale
        return scale.typical_columns[: self.n].copy(), scale.typical_rows[: self.n].copy()

    @property
    def multipliers(self) -> Floats | None:
        """The constraints' multipliers in the latest subproblem, divided by its step."""
        return None if self._multipliers is None else self._multipliers.copy()

    def flatten(self, point: Mapping[Variable, Any]) -> Floats:
        """The vector of a mapping from every variable to its value, or of a solution."""
        layout = self._instance.layout
        if hasattr(point, "certificate"):
            point = {record.variable: point[record.variable] for record in layout.records}
        return layout.flat(point, "point", None)

    def unflatten(self, x: Floats) -> dict[Variable, Any]:
        """The mapping from each variable to its value."""
        layout, x = self._instance.layout, self._vector(x, "x")
        return {record.variable: layout.value(record, x)[()] for record in layout.records}

    def count(self, event: str, times: int = 1) -> None:
        """Add to ``sol.stats.counts[event]``."""
        self._work.counts[event] += times

    @_exclusive
    def operator(self, x: Floats) -> Floats:
        """F(x), without the nonsmooth terms φ."""
        x = self._vector(x, "x")
        self._work.operator_calls += 1
        gradient = self._operator.gradient(x)
        plain = len(gradient) == len(x)
        # Later subproblems start from this point, so a NaN here must not be remembered.
        if finite(x):
            self._at = x, None if plain else gradient
        return gradient if plain else gradient[: len(x)].copy()

    @_exclusive
    def jacobian(self, x: Floats) -> Any:
        """F's Jacobian at x, as a SciPy CSR array."""
        return self._operator.jacobian(self._vector(x, "x"))

    @_exclusive
    def subgradient(self, x: Floats, part: int | None = None) -> Floats:
        """An element of ∂_y f(x, x), nonsmooth terms included; ``part`` 0 or 1 picks f₁ or f₂."""
        self._work.operator_calls += 1
        return self._operator.subgradient(self._vector(x, "x"), self._parts(part))

    @_exclusive
    def contains(self, x: Floats, linear_only: bool = False) -> bool:
        """Whether x is in C exactly; with ``linear_only``, in its bounds and linear constraints."""
        instance, formulation, x = self._instance, self._instance.formulation, self._vector(x, "x")
        short = formulation.rows.shortfall(formulation.declared("rows", p=instance.p, x=x, y=x))
        if linear_only:
            short[curved_rows(formulation)] = 0.0
        return not short.any() and np.array_equal(instance.clip(x), x)

    @_exclusive
    def project(self, v: Floats) -> Floats:
        """The nearest point of C."""
        v = self._vector(v, "v")
        return self._answered(self._subproblem((), 1.0).project(v, 1.0, self._at[0]), v)

    @_exclusive
    def prox(self, v: Floats, step: float | Floats, at: Floats | None = None) -> Floats:
        """argmin over C of step × φ(y) + ½‖y − v‖². ``step`` may have an entry for each variable.

        In a game φ may depend on the rivals, who then stand ``at``: by default, where F was last
        evaluated.
        """
        v, step = self._vector(v, "v"), self._step(step)
        at = self._at[0] if at is None else self._vector(at, "at")
        if self._smooth:
            return self._answered(self._subproblem((), step).project(v, step, at))
        known = self._at[1] if np.array_equal(at, self._at[0]) else None
        linear = self._operator.gradient(at) if known is None else known.copy()
        linear[: len(v)] = 0.0
        subproblem = self._subproblem((1,) if self._operator.mixed else (), step)
        return self._answered(subproblem.solve(at, v, 1 / step, self._defined_near(at), linear))

    @_exclusive
    def resolvent(
        self, at: Floats, centre: Floats, step: float | Floats, part: int | None = None
    ) -> Floats:
        """argmin over C of step × f(at, y) + ½‖y − centre‖²; ``part`` 0 or 1 picks f₁ or f₂."""
        at, centre, step = self._vector(at, "at"), self._vector(centre, "centre"), self._step(step)
        subproblem = self._subproblem(self._parts(part), step)
        return self._answered(subproblem.solve(at, centre, 1 / step, self._defined_near(at)))

    @_exclusive
    def linearized_gap(
        self,
        x: Floats,
        alpha: float,
        regularizer: Regularizer = None,
        curvature: tuple[Floats, Floats | float] | None = None,
    ) -> Gap:
        """(value, y) for −min f(x, y) + α h(x, y), on the constraints linearized at x.

        ``regularizer(x, y)`` is h as an expression, by default ½‖y − x‖². With ``curvature`` =
        (u, λ), the objective gains ½ (y − x)ᵀ Σ λᵢ∇²cᵢ(u) (y − x) for the nonlinear constraints c.
        """
        x, problem, key = self._vector(x, "x"), self._problem, (regularizer, curvature is not None)
        if not (isinstance(alpha, Real) and 0 < float(alpha) < math.inf):
            raise ModelError(f"oracle: alpha must be a positive number, not {alpha!r}.")
        if key not in self._subproblems:
            _refuse(gap_objection(self._instance))
            self._subproblems[key] = GapProblem(
                self._instance, problem.session, problem.start.x, problem.unit, self.sizes[1], *key
            )
        anchor, weights = (x, 0.0) if curvature is None else curvature
        self._work.subproblems += 1
        gap, self._multipliers = self._subproblems[key](
            x, alpha, self._vector(anchor, "u"), weights
        )
        return gap

    def _vector(self, given: Any, name: str) -> Floats:
        """A copy, as floats."""
        plain = type(given) is np.ndarray and given.dtype.kind == "f"
        vector = given.astype(float) if plain else real_array(given)
        if vector is None or vector.shape != self._shape:
            got = type(given).__name__ if vector is None else f"one of shape {vector.shape}"
            raise ModelError(
                f"oracle: {name} must be a flat vector of {self.n} numbers, not {got}. "
                "oracle.flatten makes one from the variables' values."
            )
        return vector

    def _step(self, given: Any) -> Any:
        if isinstance(given, float) and 0 < given < math.inf:
            return given
        step = real_array(given)
        if (
            step is None
            or step.shape not in ((), (self.n,))
            or not ((step > 0) & (step < np.inf)).all()
        ):
            raise ModelError(
                f"oracle: step must be a positive number, or {self.n} of them, not {brief(given)}."
            )
        return step if step.ndim else float(step)

    def _parts(self, part: Any) -> tuple[int, ...]:
        if part is None:
            return tuple(range(self.parts))
        if not (isinstance(part, Integral) and 0 <= int(part) < self.parts):
            allowed = "None, 0 or 1" if self.parts == 2 else "None or 0, since f has one part"
            raise ModelError(f"oracle: part must be {allowed}, not {part!r}.")
        return (int(part),)

    def _subproblem(self, parts: tuple[int, ...], step: Any) -> Subproblem:
        """The subproblem of the sum of these parts of f; with none, the projection."""
        key = parts, isinstance(step, float), ""
        if key not in self._subproblems:
            instance, problem = self._instance, self._problem
            _refuse(moving_set(instance))
            name = "strongly-convex" + (f"-{parts[0] + 1}" if len(parts) == 1 < self.parts else "")
            # Steps that differ by variable are for variables in different units.
            sizes = problem.unit if key[1] else problem.declared_sizes[0]
            self._subproblems[key] = Subproblem(
                name if parts else "projection",
                *(instance, instance.lifted, parts, problem.session, problem.start.x, sizes),
                always_polish=self._by_hand,
            )
        self._work.subproblems += 1
        return self._subproblems[key]

    def _defined_near(self, x: Floats) -> Floats:
        inside = self._instance.clip(x)
        return x if np.array_equal(inside, x) else repaired(self._instance, inside)

    def _answered(self, point: Point, projected: Floats | None = None) -> Floats:
        assert point.w is not None
        self._answers = [_Answer(point, projected), *self._answers[:1]]
        self._multipliers = point.w[self._instance.lifted.slices.multipliers]
        return point.x.copy()


def problem_of(oracle: Oracle) -> Problem:
    """For the methods that read the model's structure, which the oracle does not show."""
    return oracle._problem


def linearized_step(oracle: Oracle, x: Floats, gradient: Floats, weights: Floats) -> Floats:
    """argmin over C of ⟨gradient, (y, epigraph variables)⟩ + ½ Σ weights × (y − x)²."""
    oracle._work.operator_calls += 1
    return oracle._answered(oracle._subproblem((), 1.0).solve(x, x, weights, x, gradient))


def completed(oracle: Oracle, x: Floats, multipliers: Floats | None) -> tuple[Point, bool]:
    """A method's iterate with multipliers, and whether those are its own rather than a guess."""
    answers, key = oracle._answers, x.tobytes()
    for point, projected in answers if multipliers is None else ():
        if projected is None and point.x.tobytes() == key:
            return point, True
    instance, lifted = oracle._instance, oracle._instance.lifted
    own = multipliers is not None or not len(lifted.rows)
    if multipliers is None:
        if (multipliers := oracle._multipliers) is None:
            return Point(x), own
        if answers and (projected := answers[0].projected) is not None and not own:
            # At a solution v − P(v) = −step × F(x), which tells the step.
            normal, gradient = (
                projected - answers[0].point.x,
                oracle._operator.gradient(x)[: len(x)],
            )
            multipliers = multipliers * max(-(gradient @ normal) / (normal @ normal or 1.0), 0.0)
    w = instance.w_of(x, multipliers)
    if lifted.auxiliary and answers:
        # Only a solver can fill in these epigraph variables.
        w[lifted.slices.epigraph] = instance.whole(answers[0].point)[lifted.slices.epigraph]
    return Point(x, w), own


def moving_set(instance: Instance) -> str | None:
    """The objection of methods that need one feasible set for all the players."""
    quasi = instance.formulation.quasi
    if not quasi.any():
        return None
    row = instance.formulation.row_name(int(quasi.argmax()))
    return f"a player's own constraint, {row}, mentions its rivals' variables"


def gap_objection(instance: Instance) -> str | None:
    if instance.formulation.rows.cones:
        return "it linearizes inequalities, and the model has a cone constraint"
    return moving_set(instance)


def _refuse(objection: str | None) -> None:
    if objection is not None:
        raise MethodError(f"The oracle has no such subproblem for this model: {objection}.")
