"""Best responses in turn."""

from dataclasses import dataclass, replace

import numpy as np

from vimodel.arrays import Floats, largest
from vimodel.compile.convexity import Verdict
from vimodel.compile.instance import Instance
from vimodel.methods.method import Method, State
from vimodel.subproblems.moves import Moves
from vimodel.subproblems.oracle import Oracle
from vimodel.subproblems.subproblem import Point

# Rounds that end this close to an earlier round's end, relative to their own length, are a cycle.
CYCLE = 1e-7
# A round this short, relative to the variables' sizes, is rounding.
AT_REST = 1e-14
# So is one this short that is no shorter than the one before it: a solver's error does not shrink.
NOISY = 1e-9
REMEMBERED = 24
# Global best responses are exact to this share of the payoffs.
ACCURACY = 1e-10


@dataclass(kw_only=True)
class _State(State):
    moves: Moves
    earlier: list[Floats]
    moved: float = np.inf


@dataclass(frozen=True)
class BestResponse(Method):
    """Each player in turn moves ``damping`` of the way to its best response.

    A round is an iteration. The response is a global one for a player whose problem is convex, or
    has one variable.
    """

    name = "best-response"
    _max_iter = 2000

    damping: float = 1.0

    def __post_init__(self) -> None:
        self._require("damping", 0, 1, closed=True)

    def _objection(self, instance: Instance) -> str | None:
        if not instance.layout.players:
            return "the model has no players"
        unowned = [record.name for record in instance.layout.records if record.owner is None]
        return f"no player chooses the variable '{unowned[0]}'" if unowned else None

    def _start(self, oracle: Oracle) -> _State:
        point = oracle.start
        if super()._objection(oracle.instance) is None:
            point = oracle.feasible(point)
        moves = Moves(oracle.instance, oracle.session, oracle.scale)
        return _State(point=point, moves=moves, earlier=[])

    def _step(self, oracle: Oracle, state: _State) -> _State:
        x, moves = state.point.x, state.moves
        verdicts, sets = moves.verdicts(x)
        bent = verdicts == Verdict.NONCONVEX
        if bent.any() and (bent := bent & ~moves.searchable).any():
            bent = moves.leap(x, bent)[1] > 0
        for player in range(moves.players):
            oracle.session.remaining()
            mover = np.arange(moves.players) == player
            # Samples can miss a narrow well, which the certificate's own search would then find.
            if verdicts[player] != Verdict.PROVED and moves.searchable[player]:
                response = moves.globally(x, mover, sets, ACCURACY).point
            elif bent[player]:
                response = moves.restarted(x, mover, (x, moves.leap(x, mover)[0]))[0]
            else:
                response = moves.local(x, mover)
            x = x + self.damping * (response - x) if self.damping < 1 else response
        sizes = moves.sizes + np.abs(x)
        moved = largest((x - state.point.x) / sizes)
        stop = None
        if moved <= AT_REST or 0.99 * state.moved <= moved <= NOISY:
            stop = "no player moves"
            if len(oracle.formulation.rows):
                stop += ", though the players may put different prices on a shared constraint"
        elif any(largest((x - old) / sizes) <= CYCLE * moved for old in state.earlier):
            stop = "the best responses cycle"
        earlier = [*state.earlier[-REMEMBERED:], state.point.x]
        columns = {"moved": moved}
        return replace(
            state, point=Point(x), earlier=earlier, moved=moved, stop=stop, columns=columns
        )
