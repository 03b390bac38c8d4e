"""What a solution's tables hold: values and duals, with their labels."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from vimodel.declaration.records import Axis, Declaration, Parameter
from vimodel.errors import ModelError
from vimodel.labels.constraints import dual_parts
from vimodel.labels.index_sets import axis_with, counted_axis, keys_of, names_of
from vimodel.labels.tables import LabelledArray
from vimodel.labels.usage import axes_in_use
from vimodel.presentation.solutions import Summary
from vimodel.presentation.spelling import nearest


def arrays_of(solution: Summary) -> Iterator[LabelledArray]:
    """Every variable, and then every constraint's dual."""
    for variable in solution.declaration.variables:
        yield LabelledArray(variable.name, variable.axes, solution.value(variable.variable))
    for constraint in solution.declaration.constraints:
        yield from dual_parts(constraint, solution.dual(constraint))


def named(arrays: Iterable[LabelledArray], name: Any) -> LabelledArray:
    """The first array with this name."""
    names = []
    for array in arrays:
        if array.name == name:
            return array
        names.append(array.name)
    hint = nearest(name, names) or f" There are {', '.join(names[:8])}{', …' * (len(names) > 8)}."
    raise ModelError(f"The solution has no variable or constraint named {name!r}.{hint}")


def whole(parts: list[LabelledArray]) -> LabelledArray:
    """A constraint's dual, unless it has several parts."""
    if len(parts) > 1:
        names = ", ".join(repr(part.name) for part in parts)
        raise ModelError(f"The dual of a cone has a table for each argument. Ask by name: {names}.")
    return parts[0]


def slopes(
    item: LabelledArray, parameter: Parameter, declaration: Declaration, values: Any
) -> LabelledArray:
    """Derivatives under the item's labels, and then under the parameter's."""
    own = axes_in_use(declaration, parameter) or tuple(map(counted_axis, parameter.shape))
    taken = [name for axis in item.axes for name in names_of(axis)]

    def apart(axis: Axis) -> Axis:
        """A name that the item has too becomes the parameter's own, as in "toll.node"."""
        if not any(name is not None and name in taken for name in names_of(axis)):
            return axis
        names = (f"{parameter.name()}.{name}" for name in names_of(axis))
        return axis_with(keys_of(axis).named(names))

    name = f"d {item.name} / d {parameter.name()}"
    return LabelledArray(name, (*item.axes, *map(apart, own)), np.asarray(values))
