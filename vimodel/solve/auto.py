"""`auto`: a table of methods by the model's structure, run in turn until one settles the matter."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from vimodel.compile.instance import Instance, Point
from vimodel.complementarity.cones import are_narrow
from vimodel.concave.market import has_concave_costs
from vimodel.errors import MethodError, Status
from vimodel.linalg.solver import has_fast_route
from vimodel.methods.accelerated import AcceleratedExtragradient
from vimodel.methods.best_response import BestResponse
from vimodel.methods.branch_and_bound import BranchAndBound
from vimodel.methods.catalog import specialized
from vimodel.methods.gap_penalty import GapPenalty
from vimodel.methods.josephy_newton import JosephyNewton, Potential
from vimodel.methods.method import Method, objection_to
from vimodel.methods.newton import Newton
from vimodel.methods.problem import Problem
from vimodel.numerics.arrays import Floats
from vimodel.responses.convexity import Convexity
from vimodel.solve.driver import Driver, Ending
from vimodel.starts.points import random_start
from vimodel.subproblems.conic import conic_objection
from vimodel.subproblems.structure import structure_of

# Up to this many unknowns, and this many entries in a cone, Newton's method is the faster.
MANY_UNKNOWNS, WIDE_CONE = 1000, 200
# After Newton has failed, a first-order method gets this many iterations.
SECOND_CHANCE = 1500
# And Josephy–Newton this many.
SECOND_ORDER_CHANCE = 100
# The budgets for rounds of best responses, and for finishing from where they end.
ROUNDS, FINISH = 20, 60
# How often `auto` goes on from a stationary point that some player would leave.
ESCAPES = 6
# Best responses in turn cost a solve for each player, so `auto` tries them on few players only.
MOST_PLAYERS = 200
# Where no global search exists, nothing can be certified, and the search is kept to fewer still.
MOST_UNSEARCHABLE = 10

FINAL = (
    *(Status.SOLVED, Status.INFEASIBLE, Status.NO_EQUILIBRIUM),
    *(Status.TIME_LIMIT, Status.INTERRUPTED),
)


class _State:
    """What the table's rows ask about: the model, and the runs so far."""

    def __init__(self, driver: Driver, problem: Problem) -> None:
        self.problem, self.instance, self.endings = problem, problem.instance, driver.endings
        self.no_solver = driver.session.chosen is None
        self.concave = has_concave_costs(self.instance)

    @cached_property
    def conic_first(self) -> str:
        """Why the conic solver goes before Newton's method, if it does."""
        instance, system = self.instance, self.instance.kkt
        if not self.no_solver:
            return "a solver is named"
        if instance.lifted.auxiliary and conic_objection(instance) is None:
            return "the model has kinks"
        if not are_narrow(system.domain.cones, WIDE_CONE):
            return "a cone is wide"
        if not system.affine or len(system.domain) <= MANY_UNKNOWNS:
            return ""
        jacobian = system.jacobian(np.zeros(len(system.domain)))
        curved = jacobian.matrix.diagonal()[: jacobian.n].any()
        if (curved and has_fast_route(jacobian, system.domain.primal)) or not self.potential:
            return ""
        return "it is one large convex program"

    @property
    def potential(self) -> bool:
        return structure_of(self.instance).has_potential

    @cached_property
    def random(self) -> np.random.Generator:
        return np.random.default_rng(0)

    @property
    def stationary(self) -> bool:
        return any(ending.status == Status.STATIONARY for ending in self.endings)

    @property
    def tried(self) -> list[str]:
        return [ending.method for ending in self.endings]

    @cached_property
    def few_players(self) -> bool:
        able = objection_to(BestResponse(), self.instance) is None
        return able and self.instance.layout.players <= MOST_PLAYERS

    @property
    def may_escape(self) -> bool:
        """Whether some player would leave a stationary point, and another may yet be certified."""
        if not (self.few_players and any(ending.better is not None for ending in self.endings)):
            return False
        many = self.instance.layout.players > MOST_UNSEARCHABLE
        return not any(_unsearchable(e) and (many or e.better is None) for e in self.endings)

    def at(self, x: Floats, instance: Instance | None = None, given: bool = True) -> Problem:
        return Problem(instance or self.instance, self.problem.session, Point(x), given)

    def onward(self) -> Problem:
        """A start where the last run ended, after any move that a player is known to prefer."""
        if not self.endings:
            return self.problem
        last, better = self.endings[-1].point, self.endings[-1].better
        return self.at(last.x if better is None else better, last.instance)

    def elsewhere(self) -> Problem:
        sizes = self.problem.scale.typical_columns[: self.problem.n]
        return self.at(random_start(self.instance, self.random, self.problem.start.x, sizes))

    @cached_property
    def contrary(self) -> Instance:
        return self.instance.oriented(self.problem.start.x, contrary=True)

    def on_contrary(self) -> Problem:
        return self.at(self.problem.start.x, self.contrary, given=False)


def _unsearchable(ending: Ending) -> bool:
    """Whether a stationary point has a player whose best response cannot be certified."""
    if ending.status != Status.STATIONARY:
        return False
    nonconvex = ending.point.optimality.convexity == Convexity.NONCONVEX
    return bool((nonconvex & ~ending.point.players.searchable).any())


class Stage(NamedTuple):
    """If it ``applies``, run ``method`` from ``start``. ``why`` is for the log."""

    why: str | Callable[[_State], str]
    applies: Callable[[_State], bool]
    method: Method
    budget: int | None = None
    start: Callable[[_State], Problem] = lambda state: state.problem


STAGES = (
    Stage("the market has concave costs", lambda s: s.concave and s.no_solver, BestResponse()),
    Stage(
        "concave costs call for a global search",
        lambda s: s.concave,
        BranchAndBound(),
        start=_State.onward,
    ),
    Stage(lambda s: s.conic_first, lambda s: bool(s.conic_first) and s.potential, Potential()),
    Stage(
        lambda s: f"{s.conic_first}, and no potential has settled it",
        lambda s: bool(s.conic_first) and not (s.stationary or (s.no_solver and s.potential)),
        JosephyNewton(),
    ),
    Stage(
        "no solver is named",
        lambda s: s.no_solver and not (s.conic_first and s.stationary),
        Newton(),
    ),
    Stage(
        "a nonsmooth term may have the other sign",
        lambda s: s.contrary is not s.instance and s.no_solver,
        Newton(),
        start=_State.on_contrary,
    ),
    Stage(
        "a nonsmooth term may have the other sign",
        lambda s: s.contrary is not s.instance and not s.no_solver,
        JosephyNewton(),
        start=_State.on_contrary,
    ),
    Stage(
        "'newton' found no stationary point",
        lambda s: not (s.stationary or s.conic_first),
        JosephyNewton(),
        SECOND_ORDER_CHANCE,
    ),
    Stage(
        "no stationary point was found",
        lambda s: not s.stationary,
        AcceleratedExtragradient(),
        SECOND_CHANCE,
    ),
    Stage(
        "its subproblems need no cones",
        lambda s: not (s.stationary or AcceleratedExtragradient.name in s.tried),
        GapPenalty(),
    ),
    Stage(
        "nothing else is left",
        lambda s: not s.no_solver and s.few_players and not s.stationary,
        BestResponse(),
    ),
    Stage(
        "it may find a better start",
        lambda s: s.no_solver and s.few_players and not s.stationary,
        BestResponse(),
        ROUNDS,
    ),
    Stage(
        "it may finish from that start",
        lambda s: (
            s.no_solver and s.few_players and BestResponse.name in s.tried[-1:] and not s.stationary
        ),
        Newton(),
        FINISH,
        _State.onward,
    ),
    *ESCAPES
    * (
        Stage(
            "a player gains by moving",
            lambda s: s.may_escape,
            BestResponse(),
            ROUNDS,
            _State.onward,
        ),
        Stage(
            "it may finish from there",
            lambda s: s.may_escape and s.no_solver,
            Newton(),
            FINISH,
            _State.onward,
        ),
        Stage(
            "another start may do better",
            lambda s: s.may_escape and s.no_solver,
            Newton(),
            FINISH,
            _State.elsewhere,
        ),
        Stage(
            "another start may do better",
            lambda s: s.may_escape and not s.no_solver,
            BestResponse(),
            FINISH,
            _State.elsewhere,
        ),
    ),
)


def run_auto(driver: Driver, problem: Problem) -> None:
    state, session, refusals = _State(driver, problem), driver.session, []
    for stage in (stage for stage in STAGES if stage.applies(state)):
        start = stage.start(state)
        method = specialized(stage.method, start.instance, session.chosen)
        why = stage.why if isinstance(stage.why, str) else stage.why(state)
        session.log(f"auto chooses '{method.name}', since {why}")
        try:
            if (reason := objection_to(method, start.instance)) is not None:
                raise MethodError(f"'{method.name}' cannot, since {reason}.")
            ending = driver.run(method, start, stage.budget, label=True)
        except MethodError as error:
            # The named solver may also refuse this method's subproblem; the next may be simpler.
            session.log(f"  refused: {error}")
            refusals.append(str(error))
            continue
        searched = isinstance(method, BranchAndBound) and ending.status == Status.ITERATION_LIMIT
        if ending.status in FINAL or driver.exhausted or searched:
            return
    session.log("auto has no stage left to try")
    if not driver.endings:
        solver = session.named
        raise MethodError(
            f"No method can take this model{f' on {solver}' if solver else ''}. "
            + " ".join(dict.fromkeys(refusals))
            + (" Leave the solver out to allow 'newton'." if solver else "")
        )
