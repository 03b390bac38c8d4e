"""The table of CVXPY atoms: one rule each, from an atom's lowered arguments to its slots.

An argument is an array of slots, or a ``Known`` constant. Atoms are found by their class names, so
that a CVXPY release which moves or drops one cannot break the import.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import Any, Protocol

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom

from vimodel.compile import matrices
from vimodel.compile.epigraphs import epigraph_atom
from vimodel.compile.evaluated import evaluated_atom
from vimodel.compile.reductions import geometric_mean, last_axis, running, tree
from vimodel.declaration.records import Expression
from vimodel.errors import ModelError
from vimodel.numerics.arrays import Ints, span
from vimodel.presentation.notation import brief
from vimodel.tape import functions as fn
from vimodel.tape.graph import Graph
from vimodel.tape.operations import ONE, ZERO


class Walk(Protocol):
    """What a rule may ask of the walk over the expression tree, which ``lowering`` implements."""

    graph: Graph
    # Whether atoms must take a form that a conic solver can be given.
    conic: bool

    def __call__(self, expression: Expression) -> Ints:
        """The slots of an expression."""

    def lowered(self, node: Expression) -> Any:
        """What a node that has been visited became: slots, or a ``Known`` constant."""


Rule = Callable[[Walk, Expression, list[Any]], Any]


class Known:
    """A constant: a dense array or a sparse matrix."""

    __slots__ = ("value",)

    def __init__(self, value: Any) -> None:
        self.value = value

    @property
    def dense(self) -> Any:
        return self.value.toarray() if sp.issparse(self.value) else self.value


def slots_of(graph: Graph, arg: Any) -> Ints:
    """An argument's slots, making some for a constant."""
    return graph.constant(arg.dense) if type(arg) is Known else arg


def rule_for(node: Expression) -> Rule:
    """The rule for an atom. One of parameters alone needs no entry: its value is enough."""
    # A subclass may compute anything, so only CVXPY's own classes count, and ours.
    kind = type(node)
    if kind.__name__ in RULES and kind.__module__.startswith(("cvxpy.", "vimodel.")):
        return RULES[kind.__name__]
    if isinstance(node, Atom) and node.is_constant():
        return _on_slots(evaluated_atom)
    raise ModelError(
        f"vimodel does not know the atom '{kind.__name__}' in {brief(node)}. Rewrite it with the "
        "atoms listed in docs/modeling.md, or give the operator as a NumPy function."
    )


def selected(node: Expression, array: Any) -> Any:
    """The entries that a list, an array or a mask picked out when the expression was written.

    The node's ``key`` is the user's own object, which may have been refilled since.
    """
    return np.asarray(array.T.flat[node._select_mat])


def _on_slots(rule: Callable[..., Ints]) -> Rule:
    """A rule written as rule(graph, node, *slots)."""
    return lambda low, node, args: rule(low.graph, node, *(slots_of(low.graph, a) for a in args))


def _formula(rule: Callable[..., Ints]) -> Rule:
    """A rule written as rule(graph, *slots)."""
    return _on_slots(lambda g, node, *args: rule(g, *args))


def _elementwise(function: fn.Function) -> Rule:
    return _formula(lambda g, *args: g.apply(function, *args))


def _along_axis(rule: Callable[[Graph, Ints], Ints]) -> Rule:
    """A rule that reduces the last axis, for an atom that reduces its ``axis``."""
    return _on_slots(lambda g, node, a: rule(g, last_axis(a, node.axis)))


def _rearrange(g: Graph, node: Expression, *args: Ints) -> Ints:
    # Such atoms only move entries about, and pad with 0, which is the slot ZERO.
    moved = node.numeric(list(args))
    return np.asarray(moved.toarray() if sp.issparse(moved) else moved).astype(np.int32, copy=False)


def _add(low: Walk, node: Expression, args: list[Any]) -> Ints:
    return low.graph.combine(*((a.dense, ONE) if type(a) is Known else (1.0, a) for a in args))


def _multiply(low: Walk, node: Expression, args: list[Any]) -> Ints:
    a, b = args if type(args[0]) is Known else args[::-1]
    return low.graph.combine((a.dense, b)) if type(a) is Known else low.graph.apply(fn.MUL, a, b)


def _divide(low: Walk, node: Expression, args: list[Any]) -> Ints:
    top, bottom = args
    if type(bottom) is not Known:
        return _multiply(low, node, [top, low.graph.apply(fn.RECIPROCAL, bottom)])
    return low.graph.combine((_reciprocal(node, bottom), top))


def _reciprocal(node: Expression, divisor: Known) -> Any:
    if not divisor.dense.all():
        raise ModelError(f"{brief(node)} divides by zero.")
    return 1 / divisor.dense


def _matmul(low: Walk, node: Expression, args: list[Any]) -> Ints:
    a, b = (arg.value if type(arg) is Known else arg for arg in args)
    if a.shape == () or b.shape == ():
        return _multiply(low, node, args)
    a, b = a.reshape(1, -1) if a.ndim == 1 else a, b.reshape(-1, 1) if b.ndim == 1 else b
    if type(args[0]) is Known:
        return matrices.constant_times(low.graph, a, b)
    if type(args[1]) is Known:
        flipped = b.T if b.ndim == 2 else b.swapaxes(-1, -2)
        return matrices.constant_times(low.graph, flipped, a.swapaxes(-1, -2)).swapaxes(-1, -2)
    return matrices.product(low.graph, a, b)


def _kron(g: Graph, a: Ints, b: Ints) -> Ints:
    return g.apply(fn.MUL, a[:, None, :, None], b[None, :, None, :])


def _convolve(g: Graph, a: Ints, b: Ints) -> Ints:
    products = g.apply(fn.MUL, a.reshape(-1, 1), b.reshape(1, -1))
    rows = span(0, a.size)[:, None] + span(0, b.size)
    return g.linear(a.size + b.size - 1, rows.ravel(), products.ravel(), 1.0)


def _quad_form(low: Walk, node: Expression, args: list[Any]) -> Ints:
    g, x, matrix = low.graph, slots_of(low.graph, args[0]).reshape(-1, 1), args[1]
    if low.conic:
        sign, rotated = _rotated(g, node.args[1], matrix, x)
        if sign:
            return g.total(g.apply(fn.SQUARE, rotated.ravel()), sign)
    if type(matrix) is Known:
        image = matrices.constant_times(g, matrix.value, x)
    else:
        image = matrices.product(g, matrix, x)
    return g.total(g.apply(fn.MUL, x, image).ravel())


def _rotated(g: Graph, written: Expression, matrix: Any, x: Ints) -> tuple[float, Any]:
    """A sign s and Rx with xᵀMx = s‖Rx‖², or (0, None) if M is not known to be semidefinite."""
    if type(matrix) is Known:
        sign, root = matrices.square_root(matrix.value)
        if not sign and (sign := _WRAP_SIGNS.get(type(written).__name__, 0.0)):
            root = matrices.nearest_root(sign * matrix.value)
        return sign, matrices.constant_times(g, root, x) if sign else None
    judged = _with_signs_declared(written)
    if not (sign := 1.0 if judged.is_psd() else -1.0 if judged.is_nsd() else 0.0):
        return sign, None
    return sign, matrices.product(g, matrices.root_of_slots(g, g.combine((sign, matrix))), x)


def _with_signs_declared(node: Expression) -> Expression:
    """A copy in which each square constant is a parameter of the sign that ``square_root`` finds.

    CVXPY's rules for sums and multiples of semidefinite matrices then apply without its own test.
    """
    if node.ndim != 2 or node.shape[0] != node.shape[1] or type(node).__name__ in _WRAP_SIGNS:
        return node
    if isinstance(node, cp.Constant):
        sign, _ = matrices.square_root(node.value)
        return cp.Parameter(node.shape, PSD=sign > 0, NSD=sign < 0)
    return node.copy([_with_signs_declared(arg) for arg in node.args]) if node.args else node


def _quad_over_lin(low: Walk, node: Expression, args: list[Any]) -> Ints:
    g, x, y = low.graph, last_axis(slots_of(low.graph, args[0]), node.axis), args[1]
    if type(y) is Known:
        return g.total(g.apply(fn.SQUARE, x), _reciprocal(node, y).item())
    return g.total(g.apply(fn.SQUARE_OVER, x, y.reshape(())))


def _power(low: Walk, node: Expression, args: list[Any]) -> Ints:
    # node.p is the exponent as written; CVXPY's own canonical form would round it.
    g, base = low.graph, node.args[0]
    plain = g.apply(fn.POWER, slots_of(g, args[0]), low(node.p))
    if type(base).__name__ != "DivExpression":
        return plain
    top, bottom, p = map(low.lowered, (*base.args, node.p))
    if type(top) is not Known or type(p) is not Known:
        return plain
    # (c / Q) ** p, the usual isoelastic price, is one function of Q rather than two.
    isoelastic = (top.dense > 0) & (p.dense % 1 != 0)
    factor = np.where(isoelastic, top.dense, 1.0) ** p.dense
    joint = g.combine((factor, g.apply(fn.POWER, slots_of(g, bottom), g.constant(-p.dense))))
    return np.where(isoelastic, joint, plain)


def _pnorm(low: Walk, node: Expression, args: list[Any]) -> Ints:
    g, p = low.graph, float(node.original_p)
    x = last_axis(slots_of(g, args[0]), node.axis)
    if p == 2:
        return g.apply_to(fn.NORM, x.reshape(-1, x.shape[-1]).T)
    if p > 1 or low.conic:
        return epigraph_atom(g, node, [slots_of(g, args[0])])
    return g.apply(fn.POWER, g.total(g.apply(fn.POWER, x, g.constant(p))), g.constant(1 / p))


def _geo_mean(g: Graph, node: Expression, x: Ints) -> Ints:
    x = last_axis(x, getattr(node, "axis", None), order="F")
    # Before 1.9.3, CVXPY drops the entries of zero weight from the argument itself.
    return geometric_mean(
        g, x[..., getattr(node, "_keep", slice(None))], np.array(node.p, dtype=float)
    )


def _epigraph(low: Walk, node: Expression, args: list[Any]) -> Ints:
    return epigraph_atom(low.graph, node, [None if type(a) is Known else a for a in args])


def _smooth_or_conic(rule: Callable[..., Ints]) -> Rule:
    smooth = _formula(rule)
    return lambda low, node, args: (_epigraph if low.conic else smooth)(low, node, args)


def _pairwise(function: fn.Function) -> Callable[[Graph, Ints, Ints], Ints]:
    return lambda g, a, b: g.apply(function, a, b)


def _plus(g: Graph, a: Ints, b: Ints) -> Ints:
    return g.combine((1.0, a), (1.0, b))


def _minimum(g: Graph, a: Ints, b: Ints) -> Ints:
    return g.combine((-1.0, g.apply(fn.MAX, g.combine((-1.0, a)), g.combine((-1.0, b)))))


def _folded(pair: Callable[[Graph, Ints, Ints], Ints]) -> Rule:
    return _formula(lambda g, *args: reduce(lambda a, b: pair(g, a, b), args))


def _reduced(pair: Callable[[Graph, Ints, Ints], Ints]) -> Rule:
    return _along_axis(lambda g, a: tree(g, pair, a))


def _cumulative(pair: Callable[[Graph, Ints, Ints], Ints]) -> Rule:
    return _on_slots(lambda g, node, a: running(g, pair, a, node.axis))


def _log1p(g: Graph, a: Ints, sign: float = 1.0) -> Ints:
    return g.apply(fn.LOG, g.combine((1.0, ONE), (sign, a)))


def _tan(g: Graph, a: Ints) -> Ints:
    return g.apply(fn.MUL, g.apply(fn.SIN, a), g.apply(fn.RECIPROCAL, g.apply(fn.COS, a)))


def _huber(low: Walk, node: Expression, args: list[Any]) -> Ints:
    return low.graph.apply(fn.HUBER, slots_of(low.graph, args[0]), low(node.M))


def _trace_of_inverse(g: Graph, a: Ints) -> Ints:
    return matrices.inverse_form(g, np.eye(len(a), dtype=np.int32) * ONE, a)


_REARRANGING = (
    *("index", "reshape", "transpose", "broadcast_to", "Hstack", "Vstack", "Concatenate"),
    *("diag_vec", "diag_mat", "upper_tri"),
)
# The user vouches for the sign of a matrix inside one of these.
_WRAP_SIGNS = {"psd_wrap": 1.0, "nsd_wrap": -1.0}
_UNCHANGED = (
    *("conj", "real", "nonneg_wrap", "nonpos_wrap", "psd_wrap", "nsd_wrap", "symmetric_wrap"),
    *("hermitian_wrap", "skew_symmetric_wrap"),
)
_BY_EPIGRAPH = (
    *("lambda_max", "lambda_sum_largest", "normNuc", "sigma_max", "sum_largest", "dotsort"),
    "von_neumann_entr",
)

RULES: dict[str, Rule] = {
    **dict.fromkeys(_REARRANGING, _on_slots(_rearrange)),
    **dict.fromkeys(_UNCHANGED, _formula(lambda g, a: a)),
    **dict.fromkeys(_BY_EPIGRAPH, _epigraph),
    "special_index": _on_slots(lambda g, node, a: selected(node, a)),
    "Promote": _on_slots(lambda g, node, a: np.full(node.shape, a.reshape(()))),
    "imag": _formula(lambda g, a: np.zeros_like(a)),
    "AddExpression": _add,
    "NegExpression": _formula(lambda g, a: g.combine((-1.0, a))),
    "multiply": _multiply,
    "DivExpression": _divide,
    "MulExpression": _matmul,
    "Sum": _along_axis(Graph.total),
    "Trace": _formula(lambda g, a: g.total(np.diagonal(a, axis1=-2, axis2=-1))),
    "cumsum": _cumulative(_plus),
    "kron": _formula(_kron),
    "conv": _formula(_convolve),
    "convolve": _formula(_convolve),
    "QuadForm": _quad_form,
    "quad_over_lin": _quad_over_lin,
    "Power": _power,
    "PowerApprox": _power,
    "EntrywisePower": _power,
    "exp": _elementwise(fn.EXP),
    "xexp": _elementwise(fn.XEXP),
    "log": _elementwise(fn.LOG),
    "log1p": _formula(_log1p),
    "logistic": _formula(lambda g, a: g.apply(fn.LOG_ADD_EXP, a, ZERO)),
    "log_sum_exp": _reduced(_pairwise(fn.LOG_ADD_EXP)),
    "entr": _formula(lambda g, a: g.combine((-1.0, g.apply(fn.REL_ENTR, a, ONE)))),
    "rel_entr": _elementwise(fn.REL_ENTR),
    "kl_div": _formula(lambda g, a, b: g.combine((1, g.apply(fn.REL_ENTR, a, b)), (-1, a), (1, b))),
    "huber": _huber,
    "Prod": _reduced(_pairwise(fn.MUL)),
    "cumprod": _cumulative(_pairwise(fn.MUL)),
    "GeoMean": _on_slots(_geo_mean),
    "GeoMeanApprox": _on_slots(_geo_mean),
    "log_det": _smooth_or_conic(matrices.log_det),
    "MatrixFrac": _smooth_or_conic(matrices.inverse_form),
    "tr_inv": _smooth_or_conic(_trace_of_inverse),
    "sin": _elementwise(fn.SIN),
    "cos": _elementwise(fn.COS),
    "tan": _formula(_tan),
    "sinh": _elementwise(fn.SINH),
    "tanh": _elementwise(fn.TANH),
    "asinh": _elementwise(fn.ASINH),
    "atanh": _formula(lambda g, a: g.combine((0.5, _log1p(g, a)), (-0.5, _log1p(g, a, -1.0)))),
    "normcdf": _elementwise(fn.NORMCDF),
    "abs": _elementwise(fn.ABS),
    "maximum": _folded(_pairwise(fn.MAX)),
    "minimum": _folded(_minimum),
    "max": _reduced(_pairwise(fn.MAX)),
    "min": _reduced(_minimum),
    "cummax": _cumulative(_pairwise(fn.MAX)),
    "norm1": _along_axis(lambda g, a: g.total(g.apply(fn.ABS, a))),
    "norm_inf": _along_axis(lambda g, a: tree(g, _pairwise(fn.MAX), g.apply(fn.ABS, a))),
    "Pnorm": _pnorm,
    "PnormApprox": _pnorm,
}
