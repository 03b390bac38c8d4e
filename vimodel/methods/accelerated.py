"""Adaptive extragradient with Anderson's acceleration, finished on the active set."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from vimodel.compile.instance import Point
from vimodel.complementarity.cones import are_narrow
from vimodel.complementarity.iterates import Iterate
from vimodel.complementarity.newton import polish, scale_at, solver_for
from vimodel.errors import Diverged, Stalled
from vimodel.methods.adaptive_extragradient import adaptive_step
from vimodel.methods.method import Iteration, OnSubproblems
from vimodel.methods.oracle import Oracle, completed, problem_of
from vimodel.methods.problem import Problem
from vimodel.methods.step_rule import Evaluated, StepRule
from vimodel.numerics.arrays import Floats, finite, length
from vimodel.numerics.tolerances import CONVERGED_RESIDUAL

# Anderson's depth m: how many past differences enter the least-squares problem.
MEMORY = 12
# The active set is first guessed after this many steps, and then after half as many again.
FIRST_POLISH = 6
# Variables whose typical |xᵢ| / |Fᵢ| differ by this factor are taken to be in different units.
MIXED_UNITS = 1e3
# Those get steps of their own for this many iterations, before one step for all is tried.
SCALED_ITERATIONS = 1500


@dataclass(frozen=True)
class AcceleratedExtragradient(OnSubproblems):
    """x ← Σ aⱼT(xⱼ) for the extragradient map T, where Σ aⱼ = 1 and ‖Σ aⱼ(T(xⱼ) − xⱼ)‖ is least.

    It is what ``auto`` runs on a named solver.
    """

    name = "accelerated-extragradient"
    # Convergence is fast near the solution, so further digits cost little.
    _aim = 1e-4

    def iterate(self, oracle: Oracle, start: Floats) -> Iterator[Any]:
        problem = problem_of(oracle)
        steps = np.divide(*problem.declared_sizes)
        if steps.max() >= MIXED_UNITS * steps.min():
            problem.session.log(
                "  the variables seem to be in different units, so each gets its own step"
            )
            try:
                scaled = _anderson(Evaluated(oracle, start, np.sqrt(steps)))
                yield from itertools.islice(scaled, SCALED_ITERATIONS)
                reason = f"{SCALED_ITERATIONS} iterations were not enough"
            except (Stalled, Diverged) as halt:
                reason = str(halt)
            problem.session.log(f"  starting again with one step for all, since {reason}")
        yield from _anderson(Evaluated(oracle, start))


def _anderson(x: Evaluated) -> Iterator[Iteration]:
    rule, next_polish = StepRule(x, None), FIRST_POLISH
    metric = 1.0 if x.metric is None else x.metric
    # Recent images T(x) of the extragradient map, and the fixed-point residuals T(x) − x.
    images: list[Floats] = []
    residuals: list[Floats] = []
    for count in itertools.count(1):
        planned = rule.step
        image, step = adaptive_step(x, rule)
        residual, x = (image.x - x.x) / metric, image
        point, _ = completed(x.oracle, image.x, None)
        # T depends on α, so a new α clears the memory. It may grow only then, or every 40 steps.
        if step == planned and ((images and count % 40) or rule.step < 1.19 * step):
            rule.step = step
        # The safeguard: an extrapolation that raised the residual is undone.
        if len(images) > 1 and length(residual) > 1.5 * length(residuals[-1]) * step / planned:
            x, images, residuals = x.moved(images[-1]), [], []
        elif rule.step != planned:
            images, residuals = [], []
        else:
            images, residuals = [*images[-MEMORY:], image.x], [*residuals[-MEMORY:], residual]
            x = _extrapolated(image, images, residuals, metric)
        exact = None
        if count >= next_polish:
            next_polish += count // 2
            exact = _polished(problem_of(x.oracle), point)
        yield Iteration(
            point if exact is None else Point(exact.w[: len(x.x)], exact.w), {"step": step}, exact
        )


def _extrapolated(
    image: Evaluated, images: list[Floats], residuals: list[Floats], metric: float | Floats
) -> Evaluated:
    """Anderson's type-II step, with Tikhonov damping, clipped to the bounds."""
    if len(images) < 2:
        return image
    dr, dt = np.diff(residuals, axis=0), np.diff(images, axis=0)
    gram = dr @ dr.T
    damping = 1e-10 * np.trace(gram) + 1e-14 * ((dt / metric) ** 2).sum()
    if not 0 < damping < np.inf:
        return image
    weights = np.linalg.solve(gram + damping * np.eye(len(gram)), dr @ residuals[-1])
    mixed = image.moved(np.clip(image.x - weights @ dt, *image.oracle.bounds))
    return mixed if finite(mixed.F) else image


def _polished(problem: Problem, point: Point) -> Iterate | None:
    """The exact solution, if the iterate's active set leads to it."""
    system, work = problem.instance.kkt, problem.session.work
    if point.w is None or not are_narrow(system.domain.cones):
        return None
    before, scale = system.evaluations, scale_at(system, point.w)
    best = polish(system, point.w, 10, scale, solver_for(scale, used=work.factorizations))
    work.operator_calls += system.evaluations - before
    if not best.residual <= CONVERGED_RESIDUAL:
        return None
    work.counts["finishes"] += 1
    return best
