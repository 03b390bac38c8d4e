"""Expressions in LaTeX: a few rules of its own, and the plain notation's for all the rest."""

import re
from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np

from vimodel.presentation.notation import (
    PLAIN,
    Binding,
    Form,
    Notation,
    Operand,
    Piece,
    Rule,
    unwrapped,
)

# A formula cannot be cut at a number of characters, so whole operands are left out: those past
# these counts in one list, in depth and in all.
MOST_OPERANDS, DEEPEST, MOST_TYPESET_NODES = 8, 16, 60
MOST_TYPESET_ENTRIES, LONGEST_NAME = 6, 60

# These are written outside \text, within which renderers disagree on what an escape means.
_SPECIAL = {
    **{sign: rf"\{sign}" for sign in "$%#&_{}"},
    "\\": r"{\backslash}",
    "^": r"{\wedge}",
    "~": r"{\sim}",
    "<": "{<}",
    ">": "{>}",
    "…": r"{\dots}",
    "×": r"{\times}",
    "′": r"{}^{\prime}{}",
}
_SPECIALS = re.compile(f"([{re.escape(''.join(_SPECIAL))}])")
_SYMBOLS = {
    " <= ": r" \le ",
    " >= ": r" \ge ",
    " == ": " = ",
    " >> ": r" \succeq ",
    " @ ": r"\,",
    ".T": r"^{\top}",
    **{sign: sign for sign in (" + ", " - ", "-", ", ", ")")},
}


def text(words: Any) -> str:
    """A user's words, whatever characters they hold."""
    line = "".join(sign if sign.isprintable() else " " for sign in str(words))
    line = line if len(line) <= LONGEST_NAME else line[: LONGEST_NAME - 1] + "…"
    runs = filter(None, _SPECIALS.split(line))
    return "".join(_SPECIAL.get(run, rf"\text{{{run}}}") for run in runs)


def symbol(name: str) -> str:
    """One letter is set in italics; a longer name stays a word."""
    return name if re.fullmatch("[A-Za-z]", name) else f"{{{text(name)}}}"


def numbers(value: Any) -> str:
    """A number, a vector or a small matrix; of anything larger, its shape."""
    if value.ndim == 0:
        digits = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", f"{value.item():g}")
        return digits.replace("inf", r"\infty")
    if isinstance(value, np.ndarray) and value.ndim == 1:
        long = len(value) > MOST_TYPESET_ENTRIES
        shown = (
            [*map(numbers, value[:3]), r"\dots", numbers(value[-1])]
            if long
            else map(numbers, value)
        )
        return f"({', '.join(shown)})"
    if isinstance(value, np.ndarray) and value.ndim == 2 and max(value.shape) <= 4:
        rows = r" \\ ".join(" & ".join(map(numbers, row)) for row in value)
        return rf"\begin{{pmatrix}} {rows} \end{{pmatrix}}"
    shape = r" \times ".join(map(str, value.shape))
    return rf"\langle {shape}\ \text{{{'matrix' if value.ndim == 2 else 'array'}}} \rangle"


def formula(item: Any) -> str:
    """An expression or a constraint, abbreviated if it is long."""
    count = 0

    def spell(piece: Piece, depth: int) -> str:
        nonlocal count
        if isinstance(piece, str):
            return piece
        node, count = unwrapped(piece.node), count + 1
        if depth > DEEPEST or (count > MOST_TYPESET_NODES and node.args):
            return r"{\dots}"
        binding, pieces = LATEX.form(node)
        inner = "".join(spell(part, depth + 1) for part in _abridged(pieces))
        return inner.join(LATEX.brackets) if binding < piece.least else inner

    return spell(Operand(item), 0)


def _abridged(given: Iterable[Piece]) -> list[Piece]:
    pieces = list(given)
    at = [k for k, piece in enumerate(pieces) if isinstance(piece, Operand)]
    if len(at) <= MOST_OPERANDS:
        return pieces
    return [*pieces[: at[MOST_OPERANDS // 2]], LATEX.ellipsis, *pieces[at[-2] + 1 :]]


def _translated(piece: Piece) -> Piece:
    if not isinstance(piece, str):
        return piece
    if piece in _SYMBOLS:
        return _SYMBOLS[piece]
    if found := re.fullmatch(r"( [-<>=]+ )([-+.e\d]+)", piece):
        return _SYMBOLS[found[1]] + numbers(np.float64(found[2]))
    return text(piece)


def _as_plain(node: Any) -> Form:
    binding, pieces = PLAIN.form(node)
    return Form(binding, map(_translated, pieces))


def _between(opening: str, closing: str, binding: Binding = Binding.ATOM) -> Rule:
    def rule(node: Any) -> Form:
        if getattr(node, "axis", None) is not None and node.args[0].ndim > 1:
            return _as_plain(node)
        return Form(binding, [opening, Operand(node.args[0]), closing])

    return rule


def _constant(node: Any) -> Form:
    written = numbers(node.value)
    loose = written.startswith("-") or (node.shape == () and "^" in written)
    return Form(Binding.SIGN if loose else Binding.ATOM, [written])


def _product(node: Any) -> Form:
    left, right = node.args
    entrywise = min(unwrapped(left).size, unwrapped(right).size) > 1
    sign = r" \odot " if entrywise else r" \cdot "
    return Form(
        Binding.PRODUCT, [Operand(left, Binding.PRODUCT), sign, Operand(right, Binding.POWER)]
    )


def _matrix_product(node: Any) -> Form:
    left, right = node.args
    # CVXPY repeats a row or a column by a product with ones, which the user never wrote.
    if left.ndim == right.ndim == 2 and left.shape[1] == 1:
        for ones, other in ((left, right), (right, left)):
            dense = isinstance(ones, cp.Constant) and isinstance(ones.value, np.ndarray)
            if dense and (ones.value == 1).all():
                return Form(Binding.ATOM, [Operand(other, Binding.ATOM)])
    if left.ndim != 1:
        return _as_plain(node)
    pieces: list[Piece] = ["{", Operand(left, Binding.ATOM), r"}^{\top} "]
    return Form(Binding.PRODUCT, [*pieces, Operand(right, Binding.POWER)])


def _fraction(node: Any) -> Form:
    above, below = map(Operand, node.args)
    return Form(Binding.POWER, [r"\frac{", above, "}{", below, "}"])


def _power(node: Any) -> Form:
    if isinstance(node.p, cp.Constant) and node.p.shape == () and node.p.value == 0.5:
        return _between(r"\sqrt{", "}")(node)
    return Form(
        Binding.POWER, ["{", Operand(node.args[0], Binding.ATOM), "}^{", Operand(node.p), "}"]
    )


def _norm(node: Any) -> Form:
    order = numbers(np.float64(node.original_p))
    return _between(r"\left\|", rf"\right\|_{{{order}}}")(node)


def _squares(node: Any) -> Form:
    below = node.args[1]
    if isinstance(below, cp.Constant) and below.size == 1 and below.value == 1:
        return _between(r"\left\|", r"\right\|^{2}", Binding.POWER)(node)
    return _as_plain(node)


def _index(node: Any) -> Form:
    base, key = PLAIN.form(node).pieces
    return Form(Binding.ATOM, ["{", base, f"}}_{{{text(str(key)[1:-1])}}}"])


def _transpose(node: Any) -> Form:
    binding, pieces = _as_plain(node)
    return Form(Binding.POWER if node.axes is None else binding, pieces)


LATEX = Notation(
    rules={
        "Variable": lambda node: Form(Binding.ATOM, [symbol(node.name())]),
        "Parameter": lambda node: Form(Binding.ATOM, [symbol(node.name())]),
        "Constant": _constant,
        "multiply": _product,
        "MulExpression": _matrix_product,
        "DivExpression": _fraction,
        "Power": _power,
        "PowerApprox": _power,
        "EntrywisePower": _power,
        "Pnorm": _norm,
        "PnormApprox": _norm,
        "norm1": _between(r"\left\|", r"\right\|_{1}"),
        "norm_inf": _between(r"\left\|", r"\right\|_{\infty}"),
        "quad_over_lin": _squares,
        "abs": _between(r"\left|", r"\right|"),
        "Sum": _between(r"{\textstyle\sum}\left(", r"\right)", Binding.POWER),
        "index": _index,
        "special_index": _index,
        "transpose": _transpose,
    },
    default=_as_plain,
    by_label=lambda name, first: Form(
        Binding.ATOM, [text(name), r"\left(", Operand(first), r"\right)"]
    ),
    brackets=(r"\left(", r"\right)"),
    ellipsis=r"{\dots}",
)
