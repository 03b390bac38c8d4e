"""The axes of variables and families, from lengths, lists of labels and index sets."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

from vimodel.declaration.records import Axis, PlayerRecord
from vimodel.errors import ModelError
from vimodel.labels import matching
from vimodel.labels.index_sets import Keys, axis_with, is_pandas, names_of, plain_label, read_keys
from vimodel.labels.ownership import members_of, naming_axis
from vimodel.numerics.arrays import Ints
from vimodel.presentation.spelling import capitalized


def axis_of(name: str | None, given: Any, what: str) -> Axis:
    """An axis with one name, from a length or from labels. A row of several keys is one label."""
    if is_pandas(given, "DataFrame"):
        given = _index_set(given, what)
    if isinstance(given, Integral) and not isinstance(given, bool):
        labels: Any = range(int(given))
    elif isinstance(given, Iterable) and not isinstance(given, str | bytes | set | frozenset):
        labels = given if isinstance(given, range) else tuple(map(plain_label, given))
        try:
            distinct = isinstance(labels, range) or len(set(labels)) == len(labels)
        except TypeError:
            raise ModelError(f"The labels of {what} must be strings, numbers or tuples.") from None
        if not distinct:
            twice = Counter(labels).most_common(1)[0][0]
            raise ModelError(f"The labels of {what} repeat {twice!r}; give each once.")
    else:
        raise ModelError(f"{capitalized(what)} needs a count or a list of labels, not {given!r}.")
    if not len(labels):
        raise ModelError(f"{capitalized(what)} must have at least one entry, but has {given!r}.")
    return Axis(name, labels)


def owned_axes(
    owner: PlayerRecord | None, shape: Any, name: str
) -> tuple[tuple[Axis, ...], Ints | None]:
    """A variable's axes, and the member of its family that each entry names, if they name any."""
    axes = _axes_of(shape, name)
    if owner is None or owner.axis is None:
        return axes, None
    if isinstance(shape, Mapping) and isinstance(shape.get(owner.name), Integral):
        raise ModelError(
            f"The variable '{name}' has the axis '{owner.name}' already, as its family's. Give "
            "the shape of one member's variable, or the labels of the members that have one."
        )
    axes = tuple(replace(a, by_label=True) if owner.name in names_of(a) else a for a in axes)
    members = members_of(owner, axes, tuple(map(len, axes)), f"'{name}'")
    return ((owner.axis, *axes) if members is None else axes), members


def after_members(owner: PlayerRecord | None, axes: tuple[Axis, ...]) -> tuple[Axis, ...]:
    """The axes of a variable that follow the one along which its members lie."""
    if owner is None or owner.axis is None:
        return axes
    return axes[(naming_axis(owner, axes) or 0) + 1 :]


def _axes_of(shape: Any, name: str) -> tuple[Axis, ...]:
    if is_pandas(shape, "Index DataFrame"):
        return (axis_with(_index_set(shape, f"'{name}'")),)
    if isinstance(shape, Mapping):
        return tuple(
            _named_axis(str(key), shape[key], f"the axis '{key}' of '{name}'") for key in shape
        )
    if is_pandas(shape, "Series"):
        raise ModelError(
            f"The shape of '{name}' is a Series. For an entry under each of its labels, pass its "
            ".index; for one under each of its values, pass pd.Index(series)."
        )
    sizes = shape if isinstance(shape, tuple | list) else (shape,)
    if not all(isinstance(size, Integral) for size in sizes):
        raise ModelError(
            f"The shape of '{name}' must be an int, a tuple of ints, a pandas index, a DataFrame "
            "of keys, or a dict of named axes such as {'market': ['north', 'south']}, not "
            f"{shape!r}."
        )
    return tuple(axis_of(None, size, f"each axis of '{name}'") for size in sizes)


def _named_axis(name: str, given: Any, what: str) -> Axis:
    """An axis of the dict form. An index set with several names of its own keeps them."""
    names = given.columns if is_pandas(given, "DataFrame") else getattr(given, "names", ())
    if is_pandas(given, "Index DataFrame") and sum(own is not None for own in names) > 1:
        return axis_with(_index_set(given, what), name)
    return axis_of(name, given, what)


def _index_set(table: Any, what: str) -> Keys:
    keys = read_keys(table, what)
    if not len(keys):
        raise ModelError(f"The index set of {what} has no rows; it must have at least one.")
    matching.require_distinct(keys, what)
    matching.require_no_stray_spaces(keys, what)
    return keys
