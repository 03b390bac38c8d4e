"""Global optimality: whether a point that is stationary for the players is also best for them."""

from typing import NamedTuple

import numpy as np

from vimodel.numerics.arrays import Floats, Ints
from vimodel.numerics.tolerances import LEAST_GAIN
from vimodel.responses.convexity import Convexity, player_convexity
from vimodel.responses.players import Players
from vimodel.responses.responders import Request, best_responses


class GlobalOptimality(NamedTuple):
    """The convexity of each player's problem and of its constraints alone, and what follows."""

    convexity: Ints
    sets: Ints
    # Why the point may not be an equilibrium, even if it is stationary.
    objection: str | None = None
    # The point after a move by which one player is known to gain.
    better: Floats | None = None


def global_optimality(players: Players, x: Floats, error: float, tol: float) -> GlobalOptimality:
    """Judge the players at x, whose first-order error is ``error``.

    Sampling and searching raise OutOfTime at the deadline of the players' session.
    """
    convexity, sets = player_convexity(
        players.instance, x, lambda: players.sizes, players.session.remaining
    )
    # Away from stationary points a convex player gains too, so a search would show nothing.
    if (convexity == Convexity.PROVED).all() or not error <= tol:
        return GlobalOptimality(convexity, sets)
    # A gain counts as soon as the point's own error cannot explain it.
    noise, name = min(tol, max(10 * error, LEAST_GAIN)), players.formulation.player_name
    request = Request(x, convexity, sets, noise / 4, tol, moves=False, error=max(noise, 10 * error))
    found = best_responses(players, request, convexity != Convexity.PROVED)
    if (gains := found.gain > players.least_gain(x, noise)).any():
        worst = int(np.where(gains, found.gain, 0).argmax())
        return GlobalOptimality(
            np.where(gains, Convexity.NONCONVEX, convexity),
            sets,
            f"{name(worst)} gains {found.gain[worst]:.6g} by moving",
            np.where(players.owner == worst, found.move, x),
        )
    unknown = (convexity == Convexity.NONCONVEX) & ~(found.bound <= players.least_gain(x, tol))
    if not unknown.any():
        return GlobalOptimality(convexity, sets)
    who = name(int(unknown.argmax()))
    objection = f"the problem of {who} is not convex, and its global best response is unknown"
    return GlobalOptimality(convexity, sets, objection)
