"""Checks on what users pass when they declare things."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from vimodel.compile.layout import NO_INTEGERS, as_expression
from vimodel.compile.user_data import fitted
from vimodel.declaration.records import (
    Axis,
    Constraint,
    Expression,
    FunctionOperator,
    PlayerRecord,
    Variable,
)
from vimodel.errors import ModelError
from vimodel.labels.constraints import row_shape
from vimodel.labels.index_sets import is_pandas
from vimodel.labels.naming import entry_at
from vimodel.presentation.notation import brief
from vimodel.presentation.spelling import capitalized

STAR_HINT = " Between two vectors, * is a dot product; use cp.multiply to go entry by entry."

# What to say to someone who passes one of cp.Variable's options.
_INSTEAD = {
    "integer": NO_INTEGERS,
    "boolean": NO_INTEGERS,
    "nonneg": "takes lower=0 in place of nonneg.",
    "nonpos": "takes upper=0 in place of nonpos.",
    "bounds": "takes lower and upper in place of bounds.",
    "PSD": "takes psd=True, in small letters.",
}


def name_of(name: Any, what: str) -> str:
    if not isinstance(name, str) or not name:
        raise ModelError(f"The name of a {what} must be a nonempty string, not {name!r}.")
    return name


def refuse_options(name: Any, unknown: Mapping[str, Any]) -> None:
    for option in unknown:
        known = f"has no option {option!r}; its options are lower, upper, symmetric and psd."
        raise ModelError(f"The variable {name!r} {_INSTEAD.get(option, known)}")


def require_ordered(lower: Any, upper: Any, axes: tuple[Axis, ...], name: str) -> None:
    """Refuse crossed bounds. Those that hold parameters are checked at each solve."""
    if isinstance(lower, np.ndarray) and isinstance(upper, np.ndarray) and (lower > upper).any():
        k = int((lower > upper).argmax())
        where = f" at {entry_at('', axes, k)}" if axes else ""
        raise ModelError(
            f"The bounds of '{name}' cross{where}: lower is "
            f"{lower.flat[k]:g} and upper is {upper.flat[k]:g}."
        )


def data_of(value: Any, axes: tuple[Axis, ...], what: str) -> Any:
    """A bound or a weight: an array of the axes' shape, or an expression in parameters."""
    if not isinstance(value, cp.Expression):
        return fitted(value, axes, what)
    shape = tuple(map(len, axes))
    if _holds_variable(value):
        raise ModelError(
            f"{capitalized(what)}, {brief(value)}, holds a variable. Only numbers and "
            "parameters may stand there; use subject_to for the rest."
        )
    trailing = zip(value.shape[::-1], shape[::-1], strict=False)
    if value.ndim > len(shape) or any(own not in (1, wanted) for own, wanted in trailing):
        raise ModelError(
            f"{capitalized(what)} has shape {value.shape}, which does not broadcast to {shape}."
        )
    return value


def _holds_variable(expression: Expression) -> bool:
    # CVXPY's own .variables() recurses, and a tree may be deeper than the stack.
    stack, seen = [expression], set()
    while stack:
        node = stack.pop()
        if isinstance(node, cp.Variable):
            return True
        if id(node) not in seen:
            seen.add(id(node))
            stack.extend(arg for arg in node.args if isinstance(arg, cp.Expression))
    return False


def scalar_of(value: Any, what: str) -> Expression:
    expression = as_expression(value, what)
    if expression.size != 1:
        raise ModelError(f"{what} must be a scalar, but has shape {expression.shape}; use cp.sum.")
    return expression


def constraints_of(given: Any) -> list[Constraint]:
    items = list(given) if isinstance(given, list | tuple) else [given]
    for item in items:
        if isinstance(item, bool | np.bool_ | np.ndarray):
            raise ModelError(
                f"subject_to got {brief(item)}: that comparison holds no CVXPY expression."
            )
        if is_pandas(item):
            raise ModelError(
                "subject_to got a pandas object, as comparing a Series with an expression makes. "
                "Write vm.align(series, x), or series.to_numpy() to go by position."
            )
        if not isinstance(item, cp.Constraint):
            raise ModelError(
                "subject_to takes a CVXPY constraint such as x <= 1, or a list of them, not "
                f"{brief(item)}."
            )
    return items


def require_member_axis(family: PlayerRecord, constraint: Constraint) -> None:
    if (shape := row_shape(constraint))[:1] != family.shape:
        has_dot = any(type(arg).__name__ == "MulExpression" for arg in constraint.args)
        raise ModelError(
            f"A constraint of the family '{family.name}' needs a first axis of length "
            f"{family.count}, a row for each member, but {brief(constraint)} has shape {shape}. "
            "For a limit that they all share, use game.subject_to."
            + (STAR_HINT if has_dot and not shape else "")
        )


def function_operator(
    variable: Variable, function: Callable[..., Any], of: Any, jacobian: Any, what: str
) -> FunctionOperator:
    of = variable if of is None else of
    leaves = tuple(of) if isinstance(of, list | tuple) else (of,)
    if not leaves or not all(isinstance(leaf, cp.Variable | cp.Parameter) for leaf in leaves):
        raise ModelError(f"{what}: `of` must list whole variables and parameters.")
    if jacobian is not None and not callable(jacobian):
        raise ModelError(f"{what}: `jacobian` must be a function with the operator's arguments.")
    for role, given in (("the function", function), ("`jacobian`", jacobian)):
        if given is not None and not _accepts(given, len(leaves)):
            raise ModelError(
                f"{what}: {role} cannot be called with {len(leaves)} argument"
                f"{'s' * (len(leaves) > 1)}, ({', '.join(leaf.name() for leaf in leaves)}). List "
                "the variables and parameters that it takes in `of`."
            )
    return FunctionOperator(function, leaves, jacobian)


def _accepts(function: Callable[..., Any], count: int) -> bool:
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        # Some compiled functions publish no signature.
        return True
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True
