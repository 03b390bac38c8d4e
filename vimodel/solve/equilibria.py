"""Listing equilibria: all of them for a market with concave costs, and otherwise those found."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from vimodel.compile.formulation import Formulation
from vimodel.compile.instance import Instance, Point
from vimodel.complementarity.newton import scale_at
from vimodel.concave.enumeration import Enumeration
from vimodel.concave.market import MOST_BRANCHED, Market, market_of
from vimodel.errors import Halt, Interrupted, ModelError, Status
from vimodel.methods.concave_market import nearby_stationary
from vimodel.methods.method import Iteration, Method, objection_to
from vimodel.methods.newton import Newton
from vimodel.methods.oracle import Oracle
from vimodel.methods.problem import Problem
from vimodel.numerics.arrays import Floats
from vimodel.numerics.tolerances import DEFAULT_TOL, PARTING_RESIDUAL, SAME_EQUILIBRIUM
from vimodel.results.equilibria import Equilibria
from vimodel.results.solution import Solution, point_of
from vimodel.solve.auto import run_auto
from vimodel.solve.driver import Driver
from vimodel.solve.entry import is_count, require_positive
from vimodel.solve.history import History
from vimodel.solve.report import solution_of
from vimodel.solve.validation import validated
from vimodel.starts.points import default_start, random_start
from vimodel.starts.repair import is_defined
from vimodel.subproblems.session import Session

# The search from random starts ends after this many in a row find nothing new, or this many in all.
FRUITLESS, MOST_STARTS = 60, 300
STEPS_PER_START = 80


@dataclass(frozen=True)
class _Found(Method):
    """Hands the enumeration's point to the driver, to be certified like any other."""

    name = "branch-and-bound"

    x: Floats

    def iterate(self, oracle: Oracle, x: Floats) -> Iterator[Any]:
        yield Iteration(Point(self.x), {}, preferred=True)


def equilibria(formulation: Formulation, limit: Any, time_limit: Any) -> Equilibria:
    if limit is not None and not is_count(limit, 1):
        raise ModelError(f"limit must be a whole number, at least 1, not {limit!r}.")
    if time_limit is not None:
        require_positive("time_limit", time_limit, finite=False)
    clock = Session(time_limit=None if time_limit == math.inf else time_limit)
    with formulation.lock, np.errstate(all="ignore"):
        search = _Search(validated(formulation), clock)
        market = market_of(search.instance, MOST_BRANCHED)
        try:
            for solution in (
                search.sampled(market) if isinstance(market, str) else search.enumerated(market)
            ):
                search.add(solution)
                if len(search.found) == limit:
                    return Equilibria(search.found, False, f"the search stopped at limit={limit}")
        except Halt as halt:
            search.doubt = str(halt)
        except KeyboardInterrupt:
            raise Interrupted(
                Equilibria(search.found, False, "Ctrl-C stopped the search")
            ) from None
    return Equilibria(search.found, search.doubt is None, search.doubt)


class _Search:
    def __init__(self, instance: Instance, clock: Session) -> None:
        self.instance, self.clock = instance, clock
        self.found: list[Solution] = []
        # Why the list may be incomplete.
        self.doubt: str | None = None

    def add(self, solution: Solution) -> None:
        if solution.solved and not any(self._same(old, solution) for old in self.found):
            self.found.append(solution)

    def _same(self, old: Solution, new: Solution) -> bool:
        """Whether two solutions are close in every coordinate, and nothing parts them.

        Closeness alone would merge a close pair, or any two points that are far from the origin.
        But between two isolated solutions the residual rises, and between two approximations of
        one it does not.
        """
        first, second = point_of(old), point_of(new)
        low, high = self.instance.implied_box
        sizes = np.maximum(np.abs(first.x), first.scale.typical_columns[: len(low)])
        if (np.abs(second.x - first.x) > SAME_EQUILIBRIUM * np.minimum(sizes, high - low)).any():
            return False
        if first.instance.lifted is not second.instance.lifted:
            return True
        system, w = first.instance.kkt, first.w
        scale = scale_at(system, w)
        ends, between = (
            max(scale.residual(v, system.value(v)) for v in w + np.c_[shares] * (second.w - w))
            for shares in ([0.0, 1.0], [0.3, 0.6])
        )
        return between <= 2 * ends + PARTING_RESIDUAL

    def _run(self, method: Method | None, point: Point, max_iter: int | None) -> Solution:
        self.clock.remaining()
        session = self.clock.aside()
        driver = Driver(self.instance, History(session), DEFAULT_TOL, max_iter)
        problem = Problem(self.instance, session, point, given=method is not None)
        if method is None:
            run_auto(driver, problem)
        else:
            driver.run(method, problem)
        if driver.aborted:
            raise KeyboardInterrupt
        solution = solution_of(driver)
        if solution.status == Status.TIME_LIMIT:
            self.clock.remaining()
        return solution

    def enumerated(self, market: Market) -> Iterator[Solution]:
        enumeration = Enumeration(market, self.clock)
        for x in enumeration.candidates():
            if (market.regrets(x) > 1e-5 * market.payoff_scale).any():
                continue
            solution = self._run(_Found(x), Point(x), None)
            if not solution.solved and (point := nearby_stationary(market, x)):
                solution = self._run(_Found(point.x), point, None)
            # A candidate is dropped only when some player is seen to gain by leaving it.
            enumeration.doubts += not (
                solution.solved or point_of(solution).optimality.better is not None
            )
            yield solution
        if enumeration.doubts:
            self.doubt = "some equilibria could not be shown to be isolated"

    def sampled(self, obstacle: str) -> Iterator[Solution]:
        instance, random = self.instance, np.random.default_rng(0)
        first = self._run(None, Point(default_start(instance)), None)
        if first.status == Status.INFEASIBLE:
            return
        self.doubt = f"it comes from several starts, and no proof applies ({obstacle})"
        yield first
        centre = point_of(first).x if first.solved else default_start(instance)
        sizes = point_of(first).scale.typical_columns[: len(centre)]
        method, fruitless = None if objection_to(Newton(), instance) else Newton(), 0
        for _ in range(MOST_STARTS):
            before, x = len(self.found), random_start(instance, random, centre, sizes)
            # Equilibria often lie on the boundary, which random points miss.
            corner = np.where(random.random(len(x)) < 0.5, *instance.implied_box)
            x = np.where(
                (random.random(len(x)) < random.random() / 2) & np.isfinite(corner), corner, x
            )
            if is_defined(instance, x):
                yield self._run(method, Point(x), STEPS_PER_START)
            fruitless = 0 if len(self.found) > before else fruitless + 1
            if fruitless >= FRUITLESS:
                return
