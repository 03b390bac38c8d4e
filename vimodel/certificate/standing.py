"""Whether a point that is stationary for the players is also best for them."""

from typing import NamedTuple

import numpy as np

from vimodel.arrays import Floats, Ints, Mask
from vimodel.compile.convexity import Verdict
from vimodel.subproblems.moves import LEAST_GAIN, Moves

# Up to this many players whose convexity was only sampled are also searched globally.
MOST_SEARCHED = 2000
ROUNDING = 2e-14


class Standing(NamedTuple):
    """The verdicts on each player's problem and on its constraints alone."""

    verdicts: Ints
    sets: Ints
    # Why the point may not be an equilibrium, even if it is stationary.
    objection: str | None = None
    # The point after a move by which one player is known to gain.
    better: Floats | None = None


def standing(moves: Moves, x: Floats, error: float, tol: float) -> Standing:
    """Judge the players at x, whose first-order error is ``error``."""
    verdicts, sets = moves.verdicts(x)
    name = moves.formulation.player_name
    unknown, sampled = verdicts == Verdict.NONCONVEX, verdicts == Verdict.SAMPLED
    searched = unknown | (sampled & (sampled.sum() <= MOST_SEARCHED))
    if (verdicts == Verdict.PROVED).all():
        return Standing(verdicts, sets)
    # A gain counts as soon as the point's own error cannot explain it.
    noise = min(tol, max(10 * error, LEAST_GAIN))
    stakes, rounding = moves.by_player(moves.stakes(x)), ROUNDING * np.abs(moves.costs(x, x))

    def left(leavers: Mask, point: Floats, gain: Floats) -> Standing:
        worst = int(np.where(leavers, gain, 0).argmax())
        objection = f"{name(worst)} gains {gain[worst]:.6g} by moving"
        return Standing(verdicts, sets, objection, np.where(moves.owner == worst, point, x))

    if searched.any() and (searched := searched & moves.searchable).any():
        found = moves.globally(x, searched, sets, noise / 4, sharp=False)
        gains = searched & (found.gain > noise * stakes + rounding)
        # Away from stationary points a convex player gains too.
        if error <= tol:
            verdicts = np.where(gains, Verdict.NONCONVEX, verdicts)
        # Constraints that are not convex were left out of the search, so a gain may be infeasible.
        if (proved := gains & (sets != Verdict.NONCONVEX)).any():
            return left(proved, found.point, found.gain)
        cleared = searched & ~gains & (found.bound <= tol * stakes + rounding)
        unknown = (verdicts == Verdict.NONCONVEX) & ~cleared
    if error <= tol and (doubtful := unknown | (sampled & ~searched)).any():
        point, gain = moves.leap(x, doubtful, max(noise, 10 * error))
        if (gains := gain > noise * stakes + rounding).any():
            verdicts = np.where(gains, Verdict.NONCONVEX, verdicts)
            return left(gains, point, gain)
    if not unknown.any():
        return Standing(verdicts, sets)
    who = name(int(unknown.argmax()))
    objection = f"the problem of {who} is not convex, and its global best response is unknown"
    return Standing(verdicts, sets, objection)
