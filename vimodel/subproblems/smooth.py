"""Newton's method in place of a conic solver, where there is no conic form or it fails."""

from __future__ import annotations

import numpy as np

from vimodel.compile.instance import Instance, Point
from vimodel.compile.kkt import TapeSystem
from vimodel.compile.lifting import Lifted
from vimodel.complementarity.attempts import CENTRAL_PATH, Search, runs_of
from vimodel.complementarity.newton import centred, scale_at
from vimodel.errors import Diverged, Stalled, SubproblemUnbounded
from vimodel.numerics.arrays import Floats, Ints
from vimodel.numerics.tolerances import SMOOTH_SOLVE
from vimodel.subproblems.conic import NotConic
from vimodel.subproblems.objective import Objective
from vimodel.subproblems.session import Session
from vimodel.subproblems.subproblem import Subproblem

# How far inside its domain each attempt starts.
DEPTHS = (0.5, 1e-2)
# How often a conic solve is repeated in other units, and by what factor those change at most.
RESCALINGS, UNIT_CHANGE = 3, 1e5


class SmoothSubproblem:
    """The problem of a ``Subproblem``, solved through its first-order conditions."""

    def __init__(
        self, instance: Instance, lifted: Lifted, parts: tuple[int, ...], session: Session
    ) -> None:
        self.instance, self.lifted, self.session = instance, lifted, session
        self.objective = lifted.cached(parts, lambda: Objective(lifted, parts))

    def conditions(self, x: Floats, centre: Floats, weights: Floats | float) -> TapeSystem:
        """The problem's KKT system."""
        proximal, linear = np.zeros((2, self.lifted.size))
        proximal[: len(centre)], linear[: len(centre)] = weights, -weights * centre
        inputs = {"p": self.instance.p, "x": x, "linear": linear, "weights": proximal}
        return TapeSystem(self.objective.conditions, self.instance.domain(self.lifted), **inputs)

    def solve(self, x: Floats, centre: Floats, weights: Floats | float, near: Floats) -> Point:
        """A minimizer, sought from ``near``."""
        if (found := self.attempted(self.conditions(x, centre, weights), near)) is None:
            raise Stalled("Newton's method found no optimum of a subproblem, which may have none")
        return found

    def attempted(self, system: TapeSystem, near: Floats) -> Point | None:
        """The solution of the ``conditions`` that Newton's method finds from ``near``, if any."""
        lifted, instance = self.lifted, self.instance
        z = lifted.completed(instance.p, system.inputs["x"], instance.clip(near))
        start = np.pad(z, (0, len(lifted.rows)))
        attempt = CENTRAL_PATH._replace(
            starts=lambda _: (centred(system, start, d) for d in DEPTHS)
        )
        for run in runs_of(Search(system, start), [attempt]):
            w = start
            for _, iterate in run:
                self.session.remaining()
                w = iterate.w
            if _solves(system, w):
                return Point(w[: len(near)], w)
        return None


def _solves(system: TapeSystem, w: Floats) -> bool:
    return scale_at(system, w).residual(w, system.value(w)) <= SMOOTH_SOLVE


def verified_minimizer(
    problem: Subproblem | SmoothSubproblem,
    x: Floats,
    centre: Floats,
    weights: Floats | float,
    on_ray: Floats | None,
) -> Floats:
    """The minimizer of a convex subproblem, however far it lies from ``centre``.

    If the centre is known to be stationary, the cost can fall along a ray only by the error in its
    gradient. The proximal weights ``on_ray`` then stand in, and keep the move as short as they say.
    """
    try:
        return _verified(problem, x, centre, weights)
    except SubproblemUnbounded:
        if on_ray is None:
            raise
    return _verified(problem, x, centre, on_ray)


def _verified(
    problem: Subproblem | SmoothSubproblem, x: Floats, centre: Floats, weights: Floats | float
) -> Floats:
    """The conic solver's answer, checked and if need be replaced.

    A conic solver works in units that were fixed beforehand. A minimizer many orders of magnitude
    away makes it stop short, fail, or see a ray. So an answer has to meet the KKT conditions in its
    own scale; until one does, Newton's method has a try, and then the solver in other units. If
    none does, the first attempt's failure stands, or else the best of the answers.
    """
    if isinstance(problem, SmoothSubproblem) or not _suits_newton(problem):
        return problem.solve(x, centre, weights, centre).x
    instance, lifted, parts = problem.instance, problem.lifted, problem.objective.parts
    smooth = SmoothSubproblem(instance, lifted, parts, problem.session)
    system, answers, failure = smooth.conditions(x, centre, weights), list[Floats](), None

    def cost(y: Floats) -> float:
        value, _ = smooth.objective.at(instance.p, x, lifted.completed(instance.p, x, y), box)
        return value + float((weights * (y - centre) ** 2).sum()) / 2

    box, near, unit = problem.box, centre, problem.scaled.sizes
    for attempt in range(RESCALINGS + 1):
        if attempt:
            name, sources = problem.scaled.name, problem.scaled.sources
            problem = Subproblem(
                name, instance, lifted, parts, problem.session, x, unit, sources=sources
            )
        try:
            found = problem.solve(x, centre, weights, near)
            if found.w is None or _solves(system, found.w):
                return found.x
            answers.append(found.x)
            near = min(near, found.x, key=cost)
            unit = np.maximum(np.abs(near), unit / UNIT_CHANGE)
        except (Stalled, Diverged) as halt:
            failure, unit = failure if attempt else halt, unit * UNIT_CHANGE
        starts = [near] if attempt else [near, instance.default_point]
        for start in starts if answers or not attempt else []:
            if (newton := smooth.attempted(system, start)) is not None:
                return newton.x
    if failure is not None:
        raise failure
    return min(answers, key=cost)


def _suits_newton(problem: Subproblem) -> bool:
    """A linear program gains nothing by it, and a conic form's own variables have no start."""
    linear = problem.objective.degree <= 1 and problem.rows.polyhedral
    return problem.scaled.polishable and not (linear or problem.lifted.auxiliary)


def conic_or_smooth(
    name: str,
    instance: Instance,
    lifted: Lifted,
    parts: tuple[int, ...],
    session: Session,
    x: Floats,
    unit: Floats,
    sources: Ints | None = None,
) -> Subproblem | SmoothSubproblem:
    """The conic subproblem; or the smooth one, if there is none and no solver was asked for."""
    try:
        return Subproblem(name, instance, lifted, parts, session, x, unit, sources=sources)
    except NotConic:
        if session.chosen:
            raise
        return SmoothSubproblem(instance, lifted, parts, session)
