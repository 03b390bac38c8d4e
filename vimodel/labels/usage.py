"""The labels of data and parameters, which have none of their own, from what they are used with.

In ``cp.multiply(cost, q)`` the array ``cost`` has the labels of ``q``.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from vimodel.declaration.records import Axis, Declaration, Expression, FunctionOperator
from vimodel.labels.constraints import rows_of
from vimodel.labels.index_sets import is_labelled
from vimodel.labels.inference import (
    ENTRYWISE,
    Axes,
    Inference,
    filled,
    index_key,
    product,
    rule_of,
    same_labels,
    stretched,
    unpadded,
)


def axes_in_use(declaration: Declaration, target: Expression) -> tuple[Axis, ...] | None:
    """The labels that a model gives a node; None if it gives none, or several that differ."""
    found: list[Axis | None] = [None] * len(target.shape)
    for axes in _uses(target, _roots(declaration)):
        for k, axis in enumerate(axes):
            if (earlier := found[k]) and axis and not same_labels(earlier, axis):
                return None
            found[k] = earlier or axis
    return filled(tuple(found), target.shape) if any(found) else None


def _roots(declaration: Declaration) -> Iterator[tuple[Any, Sequence[Axis]]]:
    """Each expression of a model, with the axes that its place in the model gives it."""
    for player in declaration.players:
        for root in (player.objective, player.weight):
            yield root, player.axes
    for record in declaration.variables:
        operator = None if isinstance(record.operator, FunctionOperator) else record.operator
        for root in (record.lower, record.upper, operator):
            yield root, record.axes
    for constraint in declaration.constraints:
        yield constraint.constraint, rows_of(constraint)
    for root in (declaration.mixed_term, *declaration.parts):
        yield root, []


def _uses(target: Expression, roots: Iterable[tuple[Any, Sequence[Axis]]]) -> Iterator[Axes]:
    walk, seen = Inference(), set()
    stack: list[tuple[Any, Axes]] = [
        (root, tuple(axis if is_labelled(axis) else None for axis in axes))
        for root, axes in roots
        if hasattr(root, "args")
    ]
    while stack:
        node, given = stack.pop()
        shape = getattr(node, "shape", ())
        pairs = zip(walk.axes(node) if shape else (), stretched(given, shape), strict=True)
        axes = tuple(own or other for own, other in pairs)
        if (visit := (id(node), *map(id, axes))) in seen:
            continue
        seen.add(visit)
        if node is target:
            yield axes
        elif getattr(node, "args", None):
            stack.extend(zip(node.args, _handed_down(node, axes, walk), strict=True))


def _handed_down(node: Any, axes: Axes, walk: Inference) -> list[Axes]:
    """What a node's axes, and its arguments' own, say of each argument."""
    rule, kind = rule_of(node), type(node).__name__
    if rule == ENTRYWISE:
        return [axes] * len(node.args)
    if rule is product and all(1 <= arg.ndim <= 2 for arg in node.args):
        left, right = map(walk.axes, node.args)
        return [(*axes[: len(left) - 1], right[0]), (left[-1], *axes[len(left) - 1 :])]
    if kind == "transpose" and node.axes is None:
        return [axes[::-1]]
    if kind == "reshape" or (
        kind == "index" and all(k in (None, slice(None)) for k in index_key(node))
    ):
        return [unpadded(axes, node.shape, node.args[0].shape) or ()]
    return [()] * len(node.args)
