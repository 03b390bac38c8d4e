"""Solutions read back from JSON, with no model at hand. Nothing in a file is ever run."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from copy import deepcopy
from typing import Any

import numpy as np

from vimodel.declaration.records import Axis
from vimodel.errors import DataError, ModelError, Status
from vimodel.labels.index_sets import counted_axis
from vimodel.labels.tables import LabelledArray
from vimodel.numerics.arrays import Floats
from vimodel.presentation.notation import brief
from vimodel.results import export
from vimodel.results.files import path_of
from vimodel.results.stored_axes import axis_from
from vimodel.results.tables import named

# What every file has beside its format, and of which JSON types.
_FIELDS: dict[str, Any] = {
    **dict.fromkeys(("status", "method", "message"), str),
    **dict.fromkeys(("variables", "duals", "payoffs", "axes"), Mapping),
    **dict.fromkeys(("residual", "violation"), int | float | None),
    "iterations": int,
    "model": str | None,
}


def load(path: Any) -> SavedSolution:
    """The solution that ``save`` wrote. It gives tables by name, and serves as a ``start``.

    A file that cannot be read, is damaged or has a newer format raises ``DataError``.
    """
    path = path_of(path)
    try:
        # From bytes, json recognizes UTF-16 and byte order marks, which PowerShell's > writes.
        data = json.loads(path.read_bytes())
    except OSError as error:
        raise DataError(f"{path} cannot be read: {error.strerror}.") from None
    except json.JSONDecodeError as error:
        place = f"{path}, line {error.lineno}, column {error.colno}"
        raise DataError(f"{place}: this is not JSON, or is cut short ({error.msg}).") from None
    except (ValueError, RecursionError) as error:
        raise DataError(f"{path} is not JSON text: {error}.") from None
    return SavedSolution(data, str(path))


def is_saved_data(given: Any) -> bool:
    """Whether a mapping is what ``to_dict`` gives, and not one from variables' names to values."""
    return isinstance(given, Mapping) and isinstance(given.get("variables"), Mapping)


class SavedSolution:
    """What ``vm.load`` gives. Its status is what the file says; ``model.check`` judges it anew."""

    def __init__(self, data: Any, source: str) -> None:
        _require_format(data, source)
        try:
            for key, kind in _FIELDS.items():
                if key not in data or not isinstance(data[key], kind):
                    raise DataError(
                        f"'{key}' is {'of the wrong type' if key in data else 'missing'}"
                    )
            if data["status"] not in list(Status):
                raise DataError(f"{data['status']!r} is no status")
            self._variables = {
                name: _array(name, values, data["axes"].get(name))
                for name, values in data["variables"].items()
            }
            self._duals = {part.name: part for part in _duals(data)}
            for name, values in data["payoffs"].items():
                _floats(name, values)
        except DataError as error:
            raise DataError(f"{source} is a damaged solution: {error}.") from None
        self._data = data
        self.status = Status(data["status"])
        self.method: str = data["method"]
        self.iterations: int = data["iterations"]
        self.message: str = data["message"]
        self.residual = float("nan" if data["residual"] is None else data["residual"])

    @property
    def solved(self) -> bool:
        return self.status == Status.SOLVED

    def table(self, name: str) -> Any:
        """A variable's values or a constraint's duals, as a pandas Series."""
        if not isinstance(name, str):
            raise ModelError(
                f"A loaded solution has no model, so it cannot look up {brief(name)}. Give the "
                "name of a variable or a constraint, as in table('price')."
            )
        return named([*self._variables.values(), *self._duals.values()], name).series()

    def to_dict(self) -> dict[str, Any]:
        """The data of the file."""
        return deepcopy(dict(self._data))

    def save(self, path: Any) -> None:
        """Write the data again, as ``Solution.save`` does."""
        export.save(self._data, path)

    def __repr__(self) -> str:
        name = "" if self._data["model"] is None else f" of {self._data['model']!r}"
        return f"<saved solution{name}: {self.status}, by {self.method}>"


def stored(saved: SavedSolution) -> tuple[dict[str, LabelledArray], dict[str, LabelledArray]]:
    """The variables and the duals, by name."""
    return saved._variables, saved._duals


def _require_format(data: Any, source: str) -> None:
    number = data.get("format") if isinstance(data, Mapping) else None
    if type(number) is not int or number < 1:
        raise DataError(f"{source} is not a solution of vimodel: its 'format' is no whole number.")
    if number > export.FORMAT:
        raise DataError(
            f"{source} has format {number}, and this version of vimodel reads up to format "
            f"{export.FORMAT}. Upgrade vimodel."
        )


def _duals(data: Mapping[str, Any]) -> Iterator[LabelledArray]:
    """Each dual, or each part of a cone's. Rows with no "dual_axes" are counted from 0."""
    axes = data.get("dual_axes", {})
    if not isinstance(axes, Mapping):
        raise DataError("'dual_axes' is of the wrong type")
    for name, values in data["duals"].items():
        parts = {name: values}
        if (
            name not in axes
            and isinstance(values, list)
            and (f"{name}.0" in axes or _ragged(values))
        ):
            parts = {f"{name}.{k}": part for k, part in enumerate(values)}
        for own, part in parts.items():
            if own in axes:
                yield _array(own, part, axes[own])
            else:
                numbers = _floats(own, part)
                yield LabelledArray(own, tuple(map(counted_axis, numbers.shape)), numbers)


def _ragged(values: list[Any]) -> bool:
    """Whether these are the two or three parts of a cone's dual, by their differing shapes."""
    return len(values) <= 3 and len({np.array(part, dtype=object).shape for part in values}) > 1


def _array(name: str, values: Any, given: Any) -> LabelledArray:
    if not isinstance(given, list):
        raise DataError(f"'{name}' has no axes")
    axes: tuple[Axis, ...] = tuple(axis_from(axis, name) for axis in given)
    numbers, shape = _floats(name, values), tuple(map(len, axes))
    if numbers.shape != shape and not (numbers.size == 0 and 0 in shape):
        raise DataError(f"'{name}' has values of shape {numbers.shape}, and labels for {shape}")
    return LabelledArray(name, axes, numbers.reshape(shape))


def _floats(name: str, values: Any) -> Floats:
    """Nested lists as an array, with NaN for null."""
    cells = np.array(values, dtype=object)
    if set(map(type, cells.ravel())) <= {float, int, type(None)}:
        try:
            return cells.astype(float)
        except OverflowError:
            pass
    raise DataError(f"the values of '{name}' are not a regular array of numbers")
