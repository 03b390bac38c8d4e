"""What one call to solve() shares among its subproblems: the solver and the clock."""

import copy
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any

import cvxpy as cp

from vimodel.errors import MethodError, ModelError, OutOfTime
from vimodel.presentation.log import Log
from vimodel.presentation.spelling import nearest
from vimodel.subproblems.work import Work

DEFAULT_SOLVER = "CLARABEL"


@cache
def installed_solvers() -> list[str]:
    return sorted(cp.installed_solvers())


class Session:
    """``named`` is the solver that the user asked for, if any. ``work`` and ``log`` are reports."""

    def __init__(
        self, solver: Any = None, options: Any = None, time_limit: float | None = None
    ) -> None:
        if solver is not None and not isinstance(solver, str):
            raise ModelError(f"solver must be a name such as 'CLARABEL', not {solver!r}.")
        if options is not None and not isinstance(options, Mapping):
            raise ModelError("solver_options must be a dict of the solver's settings.")
        self.named: str | None = None if solver is None else solver.upper()
        if self.named not in (None, "CLARABEL", "OSQP") and self.named not in installed_solvers():
            raise MethodError(
                f"The solver '{solver}' is not installed."
                f"{nearest(str(self.named), installed_solvers())} "
                f"The installed solvers are {', '.join(installed_solvers())}."
            )
        self.solver = self.named or DEFAULT_SOLVER
        self.options = dict(options or {})
        if self.solver == "HIGHS" and isinstance(self.options.get("highs_options"), Mapping):
            # CVXPY takes HiGHS's options in this dict as well as beside it.
            self.options.update(self.options.pop("highs_options"))
        self.started = time.perf_counter()
        self.deadline = None if time_limit is None else self.started + time_limit
        self.work, self.log = Work(), Log()

    @property
    def chosen(self) -> str | None:
        """The solver, if the user named it or gave it options."""
        return self.solver if self.named or self.options else None

    @contextmanager
    def timing(self, activity: str) -> Iterator[None]:
        before = self.seconds
        try:
            yield
        finally:
            self.work.seconds[activity] += self.seconds - before

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    def remaining(self) -> float | None:
        """The seconds left, if there is a limit. With none left, the run ends."""
        if self.deadline is None:
            return None
        left = self.deadline - time.perf_counter()
        if left <= 0:
            raise OutOfTime("the time limit was reached")
        return left

    def allowance(self, option: str) -> float | None:
        """The seconds left, or the user's value for a solver's time ``option`` if that is less."""
        left, own = self.remaining(), self.options.get(option)
        # SCS reads 0 as no limit.
        return min(left, own) if left and isinstance(own, int | float) and own > 0 else left

    def preferring(self, solver: str) -> "Session":
        """This session, on that solver unless the user chose one."""
        other = copy.copy(self)
        other.solver = self.chosen or solver
        return other

    def aside(self) -> "Session":
        """A session on the default solver with the same deadline, for checks."""
        other = Session()
        other.deadline = self.deadline
        return other
