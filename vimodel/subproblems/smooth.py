"""Newton's method in place of a conic solver, for constraints that have no conic form."""

from __future__ import annotations

import numpy as np

from vimodel.arrays import Floats
from vimodel.compile.conditions import TapeSystem
from vimodel.compile.instance import Instance
from vimodel.compile.lifting import Lifted
from vimodel.complementarity.search import centred, follow_again, scale_at
from vimodel.errors import Halt
from vimodel.subproblems.conic import NotConic
from vimodel.subproblems.objective import Objective
from vimodel.subproblems.session import Session
from vimodel.subproblems.subproblem import Point, Subproblem

# The residual at which the subproblem counts as solved.
ACCURATE = 1e-8
# How far inside its domain each attempt starts.
DEPTHS = (0.5, 1e-2)


class SmoothSubproblem:
    """The problem of a ``Subproblem``, solved through its first-order conditions."""

    def __init__(
        self, instance: Instance, lifted: Lifted, parts: tuple[int, ...], session: Session
    ) -> None:
        self.instance, self.lifted, self.session = instance, lifted, session
        self.objective = lifted.cached(parts, lambda: Objective(lifted, parts))

    def solve(self, x: Floats, centre: Floats, weights: Floats | float, near: Floats) -> Point:
        """A minimizer, sought from ``near``."""
        lifted, p, n = self.lifted, self.instance.p, len(centre)
        pull, linear = np.zeros((2, lifted.size))
        pull[:n], linear[:n] = weights, -weights * centre
        domain = self.instance.domain(lifted)
        system = TapeSystem(
            self.objective.conditions, domain, p=p, x=x, linear=linear, weights=pull
        )
        start = np.pad(lifted.completed(p, x, self.instance.clip(near)), (0, len(lifted.rows)))
        for depth in DEPTHS:
            w = start
            for iterate in follow_again(system, *centred(system, start, depth)):
                self.session.remaining()
                w = iterate.w
            if scale_at(system, w).residual(w, system.value(w)) <= ACCURATE:
                return Point(w[:n], w)
        raise Halt(
            "stalled", "Newton's method found no optimum of a subproblem, which may have none"
        )


def conic_or_smooth(
    name: str,
    instance: Instance,
    lifted: Lifted,
    parts: tuple[int, ...],
    session: Session,
    x: Floats,
    unit: Floats,
) -> Subproblem | SmoothSubproblem:
    """The conic subproblem; or the smooth one, if there is none and no solver was asked for."""
    try:
        return Subproblem(name, instance, lifted, parts, session, x, unit)
    except NotConic:
        if session.named or session.options or lifted.auxiliary:
            raise
        return SmoothSubproblem(instance, lifted, parts, session)
