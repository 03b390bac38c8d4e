"""The solution that a driver's runs add up to, and the message that tells of them."""

import numpy as np

from vimodel.results.solution import Solution
from vimodel.results.status import Counts, Stats, Status
from vimodel.solve.auto import FINAL
from vimodel.solve.driver import Driver, Ending

# A longer story keeps its beginning and its end.
MOST_TOLD = 4

_GAVE_UP = (Status.STALLED, Status.DIVERGED, Status.ITERATION_LIMIT)
_ADVICE = {
    Status.STATIONARY: "There may be no equilibrium; to look further, try other starts.",
    Status.INFEASIBLE: "Relax a constraint or a bound.",
    Status.ITERATION_LIMIT: "Raise max_iter, continue with start=solution, or try another method.",
    Status.TIME_LIMIT: "Raise time_limit, or continue with start=solution.",
    Status.STALLED: "There may be no equilibrium; otherwise try another method, start or tol.",
    Status.DIVERGED: "There may be no equilibrium; otherwise try a shorter step or another method.",
    Status.INTERRUPTED: "Continue with start=solution.",
}


def solution_of(driver: Driver) -> Solution:
    """The best point of all the runs, under the status that describes them as a whole."""
    endings, session = driver.endings, driver.session
    best = last = endings[-1]
    if last.status not in (Status.SOLVED, Status.NO_EQUILIBRIUM, Status.INFEASIBLE):
        best = min(endings, key=_rank)
    cut_short = driver.exhausted and best.status != Status.STATIONARY
    status = last.status if last.status in FINAL or cut_short else best.status
    sentences = [_told(ending, driver) for ending in endings]
    if len(sentences) > MOST_TOLD:
        skipped = len(sentences) - MOST_TOLD + 1
        sentences[MOST_TOLD - 2 : -1] = [f"{skipped} more attempts failed."]
    message = " Then ".join(sentences)
    if status in _GAVE_UP:
        message += _culprit(best)
    if status in _ADVICE:
        message += f" {_ADVICE[status]}"
    if status in _GAVE_UP and driver.hint:
        message += f" {driver.hint}"
    solver = session.solver if session.used or session.named else None
    counts = Counts(session.counts)
    stats = Stats(session.compilations, session.solves, solver, session.seconds, counts)
    return Solution(
        *(status, best.method, len(driver.rows), message, stats, best.certificate),
        *(driver.rows, session.used, session.boxes, driver.path),
    )


def _rank(ending: Ending) -> tuple[bool, bool, float]:
    """Stationary points come first, and among them those that no player is known to leave."""
    stationary = ending.status == Status.STATIONARY
    return not stationary, ending.better is not None, ending.certificate._first.error


def _told(ending: Ending, driver: Driver) -> str:
    name, residual = f"'{ending.method}'", ending.certificate.residual
    if ending.status == Status.SOLVED:
        finished = driver.session.counts["finishes"] > 0 and ending.method != "newton"
        how = ", accelerated and finished on the active set," if finished else ""
        figures = f"residual {residual:.1e}, tol {driver.tol:g}"
        return f"{name}{how} found a certified equilibrium ({figures})."
    if ending.status == Status.STATIONARY:
        return f"{name} met the first-order conditions, but {ending.reason}."
    if ending.status in (Status.INFEASIBLE, Status.NO_EQUILIBRIUM):
        return f"{name} proved that {ending.reason}."
    return f"{name} stopped with a residual of {residual:.1e} because {ending.reason}."


def _culprit(ending: Ending) -> str:
    """A sentence that names the condition furthest from holding."""
    first = ending.certificate._first
    instance, n = first.instance, len(first.x)
    worst = int(np.abs(first.scale.errors(first.w, first.g)).argmax())
    row = worst - instance.lifted.size
    if worst < n:
        return f" The largest error is in the condition for '{instance.layout.entry(worst)}'."
    if 0 <= row < len(instance.formulation.rows):
        return f" The largest error is in the constraint {instance.formulation.row_name(row)}."
    return ""
