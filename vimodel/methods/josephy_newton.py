"""Newton's method in which each step is a convex program on the user's solver."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from vimodel.compile.instance import Instance
from vimodel.complementarity.attempts import Attempt
from vimodel.complementarity.cones import are_narrow
from vimodel.complementarity.newton import Start, finished, scale_at
from vimodel.errors import Stalled
from vimodel.methods.conic_paths import ConicPaths
from vimodel.methods.method import Method
from vimodel.methods.oracle import Oracle
from vimodel.methods.search import (
    WARM_START,
    ModelSearch,
    has_jacobian,
    larger_starts,
    random_starts,
)
from vimodel.numerics.arrays import Floats
from vimodel.numerics.tolerances import CONVERGED_RESIDUAL
from vimodel.subproblems.structure import structure_of

STEPS = 60


@dataclass(frozen=True)
class JosephyNewton(Method):
    """Each step solves the VI linearized at w, as one convex program, and searches on the gap.

    Where the linearization is not monotone, the steps are proximal ones, and then those of
    Levenberg and Marquardt, which are convex whatever the Jacobian.
    """

    name = "josephy-newton"
    _max_iter = 1000

    def iterate(self, oracle: Oracle, x: Floats) -> Iterator[Any]:
        search = ModelSearch(oracle)
        paths = ConicPaths(search.instance, search.session)
        yield from search.iterations(self._attempts(paths))
        if paths.failure:
            search.problem.require_solvable()
        raise Stalled(paths.failure or "its steps converged from none of its starts")

    def _attempts(self, paths: ConicPaths) -> Sequence[Attempt]:
        # On a wide cone the solver's own answer is final.
        narrow = are_narrow(paths.instance.kkt.domain.cones)
        at_once, josephy, damped, full = (
            finished(path) if narrow else path
            for path in (
                paths.at_once,
                paths.josephy,
                paths.levenberg_marquardt,
                paths.proximal_point,
            )
        )
        then = [Attempt("Levenberg–Marquardt", _unsolved, _where_it_ended, damped, STEPS)]
        return (
            WARM_START._replace(applies=lambda s: narrow and s.problem.start.w is not None),
            Attempt("one program", _is_one_program, _given, at_once),
            Attempt("line search", _may_go_on, _given, josephy, STEPS, then=then),
            Attempt("least squares", _may_be_solvable, _given, damped, STEPS),
            Attempt("full steps", lambda s: True, _given, full, STEPS, then=then),
            Attempt("larger start", lambda s: True, larger_starts, josephy, STEPS, then=then),
            Attempt("random start", lambda s: True, random_starts, damped, STEPS),
        )


@dataclass(frozen=True)
class Potential(JosephyNewton):
    """Solves the one convex program whose optimum is the equilibrium, and whose duals are prices.

    An affine model takes one QP or LP, and any other a few of its quadratic models.
    """

    name = "potential"

    def _objection(self, instance: Instance) -> str | None:
        structure = structure_of(instance)
        if not structure.symmetric:
            return "it has no potential, since no weights make its cross effects symmetric"
        return None if structure.monotone else "its potential is not convex"

    def _attempts(self, paths: ConicPaths) -> Sequence[Attempt]:
        return super()._attempts(paths)[: 2 if paths.instance.kkt.affine else 3]


def _is_one_program(search: ModelSearch) -> bool:
    return has_jacobian(search) and search.system.affine and structure_of(search.instance).monotone


def _may_be_solvable(search: ModelSearch) -> bool:
    search.problem.require_solvable()
    return True


def _may_go_on(search: ModelSearch) -> bool:
    return not _is_one_program(search) or _may_be_solvable(search)


def _unsolved(search: ModelSearch) -> bool:
    return bool(search.best.residual > CONVERGED_RESIDUAL)


def _given(search: ModelSearch) -> Iterator[Start]:
    w = search.system.domain.project(search.w)
    yield Start(w, scale_at(search.system, w))


def _where_it_ended(search: ModelSearch) -> Iterator[Start]:
    yield Start(search.best.w, scale_at(search.system, search.best.w))
