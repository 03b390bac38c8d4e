"""Regrets as suprema, which a best response need not attain.

A gain may only be approached: toward a point at which the payoff is undefined, as with ever smaller
bids in a contest that nobody else enters, or as a move grows without bound. The value at the end of
such a path is NaN, or mostly rounding error, so the limit is read off the gains along the way.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from vimodel.errors import Diverged, Stalled
from vimodel.numerics.arrays import Floats, Mask
from vimodel.numerics.tolerances import (
    GAIN_ROUNDING,
    LEAST_GAIN,
    RAY_DRIFT,
    SOLVED_MOVE,
    TRUSTED_GAIN,
)
from vimodel.responses.convexity import Convexity
from vimodel.responses.players import Players
from vimodel.responses.responders import IntervalSearch, Request, Response, best_responses

# The shares of the way that are left on a path to a point, and the lengths of moves along a ray.
APPROACH, RAY = 0.75 ** np.arange(125), 4.0 ** np.arange(200)
# A move of this many typical sizes, toward no bound, may be on its way to infinity.
FAR = 100
# The proximal weights of two solves whose answers show which way an unbounded problem runs off.
PULLS = 1e-3, 1e-6


class Limit(NamedTuple):
    """The best trusted move on a path, and by player the supremum of the gain; NaN if unknown."""

    move: Floats
    gain: Floats


def suprema(players: Players, request: Request) -> Response:
    """Every player's best response, or a move that comes close, and the supremum of its gain."""
    found = best_responses(players, request, np.ones(players.count, dtype=bool))
    for refined in (_at_undefined_moves, _beyond_far_moves, _where_solvers_ran_off):
        found = refined(players, request, found)
    return found._replace(failure=found.failure if np.isinf(found.gain).any() else None)


def _at_undefined_moves(players: Players, request: Request, found: Response) -> Response:
    """Where the payoff of a move cannot be trusted, the limit on the way to it stands in."""
    x, move = request.x, found.move
    moved = (found.gain != -np.inf) & ~_any(players, np.isnan(move)) & _any(players, move != x)
    if not (doubtful := moved & np.isnan(_Gains(players, x).trusted(move)[0])).any():
        return found
    path = ((move + share * (x - move), SOLVED_MOVE) for share in APPROACH)
    limit = _limit(players, x, doubtful, path)
    found = _replaced(players, found, limit, doubtful & np.isfinite(limit.gain))
    found = found._replace(gain=np.where(limit.gain == np.inf, np.inf, found.gain))
    if not (again := doubtful & players.searchable & np.isfinite(limit.gain)).any():
        return found
    # The false gain may have hidden a better move elsewhere.
    other = IntervalSearch().respond(players, request._replace(moves=False, cautious=True), again)
    return _replaced(players, found, other, again & (other.gain > found.gain))


def _beyond_far_moves(players: Players, request: Request, found: Response) -> Response:
    """A search or a solver stops somewhere, although the payoff may go on rising."""
    x, step = request.x, found.move - request.x
    # A convex player at a stationary point can gain far out only by the point's own error.
    movers = np.isfinite(found.gain) & (
        request.convexity == Convexity.NONCONVEX if request.stationary else True
    )
    far = players.entries_of(movers) & (np.abs(step) > FAR * players.units(x))
    limit = _along_ray(players, x, np.where(far, x, found.move), np.where(far, step, 0.0))
    return _replaced(players, found, limit, limit.gain > found.gain)


def _where_solvers_ran_off(players: Players, request: Request, found: Response) -> Response:
    """A solver that finds no minimizer cannot tell whether the cost is bounded below."""
    x, convex = request.x, request.convexity != Convexity.NONCONVEX
    for player in np.flatnonzero(convex & _any(players, np.isnan(found.move))):
        mover = np.arange(players.count) == player
        try:
            near, far = (players.held_back(x, mover, pull) for pull in PULLS)
        except (Stalled, Diverged):
            # The first solve's failure is already on record, and stands.
            continue
        # The coordinates that have an optimum hardly depend on the pull.
        running = np.abs(far - x) > 1.2 * np.abs(near - x) + PULLS[1] * players.units(x)
        limit = _along_ray(players, x, far, np.where(running, far - near, 0.0))
        found = _replaced(players, found, limit, mover & np.isfinite(limit.gain))
    return found


def _along_ray(players: Players, x: Floats, base: Floats, direction: Floats) -> Limit:
    """The limit from ``base`` on, for the players who may go on in that direction for ever."""
    low, high = players.instance.implied_box
    direction = np.where(np.isinf(np.where(direction > 0, high, low)), direction, 0.0)
    lengths = players.by_player(np.abs(direction) / players.units(x))
    if not (movers := lengths > 0).any():
        return Limit(x, np.full(players.count, np.nan))
    direction = direction / np.append(np.where(movers, lengths, 1.0), 1.0)[players.owner]
    base = np.where(players.entries_of(movers), base, x)
    movers = players.allowed(x, base + RAY[-1] * direction, movers, RAY_DRIFT * RAY[-1])
    return _limit(players, x, movers, ((base + t * direction, RAY_DRIFT * t) for t in RAY))


def _limit(
    players: Players, x: Floats, movers: Mask, path: Iterable[tuple[Floats, float]]
) -> Limit:
    """``path`` gives points at geometric distances, each with its slack in the constraints."""
    gains, move, best = _Gains(players, x), x, np.full(players.count, -np.inf)
    # Each player's last four trusted gains, and the rounding error of the last.
    last, noise = np.full((4, players.count), np.nan), np.zeros(players.count)
    for y, slack in path if movers.any() else ():
        gain, error = gains.trusted(y)
        taken = players.allowed(x, y, movers & np.isfinite(gain), slack)
        last, noise = np.where(taken, [*last[1:], gain], last), np.where(taken, error, noise)
        better = taken & (gain > best + error)
        move, best = np.where(players.entries_of(better), y, move), np.where(better, gain, best)
    return Limit(move, np.maximum(best, _extrapolated(last, noise)))


def _extrapolated(last: Floats, noise: Floats) -> Floats:
    """The limits of sequences, from their last four terms, by Aitken's method.

    A gain that nears its limit like a power of the distance rises by geometrically shrinking steps,
    so the rest of them can be summed. If that sum does not settle, as for log log x, there is none.
    """
    steps = np.diff(last, axis=0)
    ratios = steps[1:] / steps[:-1]
    before, limit = last[2:] + steps[1:] * ratios / (1 - ratios)
    settles = (np.abs(ratios) < 0.999).all(axis=0) & (np.abs(limit - before) <= 0.1 * steps[-1])
    rising = np.where(settles, limit, np.inf)
    return np.where(np.isnan(last[0]), np.nan, np.where(steps[-1] > 100 * noise, rising, last[-1]))


class _Gains:
    """What the players gain by moving from x."""

    def __init__(self, players: Players, x: Floats) -> None:
        self.players, self.x, self.at_x = players, x, players.costs(x, x)
        self.floor = 10 * players.least_gain(x, LEAST_GAIN)

    def trusted(self, y: Floats) -> tuple[Floats, Floats]:
        """The gains at y, with NaN where rounding leaves too few digits, and their errors."""
        gain, error = self.at_x - self.players.costs(self.x, y), self.players.rounding(self.x, y)
        trusted = np.isfinite(gain) & (error <= TRUSTED_GAIN * np.abs(gain) + self.floor)
        return np.where(trusted, gain, np.nan), error + GAIN_ROUNDING * np.abs(gain)


def _any(players: Players, entries: Mask) -> Mask:
    return players.by_player(entries * 1.0) > 0


def _replaced(players: Players, found: Response, other: Limit | Response, taken: Mask) -> Response:
    return found._replace(
        move=np.where(players.entries_of(taken), other.move, found.move),
        gain=np.where(taken, other.gain, found.gain),
    )
