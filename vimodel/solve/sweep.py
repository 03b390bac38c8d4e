"""``sweep``: a table of equilibria over a grid of parameter values."""

from __future__ import annotations

import itertools
import sys
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from vimodel.compile.formulation import Formulation
from vimodel.compile.layout import parameter_value
from vimodel.compile.user_data import fitted, real_array
from vimodel.declaration.records import Axis, Parameter, player_record
from vimodel.errors import ConvergenceWarning, Interrupted, ModelError
from vimodel.labels.fitting import shares_labels
from vimodel.labels.index_sets import is_pandas
from vimodel.labels.usage import axes_in_use
from vimodel.presentation.notation import brief
from vimodel.solve.given import detached
from vimodel.solve.long_form import LongForm
from vimodel.solve.points import (
    ERROR,
    INVALID,
    GridPoint,
    Job,
    PointResult,
    Runner,
)
from vimodel.solve.scenario import settings_of
from vimodel.solve.workers import distribute


def sweep(
    formulation: Formulation,
    values: Any,
    outputs: Any,
    executor: Any,
    options: dict[str, Any],
    tidy: bool,
) -> Any:
    """A DataFrame with a row for each point of the grid; the last parameter varies fastest."""
    from tqdm import tqdm

    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise ModelError(f"executor must be a concurrent.futures.Executor, not {brief(executor)}.")
    if not isinstance(executor, Executor) and hasattr(executor, "get_executor"):
        raise ModelError(
            "executor must be a concurrent.futures.Executor: pass client.get_executor()."
        )
    values = _with_fixed(formulation, values, options.pop("parameters", None))
    grid, verbose = _grid(formulation, values), options.pop("verbose", False)
    runner = _runner(formulation, list(values), outputs, options)
    shaped = LongForm(formulation, list(values), outputs).of if tidy else lambda table: table
    points = list(itertools.product(*grid))
    # A value that has a name is shown by it.
    axes = zip(values.values(), grid, strict=True)
    shown = list(itertools.product(*(own if isinstance(own, Mapping) else v for own, v in axes)))
    outcomes: list[PointResult] = []
    bar = tqdm(total=len(points), unit="point", file=sys.stderr) if verbose else None

    def record(outcome: PointResult) -> None:
        outcomes.append(outcome)
        if bar is not None:
            bar.update()

    def valid_points() -> Iterator[GridPoint]:
        for row, given in enumerate(points):
            if isinstance(point := runner.job.point(row, given), GridPoint):
                yield point
            else:
                record(point)

    try:
        if executor is None:
            for outcome in runner.run(valid_points(), shared=False):
                record(outcome)
        else:
            distribute(runner.job, list(valid_points()), executor, record)
    except KeyboardInterrupt:
        raise Interrupted(shaped(_table(runner.job, shown, outcomes))) from None
    finally:
        if bar is not None:
            bar.close()
    _report(sorted(outcomes, key=lambda outcome: outcome.row))
    return shaped(_table(runner.job, shown, outcomes))


def _with_fixed(formulation: Formulation, values: Any, fixed: Any) -> dict[Any, Any]:
    """The grid's axes, after one of a single value for each parameter that is ``fixed``."""
    if not isinstance(values, Mapping):
        raise ModelError("values must map parameters to sequences, as in {tax: [0, 1, 2]}.")
    settings = [] if fixed is None else settings_of(formulation, fixed)
    for parameter in (q for q, _ in settings if any(q is swept for swept in values)):
        raise ModelError(f"'{parameter.name()}' is swept, so it cannot be among `parameters` too.")
    return {**{parameter: [value] for parameter, value in settings}, **values}


def _grid(formulation: Formulation, values: Mapping[Any, Any]) -> list[list[Any]]:
    grid = []
    for parameter, sequence in values.items():
        if not isinstance(parameter, cp.Parameter):
            raise ModelError(
                f"The keys of values must be cp.Parameters; {brief(parameter)} is not."
            )
        what = f"The values of '{parameter.name()}'"
        if parameter.attributes["sparsity"]:
            raise ModelError(f"{what} cannot be swept, since it is sparse; sweep a factor of it.")
        if isinstance(parameter, cp.CallbackParam):
            raise ModelError(f"{what} come from its callback; sweep the parameters that it reads.")
        if hasattr(sequence, "to_numpy"):
            sequence = sequence.to_numpy()
        elif isinstance(sequence, Mapping):
            sequence = sequence.values()
        scalar = not isinstance(sequence, Iterable) or getattr(sequence, "ndim", 1) == 0
        if scalar or isinstance(sequence, str):
            raise ModelError(f"{what} must be a sequence, such as a list, not {brief(sequence)}.")
        sequence = list(sequence)
        has_tables = any(map(is_pandas, sequence))
        axes = axes_in_use(formulation.declaration, parameter) if has_tables else None
        grid.append([_value(parameter, axes, given, what) for given in sequence])
    return grid


def _value(parameter: Parameter, axes: tuple[Axis, ...] | None, given: Any, what: str) -> Any:
    # A table with none of the parameter's labels, such as one counted from 0, is a plain array.
    if axes and is_pandas(given) and shares_labels(given.index, axes):
        given = fitted(given, axes, f"a value of '{parameter.name()}'")
    value = real_array(given)
    if value is None:
        raise ModelError(f"{what} must be real numbers, but one is {brief(given)}.")
    if value.shape != parameter.shape:
        raise ModelError(
            f"{what} must each have its shape, {parameter.shape}, but one has {value.shape}."
        )
    return np.array(value, dtype=float)[()]


def _runner(
    formulation: Formulation, parameters: list[Parameter], outputs: Any, options: dict[str, Any]
) -> Runner:
    """Check all that does not depend on the point, so that a slip is an error and not a row."""
    if not isinstance(outputs, Mapping):
        raise ModelError("outputs must map names to expressions, as in {'price': price}.")
    columns = Counter([*(parameter.name() for parameter in parameters), "status", *outputs])
    for name in (name for name, count in columns.items() if count > 1):
        raise ModelError(f"Two columns would be named {name!r}; rename a parameter or an output.")
    # Workers need only an earlier solution's numbers, which are far cheaper to send.
    options["start"] = detached(options.get("start"), "start")
    runner = Runner(Job(formulation.declaration, parameters, dict(outputs), options), formulation)
    read = [*formulation.parameters, *(q for _, own in runner.tapes.values() for q in own)]
    used, swept = set(map(id, read)), set(map(id, parameters))
    derived = {id(q): q for q in read if isinstance(q, cp.CallbackParam)}
    for parameter in parameters:
        # Any parameter may be one that a CallbackParam reads.
        if id(parameter) not in used and not derived:
            raise ModelError(
                f"The parameter '{parameter.name()}' is in neither the model nor the outputs. If a "
                "function operator reads it, list it in that operator's `of`."
            )
    for parameter in read:
        if id(parameter) not in swept and id(parameter) not in derived:
            parameter_value(parameter)
    runner.job = replace(runner.job, derived=list(derived.values()))
    return runner


def _report(outcomes: list[PointResult]) -> None:
    failed = [outcome for outcome in outcomes if outcome.values is None]
    errors = [outcome.error for outcome in failed if outcome.error is not None]
    # With nothing but exceptions, the call is at fault rather than some of its points.
    if errors and all(outcome.status in (ERROR, INVALID) for outcome in outcomes):
        raise errors[0]
    if failed:
        counts = Counter(outcome.status for outcome in failed)
        warnings.warn(
            f"{len(failed)} of {len(outcomes)} points were not solved "
            f"({', '.join(f'{count} {status}' for status, count in counts.items())}). "
            f"Row {failed[0].row}: {failed[0].message}",
            ConvergenceWarning,
            stacklevel=4,
        )


def _table(job: Job, points: list[tuple[Any, ...]], outcomes: list[PointResult]) -> Any:
    import pandas as pd

    outcomes = sorted(outcomes, key=lambda outcome: outcome.row)
    rows = [outcome.row for outcome in outcomes]
    columns = {
        parameter.name(): _column([points[row][k] for row in rows])
        for k, parameter in enumerate(job.parameters)
    }
    columns["status"] = [outcome.status for outcome in outcomes]
    for name, output in job.outputs.items():
        solved = (outcome.values[name] for outcome in outcomes if outcome.values is not None)
        like = next(solved, np.zeros(getattr(player_record(output) or output, "shape", ())))
        columns[name] = _column(
            [_blank(like) if o.values is None else o.values[name] for o in outcomes]
        )
    index = pd.RangeIndex(len(rows)) if rows == list(range(len(rows))) else pd.Index(rows)
    table = pd.DataFrame(columns, index=index)
    table.attrs["messages"] = {o.row: o.message for o in outcomes if o.values is None}
    return table


def _blank(like: Any) -> Any:
    """NaN in the shape of a value, so that a column of arrays can be stacked."""
    if isinstance(like, list):
        return [_blank(part) for part in like]
    return np.full(np.shape(like), np.nan)[()]


def _column(cells: list[Any]) -> Any:
    column = np.empty(len(cells), float if all(isinstance(c, float) for c in cells) else object)
    for k, cell in enumerate(cells):
        column[k] = cell
    return column
