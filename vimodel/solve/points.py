"""The points of a sweep, solved one after another on one compiled model."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from vimodel.compile.formulation import Formulation
from vimodel.compile.layout import as_expression, lowered_alone
from vimodel.compile.parameters import accepted, assigned, called_back, overridden
from vimodel.declaration.records import Declaration, Parameter, player_record
from vimodel.declaration.serialization import expressions_of
from vimodel.errors import ModelError, Status
from vimodel.presentation.notation import brief
from vimodel.results.solution import Solution, point_of
from vimodel.results.values import parameter_vector, plain
from vimodel.solve import entry
from vimodel.solve.validation import validated

# The statuses of rows that have no solution behind them.
INVALID, ERROR, LOST = "invalid", "error", "lost"
# Endings for which the neighbour's solution may have been a worse start than none.
_TRY_COLD = (Status.STALLED, Status.DIVERGED, Status.STATIONARY)


class GridPoint(NamedTuple):
    """A row's values of the job's ``parameters``, and then of its ``derived`` ones."""

    row: int
    values: list[Any]


class PointResult(NamedTuple):
    """One row. Only a solved point has ``values``."""

    row: int
    status: str
    message: str = ""
    values: dict[Any, Any] | None = None
    error: Exception | None = None


@dataclass(frozen=True)
class Job:
    """All that a worker needs, apart from the points."""

    declaration: Declaration
    parameters: list[Parameter]
    outputs: dict[Any, Any]
    options: dict[str, Any]
    # The CallbackParams, whose values may follow from the swept ones.
    derived: Sequence[Parameter] = ()

    def point(self, row: int, given: Sequence[Any]) -> GridPoint | PointResult:
        """A row's values, or its failure. Call this where the user's own parameters live."""
        values = []
        for parameter, value in zip(self.parameters, given, strict=True):
            try:
                values.append(accepted(parameter, value))
            except ValueError as error:
                return PointResult(row, INVALID, f"'{parameter.name()}' refuses its value: {error}")
        if self.derived:
            try:
                values += called_back(self.derived, list(zip(self.parameters, values, strict=True)))
            except Exception as error:
                return _raised(row, error)
        return GridPoint(row, values)

    @property
    def expressions(self) -> list[Any]:
        return [expressions_of(self.declaration), list(self.outputs.values())]


def is_dual(output: Any) -> bool:
    parts = output if isinstance(output, list | tuple) else [output]
    return bool(parts) and all(isinstance(part, cp.Constraint) for part in parts)


class Runner:
    """A job with its model and its outputs compiled."""

    def __init__(self, job: Job, formulation: Formulation) -> None:
        self.job, self.formulation, self.tapes = job, formulation, {}
        for name, output in job.outputs.items():
            try:
                if is_dual(output):
                    self._require_declared(output)
                elif player_record(output):
                    formulation.layout.player(output)
                else:
                    self.tapes[name] = lowered_alone(
                        formulation.layout, as_expression(output, "It")
                    )
            except ModelError as error:
                raise ModelError(f"In the output {name!r}: {error}") from None

    def _require_declared(self, output: Any) -> None:
        for constraint in output if isinstance(output, list | tuple) else [output]:
            owners = {r.owner for r in self.formulation.placed if r.constraint is constraint}
            if not owners:
                raise ModelError(
                    f"{brief(constraint)} is not one of this model's constraints. Keep the object "
                    "that subject_to returns, and pass that."
                )
            if len(owners) > 1:
                raise ModelError(
                    f"{brief(constraint)} has a multiplier for each player that declared it. Give "
                    "each player a constraint object of its own."
                )

    def run(self, points: Iterable[GridPoint], shared: bool) -> Iterator[PointResult]:
        """Each point starts from the last one that was solved.

        The swept values belong to this thread. The parameters themselves are set only if a user's
        function could read them, and never if they are ``shared`` with other workers.
        """
        job, warm = self.job, None
        observed = any(job.options.get(name) is not None for name in ("callback", "record"))
        assigns = not shared and (observed or bool(self.formulation.callbacks))
        for row, values in points:
            settings = list(zip([*job.parameters, *job.derived], values, strict=True))
            visible = settings[: len(job.parameters)] if assigns else []
            # The model's lock comes first, as it does in any solve that reads the parameters.
            with self.formulation.lock, overridden(settings), assigned(visible):
                try:
                    solution = self._solve(warm)
                    found = self._read(solution) if solution.solved else None
                    warm = solution if solution.solved else warm
                    result = PointResult(row, solution.status.value, solution.message, found)
                except Exception as error:
                    result = self._failed(row, error)
            yield result

    def _solve(self, warm: Solution | None) -> Solution:
        if warm is not None:
            options = {**self.job.options, "start": warm}
            solution = entry.solve(lambda: self.formulation, **options)
            if solution.status not in _TRY_COLD:
                return solution
        return entry.solve(lambda: self.formulation, **self.job.options)

    def _read(self, solution: Solution) -> dict[Any, Any]:
        found = {}
        for name, output in self.job.outputs.items():
            if name in self.tapes:
                tape, parameters = self.tapes[name]
                p = parameter_vector(point_of(solution).instance, parameters)
                with np.errstate(all="ignore"):
                    found[name] = plain(np.array(tape("value", p=p, x=point_of(solution).x)))
            elif player_record(output):
                found[name] = solution.payoff(output)
            else:
                found[name] = solution.dual(output)
        return found

    def _failed(self, row: int, error: Exception) -> PointResult:
        if isinstance(error, ModelError):
            try:
                with self.formulation.in_use():
                    validated(self.formulation)
            except ModelError as fault:
                return PointResult(row, INVALID, str(fault))
        return _raised(row, error)


def _raised(row: int, error: Exception) -> PointResult:
    return PointResult(row, ERROR, f"{type(error).__name__}: {error}", error=error)
