"""Every method on every solver, for ``vm.compare`` and the command ``vimodel compare``."""

from __future__ import annotations

import dataclasses
import inspect
import math
import textwrap
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from vimodel.compile.source import formulation_of
from vimodel.dsl.model import Model
from vimodel.errors import Interrupted, MethodError, ModelError
from vimodel.methods.catalog import METHODS, available, resolve
from vimodel.methods.method import Method, traits_of
from vimodel.numerics.arrays import Floats
from vimodel.numerics.tolerances import SAME_RUN_ENDING
from vimodel.presentation.notation import brief
from vimodel.presentation.spelling import nearest
from vimodel.problems import rotation
from vimodel.results.solution import Solution, point_of
from vimodel.solve import entry
from vimodel.solve.given import given_point
from vimodel.solve.scenario import scenario
from vimodel.solve.validation import validated
from vimodel.subproblems.session import Session, installed_solvers

REFUSED = "refused"
_COLUMNS = {
    **dict.fromkeys(("model", "method", "solver", "status"), None),
    **dict.fromkeys(("iterations", "operator_calls"), "Int64"),
    **dict.fromkeys(("seconds", "residual"), "float64"),
}


def compare(models: Any, methods: Any = None, solvers: Any = None, **options: Any) -> Any:
    """Run each method on each model and solver, and return a DataFrame with a row for each run.

    ``models`` is one model, or a mapping from names to models. ``methods`` is a name or a
    ``Method``, a list of them, or a mapping from labels to them; by default, "auto" and all that
    can take one of the models. ``solvers`` is a name, a list, or "all"; by default none is named.
    A method without subproblems runs once, with no solver. ``options`` go to every ``solve``.

    A pair that cannot run has the status "refused", and ``table.attrs["refusals"]`` says why. Each
    run follows an untimed one of a single iteration, so that ``seconds`` leaves out compiling.

    >>> import vimodel as vm
    >>> table = vm.compare(vm.problems.ball(), "extragradient", ["CLARABEL", "OSQP"])
    >>> table[["model", "method", "solver", "status"]]
      model         method    solver   status
    0  Ball  extragradient  CLARABEL   solved
    1  Ball  extragradient      OSQP  refused
    """
    named = _named_models(models)
    pairs = pairings(named.values(), methods, solvers)
    _require_options(named, pairs, options)
    rows: list[tuple[Any, ...]] = []
    refusals: list[str] = []
    try:
        for name, model in named.items():
            for cell in cells(model, pairs, **options):
                rows.append((name, cell.method, cell.solver, *cell.outcome))
                if cell.solution is None:
                    refusals.append(f"{name}, {cell.name}: {cell.reason}")
    except KeyboardInterrupt:
        raise Interrupted(_frame(rows, refusals)) from None
    except Exception as error:
        vars(error)["result"] = _frame(rows, refusals)
        raise
    return _frame(rows, refusals)


class Pairing(NamedTuple):
    """A method under its label, and a solver. A ``method`` of None stands for "auto"."""

    label: Any
    method: Method | None
    solver: str | None


class Cell(NamedTuple):
    """One run. Without a solution, ``reason`` says why the method or the solver refused."""

    method: str
    solver: str | None
    solution: Solution | None
    reason: str = ""

    @property
    def name(self) -> str:
        return f"{self.method}, {self.solver}" if self.solver else self.method

    @property
    def outcome(self) -> tuple[Any, ...]:
        """The status, iterations, operator calls, seconds and residual."""
        if (found := self.solution) is None:
            return REFUSED, None, None, math.nan, math.nan
        calls = max(found.history["operator_calls"], default=0)
        return found.status.value, found.iterations, calls, found.stats.seconds, found.residual

    def to_dict(self) -> dict[str, Any]:
        found = self.solution
        return {
            "method": self.method,
            "solver": self.solver,
            "status": found.status.value if found else REFUSED,
            "iterations": found and found.iterations,
            "seconds": found and found.stats.seconds,
            "residual": found.residual if found and found.residual < float("inf") else None,
            "message": found.message if found else self.reason,
        }


def pairings(
    models: Iterable[Model], methods: Any, solvers: Any, otherwise: Sequence[str | None] = (None,)
) -> list[Pairing]:
    """What to run on each model. A misspelt name is an error here, and not a refusal later.

    Without ``solvers``, "auto" does what a plain solve() does, and the rest use ``otherwise``.
    """
    if methods is None:
        able = {name for model in models for name in available(model)}
        methods = ["auto", *(name for name in METHODS if name in able)]
    labelled = _labelled(methods)
    asked = otherwise if solvers is None else _listed(solvers, "solvers")
    if len(asked) == 1 and isinstance(asked[0], str) and asked[0].lower() == "all":
        asked = installed_solvers()
    named = list(dict.fromkeys(Session(solver).named for solver in asked))
    pairs = []
    for label, method in labelled.items():
        uses_solver = solvers is not None if method is None else traits_of(method).uses_solver
        pairs += [Pairing(label, method, solver) for solver in (named if uses_solver else [None])]
    return pairs


def cells(model: Model, pairs: Sequence[Pairing], **options: Any) -> Iterator[Cell]:
    """The runs, one by one. They neither warn of a status nor set the variables' values."""
    for label, method, solver in pairs:
        own = dict(options)
        if method is not None and not traits_of(method).uses_solver:
            own.pop("solver_options", None)
        run = partial(
            entry.solve, partial(formulation_of, model), method or "auto", solver=solver, **own
        )
        try:
            if entry.is_count(own.get("max_iter"), 1) or own.get("max_iter") is None:
                # Otherwise whichever run came first would pay for compiling what the others reuse.
                run(max_iter=1, callback=None, record=None, verbose=False)
            cell = Cell(label, solver, run())
        except MethodError as error:
            cell = Cell(label, solver, None, str(error))
        except Exception as error:
            error.add_note(f"This was in the run of {Cell(label, solver, None).name} on {model!r}.")
            raise
        yield cell


def _named_models(models: Any) -> dict[Any, Model]:
    if isinstance(models, Model):
        return {models.name or "model": models}
    if not isinstance(models, Mapping):
        raise ModelError(
            "models must be a model, or a mapping from names to models, "
            f"not {type(models).__name__}."
        )
    if not models:
        raise ModelError("models is empty, so there is nothing to compare.")
    for name, model in models.items():
        if not isinstance(model, Model):
            raise ModelError(
                f"models[{name!r}] must be a Game, VI or EquilibriumProblem, "
                f"not {type(model).__name__}."
            )
    return dict(models)


def _listed(given: Any, what: str) -> list[Any]:
    items = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not items:
        raise ModelError(f"{what} is empty; leave it out to get the default.")
    return items


def _labelled(methods: Any) -> dict[Any, Method | None]:
    """Each method under its name, followed by what tells it from others of that name."""
    given = _listed(methods, "methods")
    if isinstance(methods, Mapping):
        return {label: resolve(method) for label, method in methods.items()}
    distinct = list({id(method): method for method in map(resolve, given)}.values())
    names = ["auto" if method is None else method.name for method in distinct]
    settings = list(map(_settings, distinct))
    labels = []
    for name, own in zip(names, settings, strict=True):
        namesakes = [theirs for other, theirs in zip(names, settings, strict=True) if other == name]
        differing = [
            f"{key}={text}"
            for key, text in own.items()
            if any(theirs.get(key) != text for theirs in namesakes)
        ]
        labels.append(f"{name}({', '.join(differing)})" if differing else name)
    total, seen, labelled = Counter(labels), Counter[str](), {}
    for label, method in zip(labels, distinct, strict=True):
        seen[label] += 1
        labelled[f"{label} #{seen[label]}" if total[label] > 1 else label] = method
    return labelled


def _settings(method: Any) -> dict[str, str]:
    """The settings that are not None, as text that is the same in every session."""
    if dataclasses.is_dataclass(method):
        values = {field.name: getattr(method, field.name) for field in dataclasses.fields(method)}
    else:
        values = getattr(method, "__dict__", {})
    return {
        key: getattr(value, "__name__", type(value).__name__) if callable(value) else _text(value)
        for key, value in values.items()
        if value is not None and not key.startswith("_")
    }


def _text(value: Any) -> str:
    return str(value) if np.isscalar(value) else brief(value, 30)


def _require_options(
    models: Mapping[Any, Model], pairs: Sequence[Pairing], options: Mapping[str, Any]
) -> None:
    """Raise now what would otherwise end a long comparison halfway."""
    parameters = inspect.signature(entry.solve).parameters.values()
    known = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY and p.name != "solver"]
    for name in (name for name in options if name not in known):
        raise ModelError(
            f"compare has no option '{name}'.{nearest(name, ['methods', 'solvers', *known])} "
            f"The options are {', '.join(known)}."
        )
    for name, model in models.items():
        try:
            formulation = formulation_of(model)
            with formulation.in_use(), scenario(formulation, options.get("parameters"), False):
                instance = validated(formulation)
                if options.get("start") is not None:
                    given_point(instance, options["start"], "start")
        except ModelError as error:
            raise ModelError(f"The model {name!r}: {error}") from error
    # `solve` checks the values of its options, and only a solver knows its own settings, so a tiny
    # model goes first: for no iterations, and then for one projection on each solver.
    probe = partial(entry.solve, partial(formulation_of, rotation()), "projection")
    partial(probe, **options)(max_iter=0, start=None, verbose=False, parameters=None)
    if options.get("solver_options"):
        for solver in dict.fromkeys(pair.solver for pair in pairs if pair.solver):
            # A solver that cannot project has rows of its own to say so.
            with suppress(MethodError):
                probe(solver=solver, solver_options=options["solver_options"], max_iter=1)


def _frame(rows: list[tuple[Any, ...]], refusals: list[str]) -> Any:
    import pandas as pd

    types = {name: kind for name, kind in _COLUMNS.items() if kind}
    frame = pd.DataFrame(rows, columns=list(_COLUMNS)).astype(types)
    frame.attrs["refusals"] = refusals
    return frame


def table(runs: Sequence[Cell]) -> str:
    rows = [["method", "solver", "status", "iterations", "seconds", "residual"]]
    for cell in runs:
        outcome = [REFUSED, "", "", ""]
        if found := cell.solution:
            numbers = f"{found.iterations}", f"{found.stats.seconds:.3f}", f"{found.residual:.1e}"
            outcome = [found.status.value, *numbers]
        rows.append([cell.method, cell.solver or "-", *outcome])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(f"{t:{a}{w}}" for t, a, w in zip(row, "<<<>>>", widths, strict=True)).rstrip()
        for row in rows
    ]
    refusals: dict[str, list[str]] = {}
    for cell in runs:
        if cell.solution is None:
            refusals.setdefault(cell.reason, []).append(cell.name)
    notes = [
        "\n" + textwrap.fill(f"{'; '.join(names)}: {reason}", 100, break_on_hyphens=False)
        for reason, names in refusals.items()
    ]
    return "\n".join(lines + _disagreement(runs) + notes)


def _disagreement(runs: Sequence[Cell]) -> list[str]:
    """A note on which runs found which equilibrium, if they did not all find the same."""
    points: list[tuple[Floats, list[str]]] = []
    for cell in runs:
        if cell.solution and cell.solution.solved:
            first = point_of(cell.solution)
            near = SAME_RUN_ENDING * np.maximum(
                np.abs(first.x), first.scale.typical_columns[: len(first.x)]
            )
            names = next((own for x, own in points if (np.abs(x - first.x) <= near).all()), None)
            if names is None:
                points.append((first.x, names := []))
            names.append(cell.name)
    if len(points) < 2:
        return []
    groups = [
        textwrap.fill(
            f"{k}. {'; '.join(names)}", 100, subsequent_indent="   ", break_on_hyphens=False
        )
        for k, (_, names) in enumerate(points, 1)
    ]
    return [f"\nThe solved runs found {len(points)} different equilibria:", *groups]
