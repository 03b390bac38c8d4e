"""Paths to a solution of the KKT system whose steps a conic solver finds."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from vimodel.compile.instance import Instance
from vimodel.complementarity.cones import Semidefinite, are_narrow
from vimodel.complementarity.iterates import Exit, Iterate, Path
from vimodel.complementarity.merits import fischer_burmeister, regularized_gap
from vimodel.complementarity.newton import scale_at
from vimodel.complementarity.scale import Scale
from vimodel.complementarity.system import System
from vimodel.errors import Diverged, Stalled
from vimodel.linalg.solver import LinearSolver
from vimodel.numerics.arrays import Floats, finite, length
from vimodel.numerics.tolerances import TIGHT_SOLVE
from vimodel.subproblems.affine import AffineVI, curvature_of
from vimodel.subproblems.least_squares import least_squares_step
from vimodel.subproblems.quadratic import QuadraticSolver
from vimodel.subproblems.session import DEFAULT_SOLVER, Session
from vimodel.subproblems.structure import structure_of, structure_text, unfixed

# An interior-point solver factors a dense matrix for each semidefinite cone. Beyond this many
# entries SCS, which only projects on it, is the faster.
LARGEST_INTERIOR_CONE = 200
# The accuracies that one program is solved to, until the active set can be told from its answer.
ACCURACIES = {
    "OSQP": (1e-5, 1e-7, TIGHT_SOLVE),
    "SCS": (1e-5, 1e-7, TIGHT_SOLVE),
    "HIGHS": (TIGHT_SOLVE,),
}
# A step's accuracy is within this share of the residual.
FORCING = 1e-2
# The first and the least proximal weight, beside the rows' own scale.
FIRST_WEIGHT, LEAST_WEIGHT = 1e-2, 1e-9
# The line search compares with the worst of this many earlier points.
REMEMBERED = 3
# A path is given up when this many steps gain less than three tenths.
IDLE_STEPS = 10


class ConicPaths:
    """The paths of one run, which share its solver. ``failure`` is the last that the solver had."""

    def __init__(self, instance: Instance, session: Session) -> None:
        self.instance, self.failure, self.session = instance, "", session

    @cached_property
    def programs(self) -> QuadraticSolver:
        self.session.log(f"  structure: {structure_text(self.instance)}")
        session = self.session.preferring(suited_solver(self.instance))
        return QuadraticSolver(self.instance, session)

    @property
    def accuracies(self) -> tuple[float, ...]:
        return ACCURACIES.get(self.programs.session.solver, (1e-9, TIGHT_SOLVE / 100))

    def at_once(self, system: System, w: Floats, scale: Scale, _: LinearSolver, steps: int) -> Path:
        """The solution of a monotone affine system, ever more accurately."""
        sides, symmetric, matrix, curvature = structure_of(self.instance)
        assert curvature is not None
        origin = system.domain.clip(0 * w)
        vi = AffineVI(
            system.domain, matrix, origin, system.value(origin), sides, curvature, symmetric
        )
        solve = partial(vi.solve, self.programs, _metric(scale))
        # A rough answer serves only to start Newton's steps from.
        for accuracy in self.accuracies[0 if are_narrow(system.domain.cones) else -1 :]:
            if (answer := self._tried(partial(solve, accuracy))) is None:
                return Exit.SUBPROBLEM
            yield _measured(system, answer, "convex program")
        return Exit.PATH_ENDED

    def josephy(self, system: System, w: Floats, scale: Scale, _: LinearSolver, steps: int) -> Path:
        """Steps to the solution of the linearized VI, shortened until the gap falls."""
        return self._descent(
            system, w, scale, steps, self._linearized_solution, regularized_gap, "linearized VI"
        )

    def proximal_point(
        self, system: System, w: Floats, scale: Scale, _: LinearSolver, steps: int
    ) -> Path:
        """The same steps in full, which can climb out of a local minimum of the gap."""
        for _step in range(steps):
            solve = partial(self._linearized_solution, system, w, _metric(scale), FIRST_WEIGHT)
            if (target := self._tried(solve)) is None:
                return Exit.SUBPROBLEM
            trials = (w + share * (target - w) for share in _SHARES)
            if (step := next((v for v in trials if finite(system.value(v))), None)) is None:
                return Exit.UNDEFINED
            yield (iterate := _measured(system, step, "linearized VI"))
            w, scale = step, iterate.scale
        return Exit.STEP_LIMIT

    def levenberg_marquardt(
        self, system: System, w: Floats, scale: Scale, _: LinearSolver, steps: int
    ) -> Path:
        """Damped least-squares steps within the bounds, on the Fischer–Burmeister equations."""
        if not are_narrow(system.domain.cones):
            return Exit.SUBPROBLEM

        def target(system: System, w: Floats, scale: Scale, weight: float) -> Floats:
            return least_squares_step(self.programs, system, w, scale, weight**2)

        def merit(scale: Scale, w: Floats, g: Floats) -> float:
            return length(fischer_burmeister(scale, w, g)[0]) ** 2

        return (yield from self._descent(system, w, scale, steps, target, merit, "least squares"))

    def _descent(
        self,
        system: System,
        w: Floats,
        scale: Scale,
        steps: int,
        target_of: Callable[[System, Floats, Scale, float], Floats],
        merit_of: Callable[[Scale, Floats, Floats], float],
        phase: str,
    ) -> Path:
        """A nonmonotone line search toward each target. Its weight rises when a step is cut."""
        recent, residuals, weight = [(w, system.value(w))], [], FIRST_WEIGHT
        for _ in range(steps):
            # Slopes can change by orders of magnitude along the path, so the metric follows it.
            metric = _metric(scale)
            merits = [merit_of(metric, *earlier) for earlier in recent[-REMEMBERED:]]
            if merits[-1] == 0:
                return Exit.CONVERGED
            # A weight that falls with the error keeps the convergence quadratic.
            used = max(weight * min(merits[-1] ** 0.5, 1.0), LEAST_WEIGHT)
            target, share = self._tried(partial(target_of, system, w, metric, used)), 0.0
            for share in _SHARES if target is not None else ():
                trial = system.domain.clip(w + share * (target - w))
                value = system.value(trial)
                if merit_of(metric, trial, value) <= (1 - 1e-4 * share) * max(merits):
                    yield (iterate := _measured(system, trial, phase))
                    w, scale = trial, iterate.scale
                    recent = [*recent[-REMEMBERED:], (w, value)]
                    residuals.append(iterate.residual)
                    break
            else:
                if weight > 1e4:
                    return Exit.SUBPROBLEM if target is None else Exit.LINE_SEARCH
                share = 0.0
            weight *= 0.25 if share > 0.5 else 4 if share else 100
            if len(residuals) > IDLE_STEPS and not min(residuals) < 0.7 * min(
                residuals[:-IDLE_STEPS]
            ):
                return Exit.NO_PROGRESS
        return Exit.STEP_LIMIT

    def _linearized_solution(
        self, system: System, w: Floats, scale: Scale, weight: float
    ) -> Floats:
        """With a proximal term of this weight, beyond any that makes the linearization monotone."""
        sides, symmetric, matrix, curvature = structure_of(self.instance)
        if not system.affine:
            matrix = unfixed(system.jacobian(w), system.domain)
            if not all(finite(part.data) for part in matrix):
                raise Stalled("the model's slopes are infinite at an iterate")
            curvature = curvature_of(matrix, sides)
        if curvature is None:
            raise Stalled("the linearized VI is too dense to write as a convex program")
        shift = (
            1.1 * curvature.deficit / sides.weights
            + weight * scale.typical_rows / scale.typical_columns
        )
        vi = AffineVI(system.domain, matrix, w, system.value(w), sides, curvature, symmetric, shift)
        # As in any inexact Newton method, a step need only be accurate beside the error.
        enough = (a for a in self.accuracies if a < FORCING * scale.residual(w, vi.value))
        return vi.solve(self.programs, scale, next(enough, self.accuracies[-1]))

    def _tried(self, solve: Callable[[], Floats]) -> Floats | None:
        """A subproblem's answer. Its failure ends one step or path, and not the whole run."""
        try:
            return solve()
        except (Stalled, Diverged) as halt:
            self.failure = str(halt)
            self.session.log(f"    {halt}")
            return None


# The first cut is small, since the target is often just on the edge of the model's domain.
_SHARES = (1.0, *(0.9 * 0.5**k for k in range(10)))


def suited_solver(instance: Instance) -> str:
    """The solver for a model's programs, if the user names none."""
    system, structure = instance.kkt, structure_of(instance)
    semidefinite = (c.index.shape[1] for c in system.domain.cones if isinstance(c, Semidefinite))
    if max(semidefinite, default=0) > LARGEST_INTERIOR_CONE:
        return "SCS"
    return "HIGHS" if system.linear and structure.symmetric and structure.flat else DEFAULT_SOLVER


def _metric(scale: Scale) -> Scale:
    """The typical sizes, with no price worth more than all the payoffs together.

    A constraint that is nearly flat at the point would otherwise give its multiplier a vast size.
    """
    rows, columns, primal = scale.typical_rows, scale.typical_columns.copy(), scale.domain.primal
    payoffs = rows[:primal] @ columns[:primal]
    np.minimum(columns[primal:], payoffs / rows[primal:], out=columns[primal:])
    return replace(scale, rows=rows, columns=columns, typical_rows=rows, typical_columns=columns)


def _measured(system: System, w: Floats, phase: str) -> Iterate:
    scale = scale_at(system, w)
    return Iterate(w, scale.residual(w, system.value(w)), scale, phase)
