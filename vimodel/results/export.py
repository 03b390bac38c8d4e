"""Solutions as strict JSON data."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from vimodel.labels.constraints import dual_parts
from vimodel.labels.index_sets import is_labelled
from vimodel.presentation.solutions import Summary
from vimodel.results.files import write_whole
from vimodel.results.stored_axes import axis_data

# Keys may be added under the same number. Any other change needs a new one, and a migration.
FORMAT = 1


def to_dict(solution: Summary) -> dict[str, Any]:
    declaration = solution.declaration
    duals = {record: solution.dual(record) for record in declaration.constraints}
    # The rows of a dual with no labels are counted from 0, which goes without saying.
    dual_axes = {
        part.name: list(map(axis_data, part.axes))
        for record, dual in duals.items()
        for part in dual_parts(record, dual)
        if isinstance(dual, list) or any(map(is_labelled, part.axes))
    }
    return {
        "format": FORMAT,
        "model": declaration.name,
        "status": solution.status.value,
        "method": str(solution.method),
        "iterations": solution.iterations,
        "residual": _numbers(solution.residual),
        "violation": _numbers(solution.violation),
        "message": solution.message,
        "variables": {r.name: _numbers(solution.value(r.variable)) for r in declaration.variables},
        "duals": {record.name: _numbers(dual) for record, dual in duals.items()},
        "payoffs": {r.name: _numbers(solution.payoff(r)) for r in declaration.players},
        "axes": {r.name: list(map(axis_data, r.axes)) for r in declaration.variables},
        **({"dual_axes": dual_axes} if dual_axes else {}),
    }


def save(data: Mapping[str, Any], path: Any) -> None:
    write_whole(path, f"{json.dumps(data)}\n".encode())


def _numbers(value: Any) -> Any:
    """Nested lists of floats, with None where JSON has no number."""
    if isinstance(value, list):
        return [_numbers(part) for part in value]
    array = np.asarray(value, dtype=float)
    return (
        array.tolist()
        if np.isfinite(array).all()
        else np.where(np.isfinite(array), array, np.array(None)).tolist()
    )
