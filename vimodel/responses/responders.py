"""Best responses behind one protocol: a move, its gain, and a proved bound on any gain.

Each of ``RESPONDERS`` takes, in turn, those players that it can and that no earlier one has
settled.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple, Protocol

import numpy as np

from vimodel.errors import Diverged, Halt, Stalled, SubproblemUnbounded
from vimodel.numerics.arrays import Floats, Ints, Mask
from vimodel.numerics.tolerances import GUESSED_MOVE, LEAST_GAIN, SOLVED_MOVE
from vimodel.responses.convexity import Convexity
from vimodel.responses.coordinates import Coordinates
from vimodel.responses.multistart import multistart_points
from vimodel.responses.players import Players
from vimodel.tape.intervals import Interval

# Up to this many players whose convexity was only sampled are searched globally for a verdict.
MOST_SEARCHED = 2000


class Request(NamedTuple):
    """What is asked about the point x. The accuracies are shares of each player's payoff scale."""

    x: Floats
    # The convexity of each player's whole problem, and of its constraints alone.
    convexity: Ints
    sets: Ints
    # How closely to search, and how near its bound a gain must be for the player to be settled.
    accuracy: float
    settled: float
    # False if only a test is wanted of a point that meets the first-order conditions.
    moves: bool = True
    # How many multistart points to follow downhill, besides the best one.
    restarts: int = 0
    # The relative error in the gradients at x. A gain that it can explain does not count.
    error: float = LEAST_GAIN
    # Whether convex players' responses are verified, as a reported regret needs, and whether x is
    # known to meet the first-order conditions.
    verified: bool = False
    stationary: bool = False
    # Whether the interval search charges each move with the rounding error of its cost.
    cautious: bool = False


class Response(NamedTuple):
    """``move`` is x with each mover's entries replaced; the rest are by player.

    A player with no move has the gain −∞, and ``failure`` then says why if a solver failed.
    """

    move: Floats
    gain: Floats
    bound: Floats
    failure: Halt | None = None


class Responder(Protocol):
    def takes(self, players: Players, request: Request) -> Mask:
        """The players that it can answer for."""

    def respond(self, players: Players, request: Request, movers: Mask) -> Response:
        """Their responses. What it says of other players is ignored."""


def unsearched(convexity: Ints) -> Mask:
    """The players whose convexity was only sampled, if too many to search for a verdict."""
    sampled = convexity == Convexity.SAMPLED
    return sampled & (sampled.sum() > MOST_SEARCHED)


class IntervalSearch:
    """Branch and bound along single coordinates, which proves its bound."""

    def takes(self, players: Players, request: Request) -> Mask:
        taken = request.convexity != Convexity.PROVED
        if not request.moves:
            taken &= ~unsearched(request.convexity)
        return taken & players.searchable if taken.any() else taken

    def ranges(
        self, players: Players, request: Request, movers: Mask
    ) -> tuple[Coordinates, Interval]:
        """The coordinates that can be searched, and how far each may move."""
        x, chosen = request.x, np.flatnonzero(players.entries_of(players.searchable))
        search = Coordinates(players.instance, chosen, players.session)
        moving = players.entries_of(movers)[chosen]
        outer = players.outer(x, movers, np.ones(players.count))
        low, high = search.feasible_range(outer, request.sets != Convexity.NONCONVEX)
        return search, (np.where(moving, low, x[chosen]), np.where(moving, high, x[chosen]))

    def respond(self, players: Players, request: Request, movers: Mask) -> Response:
        search, (low, high) = self.ranges(players, request, movers)
        x, chosen, convex_sets = request.x, search.chosen, request.sets != Convexity.NONCONVEX
        units = players.units(x)[chosen]
        accuracy = request.accuracy * players.payoff_scale(x)[chosen]
        found = search.minimize(
            x, (low, high), units, accuracy, players.slopes, cautious=request.cautious
        )
        y, gain = x.copy(), players.by_player(found.gain, chosen)
        y[chosen] = search.sharpened(x, found.point, low, high) if request.moves else found.point
        if request.moves:
            gain = np.fmax(gain, players.costs(x, x) - players.costs(x, y))
        bound = np.maximum(players.by_player(found.bound, chosen), gain)
        # Constraints that are not convex were left out, so the bound holds but the move may not.
        usable = convex_sets | players.allowed(x, y, movers & ~convex_sets, SOLVED_MOVE)
        return Response(y, np.where(usable, gain, -np.inf), bound)


class Multistart:
    """The best of a fixed set of far points, and of local solves from some. It proves nothing."""

    def takes(self, players: Players, request: Request) -> Mask:
        return request.convexity >= (Convexity.NONCONVEX if request.moves else Convexity.SAMPLED)

    def respond(self, players: Players, request: Request, movers: Mask) -> Response:
        x = request.x

        def points() -> Iterator[Floats]:
            return multistart_points(players.instance, x, players.sizes)

        def descents(starts: list[Floats]) -> Iterator[Floats]:
            for start in starts:
                yield start
                # A start need not lie where the payoffs are defined.
                with suppress(Stalled, Diverged):
                    yield players.local(x, movers, np.where(players.entries_of(movers), start, x))

        move, gain = players.best_of(x, movers, points(), GUESSED_MOVE, request.error)
        if request.moves:
            starts = [move] * bool(gain.any()) + list(islice(points(), request.restarts))
            move, gain = players.best_of(x, movers, descents(starts), SOLVED_MOVE)
        return Response(move, np.where(gain > 0, gain, -np.inf), np.full(players.count, np.inf))


class LocalSolve:
    """One conic solve for all the movers, which is global for those whose problem is convex."""

    def takes(self, players: Players, request: Request) -> Mask:
        return np.full(players.count, request.moves)

    def respond(self, players: Players, request: Request, movers: Mask) -> Response:
        x, convex = request.x, movers & (request.convexity != Convexity.NONCONVEX)
        verified = request.verified and convex.any()
        if verified and (movers != convex).any():
            return self._in_groups(players, request, convex, movers & ~convex)
        try:
            y = (
                players.verified(x, movers, request.stationary)
                if verified
                else players.local(x, movers)
            )
        except (Stalled, Diverged) as failure:
            if movers.sum() > 1:
                # Halving the group finds out who has no response.
                first = movers & (movers.cumsum() <= movers.sum() // 2)
                return self._in_groups(players, request, first, movers & ~first)
            worth = np.inf if isinstance(failure, SubproblemUnbounded) else -np.inf
            none = _none(players, x + np.nan)
            return Response(none.move, np.full(players.count, worth), none.bound, failure)
        gain = players.costs(x, x) - players.costs(x, y)
        return Response(y, gain, np.where(request.convexity == Convexity.NONCONVEX, np.inf, gain))

    def _in_groups(self, players: Players, request: Request, *groups: Mask) -> Response:
        best = _none(players, request.x)
        for group in groups:
            best = _merged(players, best, self.respond(players, request, group), group)
        return best


RESPONDERS: tuple[Responder, ...] = (IntervalSearch(), Multistart(), LocalSolve())


def best_responses(players: Players, request: Request, movers: Mask) -> Response:
    """The best move that any responder finds for each mover, and the least bound."""
    best = _none(players, request.x)
    for responder in RESPONDERS:
        if (taken := movers & responder.takes(players, request)).any():
            best = _merged(players, best, responder.respond(players, request, taken), taken)
            if np.isfinite(best.bound[movers]).any() and responder is not RESPONDERS[-1]:
                enough = players.least_gain(request.x, request.settled)
                movers = movers & ~(best.bound <= np.maximum(best.gain, 0.0) + enough)
            movers = movers & (best.gain < np.inf)
    return best


def _none(players: Players, x: Floats) -> Response:
    return Response(x, np.full(players.count, -np.inf), np.full(players.count, np.inf))


def _merged(players: Players, best: Response, other: Response, taken: Mask) -> Response:
    better = taken & ~(other.gain < best.gain)
    return Response(
        np.where(players.entries_of(better), other.move, best.move),
        np.where(better, other.gain, best.gain),
        np.where(taken, np.fmin(best.bound, other.bound), best.bound),
        best.failure or (other.failure if np.isinf(other.gain[better]).any() else None),
    )
