"""Expressions and constraints as a person writes them.

A notation is a table from the names of CVXPY's classes to rules. A rule gives a node's ``Form``,
and ``written`` spells forms out from left to right, with no recursion, until the line is full.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from enum import IntEnum
from itertools import chain, islice
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from vimodel.labels.inference import carried
from vimodel.presentation.subscripts import declared_key

# Data with more entries than this are abbreviated.
MOST_ENTRIES = 6


class Binding(IntEnum):
    """How tightly a form holds together."""

    RELATION, SUM, PRODUCT, SIGN, POWER, ATOM = range(6)


class Operand(NamedTuple):
    """A node within a form. It is bracketed if it binds less tightly than ``least``."""

    node: Any
    least: int = Binding.RELATION


Piece = str | Operand


class Form(NamedTuple):
    """One node as text and operands. The pieces may be lazy, since a sum can be very long."""

    binding: int
    pieces: Iterable[Piece]


Rule = Callable[[Any], Form]


@dataclass(frozen=True)
class Notation:
    """The rules by class name, the rule for any other class, and the punctuation."""

    rules: Mapping[str, Rule]
    default: Rule
    # The rule for `sum_by` and `align`, given the function's name and its first argument.
    by_label: Callable[[str, Any], Form]
    brackets: tuple[str, str]
    ellipsis: str

    def form(self, node: Any) -> Form:
        if (labelling := carried(node)) and labelling.call:
            return self.by_label(*labelling.call)
        leaf = isinstance(node, cp.expressions.leaf.Leaf)
        kinds = type(node).__mro__ if leaf else [type(node)]
        known = (self.rules[kind.__name__] for kind in kinds if kind.__name__ in self.rules)
        return next(known, self.default)(node)


def brief(item: Any, limit: int = 80) -> str:
    """An expression, a constraint or anything else on one short line, for messages.

    >>> q = cp.Variable(3, name="q")
    >>> brief(cp.multiply(120 - cp.sum(q) - [30, 35, 40], q))
    '(120 - sum(q) - [30, 35, 40]) * q'
    """
    if isinstance(item, cp.Expression | cp.Constraint):
        return written(item, PLAIN, limit)
    if isinstance(item, list | tuple):
        # Their own text would hold CVXPY's, which recurses.
        shown = [brief(part, limit) for part in item[:MOST_ENTRIES]]
        return _cut(f"[{', '.join(shown + ['…'] * (len(item) > MOST_ENTRIES))}]", limit, PLAIN)
    if isinstance(item, str):
        return _cut(repr(item), limit, PLAIN)
    return _cut(" ".join(str(item).split()), limit, PLAIN)


def written(item: Any, notation: Notation, limit: int) -> str:
    """An expression or a constraint in at most ``limit`` characters."""
    text = ""
    stack: list[Iterator[Piece]] = [iter([Operand(item)])]
    while stack and len(text) <= limit:
        piece = next(stack[-1], None)
        if piece is None:
            stack.pop()
        elif isinstance(piece, str):
            text += piece
        else:
            binding, pieces = notation.form(unwrapped(piece.node))
            if binding < piece.least:
                pieces = chain(notation.brackets[:1], pieces, notation.brackets[1:])
            stack.append(iter(pieces))
    return _cut(text, limit, notation)


def _cut(text: str, limit: int, notation: Notation) -> str:
    if len(text) <= limit:
        return text
    return text[: limit - len(notation.ellipsis)] + notation.ellipsis


def _kind(node: Any) -> str:
    return type(node).__name__


def unwrapped(node: Any) -> Any:
    """The node without the atoms that CVXPY adds on its own, to broadcast or to assert."""
    while (
        _kind(node) in ("Promote", "broadcast_to")
        or _kind(node).endswith("_wrap")
        or (_kind(node) == "reshape" and node.size == 1)
    ):
        node = node.args[0]
    return node


def _unspread(node: Any) -> Any:
    """An operand of an elementwise operator, without the ones by which CVXPY broadcasts it."""
    node = unwrapped(node)
    if _kind(node) == "MulExpression" and all(arg.ndim == 2 for arg in node.args):
        for ones, other in (node.args, node.args[::-1]):
            spreads = node.args[0].shape[1] == 1 and isinstance(ones, cp.Constant)
            if spreads and not sp.issparse(ones.value) and (ones.value == 1).all():
                return unwrapped(other)
    return node


def _number(node: Any) -> Any:
    """The value of a real scalar constant, and None for any other node."""
    node = unwrapped(node)
    if isinstance(node, cp.Constant) and node.shape == () and not node.is_complex():
        return float(node.value)
    return None


def _digits(number: Any) -> str:
    whole = isinstance(number, float) and number.is_integer() and abs(number) < 1e9
    return str(int(number)) if whole else f"{number:g}"


def _data(value: Any) -> str:
    if sp.issparse(value):
        return f"<{'×'.join(map(str, value.shape))} sparse matrix>"
    value = np.asarray(value)
    if value.ndim == 0:
        return _digits(value.item())
    if value.size <= MOST_ENTRIES:
        return f"[{', '.join(map(_data, value))}]"
    if value.ndim == 1:
        return f"[{', '.join(map(_data, value[:3]))}, …, {_data(value[-1])}]"
    return f"<{'×'.join(map(str, value.shape))} {'matrix' if value.ndim == 2 else 'array'}>"


def _constant(node: Any) -> Form:
    text = _data(node.value)
    return Form(Binding.SIGN if text.startswith("-") else Binding.ATOM, [text])


def _name(node: Any) -> Form:
    return Form(Binding.ATOM, [node.name()])


def _terms(terms: Iterable[Any]) -> Iterator[Piece]:
    for k, term in enumerate(map(_unspread, terms)):
        number = _number(term)
        if k == 0:
            yield Operand(term, Binding.SUM)
        elif _kind(term) == "NegExpression":
            yield from (" - ", Operand(term.args[0], Binding.PRODUCT))
        elif number is not None and number < 0:
            yield f" - {_digits(-number)}"
        else:
            yield from (" + ", Operand(term, Binding.SUM))


def _infix(symbol: str, binding: Binding) -> Rule:
    def rule(node: Any) -> Form:
        left, right = node.args if _kind(node) == "MulExpression" else map(_unspread, node.args)
        return Form(binding, [Operand(left, binding), symbol, Operand(right, binding + 1)])

    return rule


def _against_zero(symbol: str) -> Rule:
    return lambda node: Form(Binding.RELATION, [Operand(node.args[0]), f"{symbol}0"])


def _inequality(node: Any) -> Form:
    # CVXPY stores x >= 1 as 1 <= x.
    small, large = map(unwrapped, node.args)
    if isinstance(small, cp.Constant | cp.Parameter) and not isinstance(large, cp.Constant):
        return Form(Binding.RELATION, [Operand(large), " >= ", Operand(small)])
    return Form(Binding.RELATION, [Operand(small), " <= ", Operand(large)])


def _semidefinite(node: Any) -> Form:
    # CVXPY stores A >> B as A - B >> 0.
    terms = node.args[0].args
    if _kind(node.args[0]) == "AddExpression" and _kind(unwrapped(terms[-1])) == "NegExpression":
        right: list[Piece] = [" >> ", Operand(unwrapped(terms[-1]).args[0])]
        return Form(Binding.RELATION, chain(_terms(islice(terms, len(terms) - 1)), right))
    return _against_zero(" >> ")(node)


def _listed(items: Iterable[Any]) -> Iterator[Piece]:
    for k, item in enumerate(items):
        if k:
            yield ", "
        yield item if isinstance(item, str) else Operand(item)


def _options(node: Any) -> list[str]:
    axis = getattr(node, "axis", None)
    options = [] if axis is None or node.args[0].ndim < 2 else [f"axis={axis}"]
    return options + ["keepdims=True"] * bool(getattr(node, "keepdims", False))


def _applied(name: str, node: Any, args: Iterable[Any]) -> Form:
    return Form(Binding.ATOM, chain([f"{name}("], _listed(chain(args, _options(node))), [")"]))


def _call(name: str, *settings: str) -> Rule:
    """A function of the node's arguments, then of the attributes named in ``settings``."""

    def rule(node: Any) -> Form:
        values = [getattr(node, setting) for setting in settings]
        shown = [value if isinstance(value, cp.Expression) else str(value) for value in values]
        return _applied(name, node, chain(node.args, shown))

    return rule


def _stack(name: str) -> Rule:
    def rule(node: Any) -> Form:
        closing = ", ".join(["]", *_options(node)]) + ")"
        return Form(Binding.ATOM, chain([f"{name}(["], _listed(node.args), [closing]))

    return rule


def _power(node: Any) -> Form:
    if _number(node.p) == 0.5:
        return _applied("sqrt", node, node.args)
    base, exponent = Operand(node.args[0], Binding.ATOM), Operand(node.p, Binding.SIGN)
    return Form(Binding.POWER, [base, " ** ", exponent])


def _norm(node: Any) -> Form:
    order = float(node.original_p)
    return _applied("norm", node, [*node.args, *[_digits(order)] * (order != 2)])


def _quad_over_lin(node: Any) -> Form:
    if _number(node.args[1]) == 1:
        return _applied("sum_squares", node, node.args[:1])
    return _applied("quad_over_lin", node, node.args)


def _diagonal(node: Any) -> Form:
    return _applied("diag", node, [*node.args, *[str(node.k)] * (node.k != 0)])


def _transpose(node: Any) -> Form:
    if node.axes is None:
        return Form(Binding.ATOM, [Operand(node.args[0], Binding.ATOM), ".T"])
    return _call("transpose", "axes")(node)


def _subscript(key: Any) -> str:
    if isinstance(key, slice):
        ends = ["" if end is None else str(end) for end in (key.start, key.stop, key.step)]
        return ":".join(ends).removesuffix(":")
    if key is None or key is Ellipsis:
        return "None" if key is None else "..."
    return _data(key)


def _index(key_of: Callable[[Any], Any]) -> Rule:
    def rule(node: Any) -> Form:
        key = key_of(node)
        inside = ", ".join(map(_subscript, key if isinstance(key, tuple) else [key]))
        return Form(Binding.ATOM, [Operand(node.args[0], Binding.ATOM), f"[{inside}]"])

    return rule


def _any_other(node: Any) -> Form:
    # Some expressions, such as partial_optimize's, hold whole problems.
    args = (arg if isinstance(arg, cp.Expression | cp.Constraint) else "…" for arg in node.args)
    return _applied(_kind(node), node, args)


_FUNCTIONS = {
    "Sum": "sum",
    "Prod": "prod",
    "Trace": "trace",
    "QuadForm": "quad_form",
    "MatrixFrac": "matrix_frac",
    "GeoMean": "geo_mean",
    "GeoMeanApprox": "geo_mean",
}

PLAIN = Notation(
    rules={
        **{kind: _call(name) for kind, name in _FUNCTIONS.items()},
        "Variable": _name,
        "Parameter": _name,
        "Constant": _constant,
        "AddExpression": lambda node: Form(Binding.SUM, _terms(node.args)),
        "NegExpression": lambda node: Form(
            Binding.SIGN, ["-", Operand(node.args[0], Binding.POWER)]
        ),
        "multiply": _infix(" * ", Binding.PRODUCT),
        "MulExpression": _infix(" @ ", Binding.PRODUCT),
        "DivExpression": _infix(" / ", Binding.PRODUCT),
        "Power": _power,
        "PowerApprox": _power,
        "EntrywisePower": _power,
        "Pnorm": _norm,
        "PnormApprox": _norm,
        "quad_over_lin": _quad_over_lin,
        "huber": _call("huber", "M"),
        "sum_largest": _call("sum_largest", "k"),
        "lambda_sum_largest": _call("lambda_sum_largest", "k"),
        "reshape": _call("reshape", "shape"),
        "diag_vec": _diagonal,
        "diag_mat": _diagonal,
        "transpose": _transpose,
        "index": _index(lambda node: node._orig_key),
        "special_index": _index(declared_key),
        "Hstack": _stack("hstack"),
        "Vstack": _stack("vstack"),
        "Concatenate": _stack("concatenate"),
        "Inequality": _inequality,
        "Equality": _infix(" == ", Binding.RELATION),
        "NonNeg": _against_zero(" >= "),
        "NonPos": _against_zero(" <= "),
        "Zero": _against_zero(" == "),
        "PSD": _semidefinite,
    },
    default=_any_other,
    by_label=lambda name, first: Form(Binding.ATOM, [f"{name}(", Operand(first), ")"]),
    brackets=("(", ")"),
    ellipsis="…",
)
