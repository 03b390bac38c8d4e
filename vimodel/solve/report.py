"""The solution that a driver's runs add up to, and the message and log lines that tell of them."""

import numpy as np

from vimodel.certificate.certificate import Certificate
from vimodel.certificate.reasons import reason
from vimodel.compile.instance import Instance, Point
from vimodel.errors import Status
from vimodel.methods.problem import Problem
from vimodel.presentation.log import counted, tallied
from vimodel.results.solution import Solution, Trace
from vimodel.results.stats import Counts, Stats
from vimodel.solve.auto import FINAL
from vimodel.solve.conflict import diagnosis
from vimodel.solve.driver import GAVE_UP, Driver, Ending
from vimodel.solve.limits import size_limits

# A longer story keeps its beginning and its end.
MOST_TOLD = 4

_ADVICE = {
    Status.STATIONARY: "There may be no equilibrium; to look further, try other starts.",
    Status.INFEASIBLE: "Relax a constraint or a bound.",
    Status.ITERATION_LIMIT: "Raise max_iter, continue with start=solution, or try another method.",
    Status.TIME_LIMIT: "Raise time_limit, or continue with start=solution.",
    Status.STALLED: "Try another method, start or tol. If all fail, there may be no equilibrium.",
    Status.DIVERGED: "Try a shorter step or another method. If all fail, there may be no solution.",
    Status.INTERRUPTED: "Continue with start=solution.",
}
_OUT_OF_STAGES = (
    "'auto' gives its later methods limits of its own, which max_iter does not raise. Name a "
    "method to run it for longer, or try another start. If all fail, there may be no equilibrium."
)


def solution_of(driver: Driver) -> Solution:
    """The best point of all the runs, under the status that describes them as a whole."""
    endings, session = driver.endings, driver.session
    best = last = endings[-1]
    if last.status not in (Status.SOLVED, Status.NO_EQUILIBRIUM, Status.INFEASIBLE):
        best = min(endings, key=_rank)
    if best is not last:
        run = next(k for k, ending in enumerate(endings, 1) if ending is best)
        session.log(f"keeping the point of run {run}, by '{best.method}', which came nearest")
    cut_short = driver.exhausted and best.status != Status.STATIONARY
    status = last.status if last.status in FINAL or cut_short else best.status
    sentences = [_told(ending, driver) for ending in endings]
    if len(sentences) > MOST_TOLD:
        skipped = len(sentences) - MOST_TOLD + 1
        sentences[MOST_TOLD - 2 : -1] = [f"{skipped} more attempts failed."]
    message = " Then ".join(sentences)
    if status in GAVE_UP:
        message += f" {reason(best.point)}"
    conflict = None
    if status in (Status.INFEASIBLE, Status.NO_EQUILIBRIUM):
        problem = Problem(best.point.instance, session, Point(best.point.x))
        conflict, sentence = diagnosis(problem, status)
        message = f"{message} {sentence}".rstrip()
    message = " ".join([message, *size_limits(driver, best, status)])
    if status == Status.ITERATION_LIMIT and best.budgeted and not driver.exhausted:
        message += f" {_OUT_OF_STAGES}"
    elif status in _ADVICE:
        message += f" {_ADVICE[status]}"
    if status in GAVE_UP and driver.hint:
        message += f" {driver.hint}"
    work, history, seconds = session.work, driver.history, session.seconds
    timing = {**work.seconds, "solving": seconds - sum(work.seconds.values())}
    stats = Stats(
        *(
            work.compilations,
            work.solves,
            work.solver or session.named,
        ),
        *(seconds, Counts(work.counts), Counts(work.factorizations)),
        {name: timing[name] for name in ("compiling", "solving", "certifying")},
    )
    trace = Trace(history.rows, history.path, work.programs, work.boxes, conflict)
    return Solution(
        status, best.method, len(history.rows), message, stats, Certificate(best.point), trace
    )


def model_lines(instance: Instance) -> list[str]:
    """The log's account of the model's size and structure."""
    formulation, layout, system = instance.formulation, instance.layout, instance.kkt
    declaration, rows, pattern = formulation.declaration, formulation.rows, system.compiled.pattern
    bounded = int((np.isfinite(instance.lower) | np.isfinite(instance.upper)).sum())
    model = {
        "player": layout.players,
        "equality row": int(rows.equality.sum()),
        "inequality row": int(rows.inequality.sum()),
        "cone": sum(len(cone.index) for cone in rows.cones),
        "function operator": len(formulation.callbacks),
    }
    kkt = {
        "epigraph variable": len(instance.lifted.lower),
        "multiplier": len(instance.lifted.rows),
        "defined variable": pattern.matrix.shape[0] - pattern.n,
        "nonzero": len(pattern.data),
    }
    form = "affine" if system.affine else "nonlinear"
    title = f"{declaration.kind} '{declaration.name}'" if declaration.name else declaration.kind
    model_text, kkt_text = (
        "".join(f", {counted(n, noun)}" for noun, n in own.items() if n) for own in (model, kkt)
    )
    return [
        f"{title}: {counted(layout.size, 'variable')} ({bounded:,} bounded){model_text}"
        + "; some constraints move with the rivals" * bool(formulation.quasi.any()),
        f"KKT system: {form}, {counted(pattern.n, 'unknown')}{kkt_text}",
    ]


def cost_lines(solution: Solution) -> list[str]:
    """The log's account of what the solve took."""
    stats, lines = solution.stats, []
    if stats.linear_algebra:
        lines.append(f"linear algebra: {tallied(stats.linear_algebra)}")
    if stats.solver:
        solves = counted(stats.subproblem_solves, "solve")
        lines.append(f"{stats.solver}: {solves}, {counted(stats.compilations, 'compilation')}")
    shares = ", ".join(f"{name} {seconds:.3f} s" for name, seconds in stats.timing.items())
    return [*lines, f"{solution.status} in {stats.seconds:.3f} s: {shares}"]


def _rank(ending: Ending) -> tuple[bool, bool, float]:
    """Stationary points come first, and among them those that no player is known to leave."""
    stationary = ending.status == Status.STATIONARY
    return not stationary, ending.better is not None, ending.point.error


def _move(ending: Ending) -> str:
    """The entry that changes most when a player moves to its better point, if one is known."""
    if (better := ending.better) is None:
        return ""
    x, layout = ending.point.x, ending.point.instance.layout
    k = int(np.abs(better - x).argmax())
    return f" It would take '{layout.entry(k)}' from {x[k]:.6g} to {better[k]:.6g}."


def _told(ending: Ending, driver: Driver) -> str:
    name, residual = f"'{ending.method}'", ending.point.residual
    if ending.status == Status.SOLVED:
        figures = f"residual {residual:.1e}, tol {driver.tol:g}"
        return f"{name} found a certified equilibrium ({figures})."
    if ending.status == Status.STATIONARY:
        return f"{name} met the first-order conditions, but {ending.reason}.{_move(ending)}"
    if ending.status in (Status.INFEASIBLE, Status.NO_EQUILIBRIUM):
        return f"{name} proved that {ending.reason}."
    return f"{name} stopped with a residual of {residual:.1e} because {ending.reason}."
