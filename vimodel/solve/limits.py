"""The limits of size that may have decided a status, for the solution's message."""

from vimodel.concave.market import limit_exceeded
from vimodel.errors import Status
from vimodel.responses.responders import MOST_SEARCHED, unsearched
from vimodel.solve.auto import MOST_PLAYERS, MOST_UNSEARCHABLE
from vimodel.solve.driver import GAVE_UP, Driver, Ending


def size_limits(driver: Driver, best: Ending, status: Status) -> list[str]:
    """A sentence for each thing that a smaller model would have had tried."""
    point, limits = best.point, list[str]()
    if status == Status.SOLVED:
        if (skipped := unsearched(point.optimality.convexity)).any() and (
            skipped & point.players.searchable
        ).any():
            limits.append(
                f"at most {MOST_SEARCHED:,} players whose convexity is only sampled are searched "
                "globally, so these were tested by far moves"
            )
    elif status in (*GAVE_UP, Status.STATIONARY) and driver.automatic and not driver.exhausted:
        players = driver.instance.layout.players
        if limit := limit_exceeded(driver.instance):
            limits.append(limit)
        elif players > MOST_PLAYERS:
            limits.append(
                f"'auto' solves best responses in turn for at most {MOST_PLAYERS} players"
            )
        elif (
            players > MOST_UNSEARCHABLE
            and best.better is not None
            and not point.players.searchable.all()
        ):
            limits.append(
                f"'auto' looks further for at most {MOST_UNSEARCHABLE} players, if one is not "
                "convex and cannot be searched globally"
            )
    return [f"A limit of size applied: {limit}." for limit in limits]
