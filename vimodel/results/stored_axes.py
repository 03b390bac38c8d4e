"""Axes and their labels as JSON data, and back."""

import datetime
import math
from typing import Any

from vimodel.declaration.records import Axis
from vimodel.errors import DataError, ModelError
from vimodel.labels.index_sets import Keys, axis_with, counted_axis, plain_label, read_keys
from vimodel.labels.matching import require_distinct


def stored_label(label: Any) -> Any:
    """A label as a file keeps it: a number, text, or a tuple of those."""
    label = plain_label(label)
    if isinstance(label, tuple):
        return tuple(map(stored_label, label))
    keeps = isinstance(label, str | int) or (isinstance(label, float) and math.isfinite(label))
    return label if keeps else str(label)


def axis_data(axis: Axis) -> dict[str, Any]:
    """An index set adds its "names". "types" marks the columns whose text stands for dates."""
    keys = axis.labels
    data: dict[str, Any] = {"name": _name(axis.name)}
    if isinstance(keys, Keys):
        levels = [[_listed(stored_label(label)) for label in level] for level in keys.levels]
        columns = [
            [own[k] for k in codes.tolist()] for own, codes in zip(levels, keys.codes, strict=True)
        ]
        data["labels"] = list(map(list, zip(*columns, strict=True))) if columns[1:] else columns[0]
        if columns[1:]:
            data["names"] = list(map(_name, keys.names))
    else:
        data["labels"] = [_listed(stored_label(label)) for label in keys]
    types = list(map(_type_of, keys.levels if isinstance(keys, Keys) else [keys]))
    return {**data, "types": types} if any(types) else data


def _name(name: Any) -> Any:
    return None if name is None else _listed(stored_label(name))


def _listed(label: Any) -> Any:
    return list(map(_listed, label)) if isinstance(label, tuple) else label


def _type_of(labels: Any) -> str | None:
    if all(isinstance(label, datetime.datetime) for label in labels):
        return "timestamp"
    return "date" if all(type(label) is datetime.date for label in labels) else None


def axis_from(data: Any, owner: str) -> Axis:
    """The axis that ``axis_data`` described. ``owner`` names the array, for errors."""
    import pandas as pd

    parsers = {None: _tupled, "timestamp": pd.Timestamp, "date": datetime.date.fromisoformat}
    what = f"'{owner}'"
    try:
        labels, names = data["labels"], data.get("names", [data["name"]])
        if not (isinstance(labels, list) and isinstance(names, list) and names):
            raise TypeError("labels and names are lists")
        if names == [None] and labels == list(range(len(labels))):
            return counted_axis(len(labels))
        columns = [labels] if len(names) == 1 else list(zip(*labels, strict=True))
        types = data.get("types", [None] * len(names))
        parts = [
            read_keys(pd.Index(list(map(parsers[kind], own)), tupleize_cols=False), what)
            for kind, own, _ in zip(types, columns or [()] * len(names), names, strict=True)
        ]
        keys = Keys(map(_tupled, names), (k.levels[0] for k in parts), (k.codes[0] for k in parts))
        require_distinct(keys, what)
    except ModelError as error:
        raise DataError(str(error).split(". ")[0]) from None
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise DataError(f"an axis of {what} is malformed ({error!r})") from None
    return axis_with(keys)


def _tupled(label: Any) -> Any:
    return tuple(map(_tupled, label)) if isinstance(label, list) else label
