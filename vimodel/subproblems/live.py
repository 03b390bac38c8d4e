"""A live solver: an object that is set up once in a run, and then given new numbers.

Each solver has a file ``live_<name>.py``. Its table of statuses leaves out "almost" infeasible or
unbounded, which proves nothing.
"""

from abc import ABC, abstractmethod
from typing import Any, Self

from vimodel.numerics.tolerances import LOOSE_SOLVE, TIGHT_SOLVE
from vimodel.subproblems.adapter import FAILED, SOLVED, SolverResult
from vimodel.subproblems.data_map import DataMap
from vimodel.subproblems.program import Data
from vimodel.subproblems.session import Session


class BadData(Exception):
    """A live solver cannot take these numbers."""


class Live(ABC):
    """The tries of one solve: the updated solver, a fresh one, and one with a looser tolerance."""

    # Whether a looser tolerance can turn a failure into an answer.
    loosens = True
    accuracy = TIGHT_SOLVE

    def __init__(self, data_map: DataMap, session: Session) -> None:
        self.data_map, self.session = data_map, session
        self.solver: Any = None
        self.last: Any = None

    def aiming_for(self, accuracy: float) -> Self:
        self.accuracy = accuracy
        return self

    def solve(self, data: Data) -> SolverResult:
        try:
            return self._tries(data)
        except BadData as error:
            return SolverResult(FAILED, detail=str(error))

    def _tries(self, data: Data) -> SolverResult:
        # Only a solver whose latest solve succeeded is kept.
        solver, self.solver = self.solver, None
        outcome = None
        if solver is not None:
            solver = self.update(solver, data, self.last)
            outcome = self.run(solver)
        # An updated solver keeps the scaling of its first data, so a failure is retried afresh.
        if outcome is None or outcome.status != SOLVED:
            # No solver's time limit cuts its set-up short.
            self.session.remaining()
            solver = self.set_up(data, self.accuracy)
            outcome = self.run(solver)
        if outcome.status == SOLVED:
            self.solver, self.last = solver, data
        elif outcome.status == FAILED and self.loosens and self.accuracy < LOOSE_SOLVE:
            self.session.remaining()
            return self.run(self.set_up(data, LOOSE_SOLVE))
        return outcome

    @abstractmethod
    def set_up(self, data: Data, tolerance: float) -> Any: ...

    @abstractmethod
    def update(self, solver: Any, data: Data, last: Data) -> Any:
        """A solver that holds ``data``: this one, unless it cannot take the change."""

    @abstractmethod
    def run(self, solver: Any) -> SolverResult: ...
