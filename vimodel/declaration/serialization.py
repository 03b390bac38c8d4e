"""Pickling declarations, whose expressions may be deeper than Python's stack."""

import io
import pickle
from collections.abc import Iterable
from functools import partial
from typing import Any, NoReturn

import cvxpy as cp

from vimodel.declaration.records import Declaration, FunctionOperator, Parameter
from vimodel.errors import ModelError

_NODES = (cp.Expression, cp.Constraint)


def leaves_first(roots: Iterable[Any]) -> list[Any]:
    """The CVXPY nodes under the roots, each after all that it refers to.

    Pickle recurses into what it has not met, so with this list in front it handles any depth.
    """
    order: list[Any] = []
    seen: set[int] = set()
    stack = [(root, False) for root in roots]
    while stack:
        item, expanded = stack.pop()
        if expanded:
            order.append(item)
        elif isinstance(item, list | tuple):
            stack += [(part, False) for part in item if id(part) not in seen]
        elif isinstance(item, _NODES) and id(item) not in seen:
            seen.add(id(item))
            # Not only `args`: a sum also remembers the shorter sum that it grew from.
            stack += [(item, True), (list(vars(item).values()), False)]
    return order


def expressions_of(declaration: Declaration) -> list[Any]:
    """Everything in a declaration that may be an expression or a constraint."""
    return [
        [(player.objective, player.weight) for player in declaration.players],
        [(record.lower, record.upper, record.operator) for record in declaration.variables],
        [record.constraint for record in declaration.constraints],
        declaration.mixed_term,
        declaration.parts,
    ]


def dumps_for_results(declaration: Declaration) -> bytes:
    """The declaration behind a solution. Reading a solution needs none of the user's functions."""
    stream = io.BytesIO()
    nodes = leaves_first(expressions_of(declaration))
    _ResultPickler(stream, pickle.HIGHEST_PROTOCOL).dump((nodes, declaration))
    return stream.getvalue()


def loads_for_results(data: bytes) -> Declaration:
    return pickle.loads(data)[1]


class _ResultPickler(pickle.Pickler):
    def reducer_override(self, item: Any) -> Any:
        if isinstance(item, cp.CallbackParam):
            # The solution has the value that the callback gave.
            return _without_callback, (item.shape, item.name(), item.id, item.attributes)
        if isinstance(item, FunctionOperator):
            try:
                pickle.dumps((item.function, item.jacobian))
            except (pickle.PicklingError, AttributeError, TypeError):
                return FunctionOperator, (_left_behind, item.of, None)
        return NotImplemented


def _without_callback(shape: Any, name: str, number: int, attributes: dict[str, Any]) -> Parameter:
    return cp.CallbackParam(partial(_no_callback, name), shape, name=name, id=number, **attributes)


def _no_callback(name: str) -> NoReturn:
    raise ModelError(
        f"This needs the callback of '{name}', which is not pickled with a solution. "
        "Use model.solve(start=solution)."
    )


def _left_behind(*arguments: Any) -> NoReturn:
    raise ModelError(
        "This needs a function operator that could not be pickled with the solution. Define the "
        "function at the top level of a module, or use model.solve(start=solution)."
    )
