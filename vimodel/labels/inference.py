"""The labels of an expression, inferred from its tree by one rule for each kind of atom.

Only variables and the results of ``sum_by`` and ``align`` carry labels, in an attribute of the
object, which pickling keeps. CVXPY's classes are not changed. The walk does not recurse.
"""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Final, Literal

import numpy as np

from vimodel.declaration.records import Axis, Expression
from vimodel.labels.index_sets import (
    Keys,
    counted_axis,
    is_labelled,
    keys_of,
    positions,
    same_rows,
    side_by_side,
    taken,
)
from vimodel.labels.matching import listed_names, sample
from vimodel.numerics.arrays import Ints

# None stands for an axis that has no labels.
Axes = tuple[Axis | None, ...]

_CARRIED, _WARNED = "vimodel_labels", "vimodel_warned"


@dataclass(frozen=True, eq=False)
class Labelling:
    """The axes of an expression, and the variable that they came from, for messages."""

    axes: Axes
    source: str
    # For a result of `sum_by` or `align`: that function's name, and its first argument.
    call: tuple[str, Expression] | None = None


def carry(node: Expression, axes: Sequence[Axis], source: str, call: Any = None) -> bool:
    """Make a new variable or expression carry labels. The result says if there were any."""
    own = tuple(axis if is_labelled(axis) else None for axis in axes)
    if any(own):
        setattr(node, _CARRIED, Labelling(own, source, call))
    return any(own)


def carried(node: Any) -> Labelling | None:
    return getattr(node, _CARRIED, None)


def filled(axes: Axes, shape: Sequence[int]) -> tuple[Axis, ...]:
    """The axes, with those that have no labels counted from 0."""
    return tuple(axis or counted_axis(length) for axis, length in zip(axes, shape, strict=True))


class Inference:
    """A walk that remembers the nodes that it has seen.

    One that ``checks`` also looks inside scalars, and warns of operands whose orders differ.
    """

    def __init__(self, checks: bool = False) -> None:
        self.checks = checks
        self._done: dict[int, Labelling | None] = {}
        self._alive: list[Any] = []
        self._alike: dict[Axes, Labelling] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """Nodes are remembered by identity, so a copy starts afresh."""
        return Inference, (self.checks,)

    def axes(self, node: Any) -> Axes:
        found = self(node)
        return found.axes if found else (None,) * len(node.shape)

    def __call__(self, root: Any) -> Labelling | None:
        """The labels of an expression or of a constraint between arrays; None if it has none."""
        done, stack = self._done, [root]
        self._alive.append(root)
        while stack:
            node = stack[-1]
            if id(node) in done:
                stack.pop()
            elif own := carried(node):
                # Equal labels become one object, so that a long sum has few distinct operands.
                done[id(node)] = self._alike.setdefault(own.axes, own) if not own.call else own
            elif not getattr(node, "args", None) or not (self.checks or _shape(node)):
                done[id(node)] = None
            elif all(map(done.__contains__, map(id, node.args))):
                done[id(node)] = self._inferred(node)
            else:
                stack.extend(arg for arg in node.args if id(arg) not in done)
        return done[id(root)]

    def _inferred(self, node: Any) -> Labelling | None:
        operands = list(map(self._done.__getitem__, map(id, node.args)))
        first = next(filter(None, operands), None)
        if first is None or (rule := rule_of(node)) is None:
            return None
        if rule == ENTRYWISE:
            return self.combined(node, list(filter(None, dict.fromkeys(operands))), node.shape)
        args = [self.axes(arg) for arg in node.args]
        if rule is product and self.checks and all(operands) and all(args):
            inner = args[0][-1], args[1][-min(2, len(args[1]))]
            _check_order(node, inner[0], inner[1])
        found = tuple(rule(node, *args))
        if len(found) != len(node.shape):
            return None
        axes = stretched(found, node.shape)
        return Labelling(axes, first.source) if any(axes) else None

    def combined(
        self, node: Any, operands: Sequence[Labelling], shape: tuple[int, ...]
    ) -> Labelling | None:
        """Operands that meet entry by entry. On each axis, the first labelled one names it."""
        axes = list(stretched(operands[0].axes, shape))
        for operand in operands[1:]:
            for k, other in enumerate(stretched(operand.axes, shape)):
                own = axes[k]
                if own is None or other is None or own is other:
                    axes[k] = own or other
                    continue
                if self.checks:
                    _check_order(node, own, other)
                if other.by_label and not own.by_label and keys_of(own) == keys_of(other):
                    axes[k] = other
        first = operands[0]
        if len(axes) == len(first.axes) and all(map(lambda a, b: a is b, axes, first.axes)):
            return first
        return Labelling(tuple(axes), first.source) if any(axes) else None


def _shape(node: Any) -> tuple[int, ...]:
    return getattr(node, "shape", ())


def stretched(axes: Axes, shape: Sequence[int]) -> Axes:
    """The axes after broadcasting to a shape. One that changes its length loses its labels."""
    padded = ((None,) * len(shape) + axes)[len(axes) :]
    pairs = zip(padded, shape, strict=True)
    return tuple(axis if axis and len(axis) == length else None for axis, length in pairs)


def _check_order(node: Any, a: Axis | None, b: Axis | None) -> None:
    if a is None or b is None or getattr(node, _WARNED, False):
        return
    if not _reordered(a.origin or a, b.origin or b) or same_rows(*_comparable(a, b)):
        return
    first, second = _comparable(a.origin or a, b.origin or b)
    names = [leaf.source for leaf in map(Inference(), getattr(node, "args", ())) if leaf]
    where = f" in an expression of {' and '.join(list(dict.fromkeys(names))[:3])}" if names else ""
    warn(
        f"The same labels {listed_names(first.names)} meet in different orders{where}: "
        f"{sample(first)} and {sample(second)}. Operands combine by position. To combine them by "
        "label, write vm.align(one, other)."
    )
    setattr(node, _WARNED, True)


def warn(message: str) -> None:
    """Warn at the line of the user's own code."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("vimodel."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def _comparable(a: Axis, b: Axis) -> tuple[Keys, Keys]:
    """The keys of two axes, with the columns in one order if they have the same names."""
    first, second = keys_of(a), keys_of(b)
    if first.names != second.names and sorted(map(str, first.names)) == sorted(
        map(str, second.names)
    ):
        second = second.select([second.names.index(name) for name in first.names])
    return first, second


def _reordered(a: Axis, b: Axis) -> bool:
    """Whether two axes have the same labels in different orders."""
    if a.labels is b.labels or len(a) != len(b):
        return False
    if a.name != b.name and any(isinstance(axis.labels, range) for axis in (a, b)):
        return False
    if not isinstance(a.labels, Keys) and not isinstance(b.labels, Keys):
        return (
            a.labels != b.labels
            and tuple(a.labels) != tuple(b.labels)
            and set(a.labels) == set(b.labels)
        )
    first, second = _comparable(a, b)
    if len(first.names) != len(second.names) or same_rows(first, second):
        return False
    return bool((positions(first, second) >= 0).all() and (positions(second, first) >= 0).all())


def same_labels(a: Axis, b: Axis) -> bool:
    """Whether two axes have the same labels in the same order."""
    return a.labels is b.labels or same_rows(*_comparable(a, b))


# A rule takes a node and the axes of each of its arguments, and gives the node's.
Rule = Callable[..., Sequence[Axis | None]]

# In place of a rule: ``Inference.combined`` puts the operands together.
ENTRYWISE: Final = "entrywise"


def _reduced(node: Any, axes: Axes, *others: Axes) -> Axes:
    over = range(len(axes)) if node.axis is None else np.atleast_1d(node.axis) % len(axes)
    if getattr(node, "keepdims", False):
        return tuple(None if k in over else axis for k, axis in enumerate(axes))
    return tuple(axis for k, axis in enumerate(axes) if k not in over)


def product(node: Any, left: Axes, right: Axes) -> Axes:
    if not (left and right):
        return left or right
    outer = left[-2:-1] + (right[-1:] if len(right) > 1 else ())
    batch = node.shape[: len(node.shape) - len(outer)]
    pairs = zip(stretched(left[:-2], batch), stretched(right[:-2], batch), strict=True)
    return (*(a or b for a, b in pairs), *outer)


def _transposed(node: Any, axes: Axes) -> Axes:
    return axes[::-1] if node.axes is None else tuple(axes[k] for k in node.axes)


def index_key(node: Any) -> tuple[Any, ...]:
    """What was written between the brackets of a slice, with an item for every axis."""
    key = vars(node)["_orig_key"]
    key = key if isinstance(key, tuple) else (key,)
    at = next((k for k, item in enumerate(key) if item is Ellipsis), len(key))
    spare = node.args[0].ndim - sum(item is not None and item is not Ellipsis for item in key)
    return (*key[:at], *[slice(None)] * spare, *key[at + 1 :])


def _sliced(node: Any, axes: Axes) -> Axes:
    result: list[Axis | None] = []
    remaining = iter(axes)
    for item in index_key(node):
        if item is None:
            result.append(None)
            continue
        axis = next(remaining)
        if isinstance(item, slice):
            cut = axis is not None and range(len(axis))[item] != range(len(axis))
            result.append(taken(axis, item) if axis and cut else axis)
    return tuple(result)


def _picked(node: Any, axes: Axes) -> Axes:
    """Indexing by lists or masks. An axis of the argument labels that along which it varies."""
    shape, key = node.shape, node.key if isinstance(node.key, tuple) else (node.key,)
    at = np.unravel_index(node._select_mat, node.args[0].shape, order="F")
    if not node.size:
        return (None,) * len(shape)
    if len(shape) == 1 and not any(isinstance(item, Integral) for item in key):
        return (_gathered(axes, at, node.args[0].shape),)
    along = [[d for d in range(len(shape)) if np.diff(own, axis=d).any()] for own in at]
    result = []
    for d in range(len(shape)):
        line = tuple(slice(None) if k == d else 0 for k in range(len(shape)))
        sources = [k for k, own in enumerate(along) if own == [d]]
        if not sources and len(shape) == len(axes) and not along[d]:
            sources = [d]
        lengths = [node.args[0].shape[k] for k in sources]
        result.append(
            _gathered([axes[k] for k in sources], [at[k][line] for k in sources], lengths)
        )
    return tuple(result)


def _gathered(axes: Sequence[Axis | None], at: Sequence[Ints], shape: Sequence[int]) -> Axis | None:
    """One axis whose row i has the labels at ``at[k][i]`` of each axis k."""
    if not any(axes):
        return None
    whole = filled(tuple(axes), shape)
    if len(whole) == 1:
        unmoved = np.array_equal(at[0], np.arange(shape[0]))
        return whole[0] if unmoved else taken(whole[0], at[0])
    keys = side_by_side([keys_of(axis).take(own) for axis, own in zip(whole, at, strict=True)])
    gathered = Axis(None, keys, by_label=any(axis.by_label for axis in whole))
    # No order was declared for these keys, so they are their own origin only if nothing moved.
    return replace(gathered, origin=counted_axis(0) if len(keys) else None)


def unpadded(axes: Axes, before: Sequence[int], after: Sequence[int]) -> Axes | None:
    """The axes after a change of shape that only adds or drops lengths of 1; otherwise None."""
    if tuple(before) == tuple(after):
        return axes
    if [n for n in before if n != 1] != [n for n in after if n != 1]:
        return None
    kept = (axis for axis, n in zip(axes, before, strict=True) if n != 1)
    return tuple(None if n == 1 else next(kept) for n in after)


def _reshaped(node: Any, axes: Axes) -> Axes:
    before = node.args[0].shape
    flat = len(node.shape) == 1
    # A vector keeps the names of all the labelled axes, even of those with a length of 1.
    merges = flat and sum(map(bool, axes)) > 1
    if not merges and (kept := unpadded(axes, before, node.shape)) is not None:
        return kept
    if flat:
        at = np.unravel_index(np.arange(node.size), before, order=node.order)
        return (_gathered(axes, at, before),)
    return (None,) * len(node.shape)


def _stacked(along: Callable[[Any], int | None]) -> Rule:
    """The axis along which arrays are joined has no labels, and the others keep theirs."""

    def rule(node: Any, *args: Axes) -> Axes:
        joined, count = along(node), len(node.shape)
        each = zip(*(stretched(axes, node.shape) for axes in args), strict=True)
        return tuple(
            None if joined is None or k == joined % count else next(filter(None, own), None)
            for k, own in enumerate(each)
        )

    return rule


_ENTRYWISE_ATOMS = (
    *("Elementwise", "AddExpression", "NegExpression", "multiply", "DivExpression"),
    *("Promote", "broadcast_to", "Wrap", "conj", "real", "imag", "cumsum", "cummax", "cumprod"),
    *("Inequality", "Equality", "NonNeg", "NonPos", "Zero"),
)

# By the name of the node's class, or else of the nearest class that it derives from.
_RULES: dict[str, Rule | Literal["entrywise"]] = {
    "AxisAtom": _reduced,
    "MulExpression": product,
    "transpose": _transposed,
    "index": _sliced,
    "special_index": _picked,
    "reshape": _reshaped,
    "diag_vec": lambda node, axes: axes * 2,
    "diag_mat": lambda node, axes: axes[:1],
    "Hstack": _stacked(lambda node: min(1, node.ndim - 1)),
    "Vstack": _stacked(lambda node: 0),
    "Concatenate": _stacked(lambda node: node.axis),
}
_RULES.update(dict.fromkeys(_ENTRYWISE_ATOMS, ENTRYWISE))


def rule_of(node: Any) -> Rule | Literal["entrywise"] | None:
    kinds = (base.__name__ for base in type(node).__mro__)
    return next((_RULES[kind] for kind in kinds if kind in _RULES), None)
