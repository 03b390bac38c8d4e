"""`auto`: choose methods from the model's structure, and go on to the next when one fails."""

from collections.abc import Iterator

import numpy as np

from vimodel.compile.convexity import Verdict
from vimodel.concave.market import has_concave_costs
from vimodel.errors import MethodError
from vimodel.methods.accelerated import Accelerated
from vimodel.methods.best_response import BestResponse
from vimodel.methods.branch_and_bound import BranchAndBound
from vimodel.methods.gap_penalty import GapPenalty
from vimodel.methods.method import Method
from vimodel.methods.newton import Newton
from vimodel.methods.tabulated_response import TabulatedResponse
from vimodel.results.status import Status
from vimodel.solve.driver import MARGIN, Driver, Ending
from vimodel.subproblems.oracle import Oracle
from vimodel.subproblems.subproblem import Point

# Where digits are cheap, `auto` goes this far below `tol`.
AIM = 1e-4
# After Newton has failed, the other methods get this many iterations each.
SECOND_CHANCE = 1500
ROUNDS, FINISH = 20, 60
OTHER_STARTS = 6
# Best responses in turn cost a solve for each player, so `auto` tries them on few players only.
MOST_PLAYERS = 200
# Where no global search exists, nothing can be certified, and the search is kept to fewer still.
MOST_UNSEARCHABLE = 10

FINAL = (
    *(Status.SOLVED, Status.INFEASIBLE, Status.NO_EQUILIBRIUM),
    *(Status.TIME_LIMIT, Status.INTERRUPTED),
)


def run_auto(driver: Driver, oracle: Oracle) -> None:
    """Run methods until one settles the matter."""
    refusals = []
    for method, start, budget in _plan(driver, oracle):
        if (reason := method._objection(start.instance)) is not None:
            refusals.append(f"'{method.name}' cannot, since {reason}.")
            continue
        try:
            ending = driver.run(
                method, start, budget, AIM if isinstance(method, Accelerated) else MARGIN, True
            )
        except MethodError as error:
            # The named solver cannot take this method's subproblem; the next may be simpler.
            refusals.append(str(error))
            continue
        if ending.status in FINAL or driver.exhausted:
            return
    if not driver.endings:
        solver = driver.session.named
        raise MethodError(
            f"No method can take this model{f' on {solver}' if solver else ''}. "
            + " ".join(dict.fromkeys(refusals))
            + (" Leave the solver out to allow 'newton'." if solver else "")
        )


def _plan(driver: Driver, oracle: Oracle) -> Iterator[tuple[Method, Oracle, int | None]]:
    instance, endings = oracle.instance, driver.endings
    exact = driver.session.named is None and not driver.session.options

    def stationary() -> bool:
        return any(ending.status == Status.STATIONARY for ending in endings)

    def unsearchable(ending: Ending) -> bool:
        """Whether a stationary point has a player whose best response cannot be certified."""
        if ending.status != Status.STATIONARY:
            return False
        bent = ending.certificate._standing.verdicts == Verdict.NONCONVEX
        return bool((bent & ~ending.certificate._moves.searchable).any())

    def onward() -> Oracle:
        """A start where the last run ended, after any move that a player is known to prefer."""
        last, x = endings[-1].certificate, endings[-1].better
        return Oracle(last._instance, driver.session, Point(last._x if x is None else x), True)

    if has_concave_costs(instance):
        if exact:
            yield TabulatedResponse(), oracle, None
        yield BranchAndBound(), onward() if endings else oracle, None
        if endings[-1].status == Status.ITERATION_LIMIT:
            return
    newton_first = exact and not instance.lifted.auxiliary
    if newton_first:
        yield Newton(), oracle, None
        if (contrary := instance.facing(oracle.start.x, contrary=True)) is not instance:
            yield Newton(), Oracle(contrary, driver.session, Point(oracle.start.x), False), None
    first = not endings
    if not stationary() and (balanced := oracle.balanced()) is not None:
        yield Accelerated(), balanced, SECOND_CHANCE
    if not stationary():
        yield Accelerated(), oracle, None if first else SECOND_CHANCE
    if not endings:
        yield GapPenalty(), oracle, None
    if exact and not newton_first and not stationary():
        yield Newton(), onward() if endings else oracle, None
    if BestResponse()._objection(instance) is not None or instance.layout.players > MOST_PLAYERS:
        return
    if not any(ending.better is not None for ending in endings):
        if not stationary():
            yield BestResponse(), oracle, ROUNDS if exact else None
            if exact:
                yield Newton(), onward(), FINISH
        return
    # Some player's problem is not convex, so other stationary points may be equilibria.
    if instance.layout.players > MOST_UNSEARCHABLE and any(map(unsearchable, endings)):
        return
    random, sizes = np.random.default_rng(0), oracle.scale.typical_columns[: oracle.n]
    for _ in range(OTHER_STARTS):
        yield BestResponse(), onward(), ROUNDS
        if exact:
            yield Newton(), onward(), FINISH
        if any(unsearchable(ending) and ending.better is None for ending in endings):
            return
        x = instance.scattered(random, oracle.start.x, sizes)
        yield (
            Newton() if exact else BestResponse(),
            Oracle(instance, driver.session, Point(x), True),
            FINISH,
        )
