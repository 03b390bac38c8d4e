"""The nonlinear functions that a tape can hold: value, derivative, range and curvature.

A derivative is emitted as more tape, so there is no table of second derivatives.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from vimodel.numerics.arrays import Floats, Ints
from vimodel.tape import intervals
from vimodel.tape.graph import Graph
from vimodel.tape.intervals import Interval
from vimodel.tape.operations import ONE, ZERO, Box, Function, Shape


def _times(g: Graph, a: Ints, b: Ints) -> Ints:
    return g.apply(MUL, a, b)


def _shifted(g: Graph, constant: float, coef: float, a: Ints) -> Ints:
    return g.combine((constant, ONE), (coef, a))


def _zero_partial(g: Graph, args: Ints, out: Ints, k: int) -> Ints:
    return np.zeros_like(out)


def _increasing(function: Callable[..., Any]) -> Callable[[Box], Interval]:
    return lambda args: intervals.nan_to_unbounded(
        function(*(arg[0] for arg in args)), function(*(arg[1] for arg in args))
    )


def _even(function: Callable[[Any], Any]) -> Callable[[Box], Interval]:
    return lambda args: _increasing(function)([intervals.magnitude(args[0])])


def _norm_like_shape(args: Box, varies: Any) -> Shape:
    """Convex, and nondecreasing in the absolute value of each argument."""
    return Shape(True, False, args[:, 0] >= 0, args[:, 1] <= 0)


def _sigmoid(convex_below: bool) -> Callable[[Box, Any], Shape]:
    """Increasing, with one inflection at zero."""

    def shape(args: Box, varies: Any) -> Shape:
        below, above = args[0][1] <= 0, args[0][0] >= 0
        return Shape(below, above, True) if convex_below else Shape(above, below, True)

    return shape


def _always(shape: Shape) -> Callable[[Box, Any], Shape]:
    return lambda args, varies: shape


def _product_shape(args: Box, varies: Any) -> Shape:
    (a, b), linear = args, ~(varies[0] & varies[1])
    return Shape(linear, linear, [b[0] >= 0, a[0] >= 0], [b[1] <= 0, a[1] <= 0])


def _power_bounds(args: Box) -> Interval:
    """An exponent is data, so its range is only rounding, under which a whole one stays whole."""
    base, (low, high) = args[0], args[1]
    if (low == high).all():
        return intervals.power(base, low)
    whole = np.ceil(low) <= high
    one, other = (intervals.power(base, np.where(whole, np.ceil(low), end)) for end in (low, high))
    return intervals.hull(*one, *other)


def _power(args: Any) -> Floats:
    # As in CVXPY, a negative power is defined for positive numbers only.
    base, exponent = args
    result = np.power(base, exponent)
    if np.minimum.reduce(base) < 0:
        return np.where((base < 0) & (exponent < 0), np.nan, result)
    return result


def _power_partial(g: Graph, args: Ints, out: Ints, k: int) -> Ints:
    base, exponent = args
    if k == 1:
        return g.apply(_power_term(1), base, exponent, ONE)
    if (exponent == exponent[0]).all():
        exponent = exponent[:1]
    lowered = _shifted(g, -1, 1, exponent)
    if g.are_constant(exponent):
        # Simplifying folds these, and removes the exponents 0 and 1.
        return _times(g, exponent, g.apply(POWER, base, lowered))
    return g.apply(_power_term(0), base, lowered, exponent)


@cache
def _power_term(logs: int) -> Function:
    """c × x ** p × log(x) ** ``logs``, of (x, p, c). All derivatives of x ** p are sums of these.

    Taken as one function, it is 0 where c or x ** p is, while a product of slots would be 0 × ∞.
    That gives x ** 1 the second derivative 0 at x = 0, and 0 ** p the slope 0 in p.
    """

    def value(args: Any) -> Floats:
        base, exponent, coef = args
        result = _power((base, exponent))
        if logs:
            result = np.where(result == 0, 0.0, result * np.log(base) ** logs)
        return np.where(coef == 0, 0.0, coef * result)

    def partial(g: Graph, args: Ints, out: Ints, k: int) -> Ints:
        base, exponent, coef = args
        if k == 2:
            return g.apply(_power_term(logs), base, exponent, ONE)
        if k == 1:
            return g.apply(_power_term(logs + 1), base, exponent, coef)
        lowered = _shifted(g, -1, 1, exponent)
        terms = [(1, g.apply(_power_term(logs), base, lowered, _times(g, coef, exponent)))]
        if logs:
            terms.append((logs, g.apply(_power_term(logs - 1), base, lowered, coef)))
        return g.combine(*terms)

    def bounds(args: Box) -> Interval:
        result = intervals.product(args[2], _power_bounds(args))
        for _ in range(logs):
            result = intervals.product(result, LOG.bounds(args[:1]))
        return result

    return Function("power", value, partial, bounds)


def _power_shape(args: Box, varies: Any) -> Shape:
    (low, high), p = args[0], args[1][0]
    whole = (p >= 0) & (p == np.round(p))
    even, right = whole & (p % 2 == 0), ~whole | (low >= 0)
    odd = whole & ~even
    convex = even | (p == 1) | (right & ((p >= 1) | (p <= 0)))
    concave = ((p >= 0) & (p <= 1)) | (odd & (high <= 0))
    rises = odd | (right & (p >= 0))
    falls = (p <= 0) | (even & (high <= 0))
    return Shape(convex & ~varies[1], concave & ~varies[1], rises, falls)


def _huber(args: Any) -> Floats:
    return 2 * special.huber(args[1], args[0])


def _huber_partial(g: Graph, args: Ints, out: Ints, k: int) -> Ints:
    a, threshold = args
    if k == 1:
        return g.combine((2, g.apply(MAX, g.combine((1, g.apply(ABS, a)), (-1, threshold)), ZERO)))
    # a is clipped directly: subtracting its excess from it would cancel when it is large.
    floor = g.combine((-1, threshold))
    capped = g.combine((-1, g.apply(MAX, g.combine((-1, a)), floor)))
    return g.combine((2, g.apply(MAX, capped, floor)))


def _rel_entr_partial(g: Graph, args: Ints, out: Ints, k: int) -> Ints:
    a, b = args
    if k == 1:
        return g.combine((-1, _times(g, a, g.apply(POWER, b, g.constant(-1.0)))))
    return g.combine((1, ONE), (1, g.apply(LOG, a)), (-1, g.apply(LOG, b)))


def _rel_entr_bounds(args: Box) -> Interval:
    # Convex in a, with its least value at b / e; decreasing in b.
    (a_low, a_high), (b_low, b_high) = ([np.maximum(end, 0.0) for end in arg] for arg in args)
    low = special.rel_entr(np.clip(b_high / np.e, a_low, a_high), b_high)
    high = np.maximum(special.rel_entr(a_low, b_low), special.rel_entr(a_high, b_low))
    return intervals.nan_to_unbounded(low, high)


def _geo_partial(g: Graph, args: Ints, out: Ints, k: int) -> Ints:
    own, other = args[k], args[1 - k]
    share = _shifted(g, 1, -1, args[2]) if k else args[2]
    rest = _shifted(g, 1, -1, share)
    ratio = _times(g, g.apply(POWER, other, rest), g.apply(POWER, own, g.combine((-1, rest))))
    return _times(g, share, ratio)


def _geo(args: Any) -> Floats:
    return args[0] ** args[2] * args[1] ** (1 - args[2])


def _square_over_partial(g: Graph, args: Ints, out: Ints, k: int) -> Ints:
    ratio = _times(g, args[0], g.apply(POWER, args[1], g.constant(-1.0)))
    return g.combine((-1, g.apply(SQUARE, ratio))) if k else g.combine((2, ratio))


def _norm_bounds(args: Box) -> Interval:
    low, high = intervals.magnitude((args[:, 0], args[:, 1]))
    return np.linalg.norm(low, axis=0), np.linalg.norm(high, axis=0)


MUL = Function(
    "product",
    lambda args: args[0] * args[1],
    lambda g, args, out, k: args[1 - k],
    lambda args: intervals.product(*args),
    _product_shape,
)
SQUARE = Function(
    "square",
    lambda args: args[0] * args[0],
    lambda g, args, out, k: g.combine((2, args[0])),
    _even(np.square),
    _norm_like_shape,
)
RECIPROCAL = Function(
    "quotient",
    lambda args: 1 / args[0],
    lambda g, args, out, k: g.combine((-1, g.apply(SQUARE, out))),
    lambda args: intervals.reciprocal(args[0]),
    lambda args, varies: Shape(args[0][0] >= 0, args[0][1] <= 0, False, True),
    positive=lambda args: [args[0] == 0],
)
POWER = Function(
    "power",
    _power,
    _power_partial,
    _power_bounds,
    _power_shape,
    positive=lambda args: [(args[1] < 0) | (args[1] != np.round(args[1])), False],
)
EXP = Function(
    "exp",
    lambda args: np.exp(args[0]),
    lambda g, args, out, k: out,
    _increasing(np.exp),
    _always(Shape(True, False, True)),
)
LOG = Function(
    "log",
    lambda args: np.log(args[0]),
    lambda g, args, out, k: g.apply(POWER, args[0], g.constant(-1.0)),
    _increasing(np.log),
    _always(Shape(False, True, True)),
    positive=lambda args: [True],
)
LOG_ADD_EXP = Function(
    "log_sum_exp",
    lambda args: np.logaddexp(args[0], args[1]),
    lambda g, args, out, k: g.apply(EXPIT, g.combine((1, args[k]), (-1, args[1 - k]))),
    _increasing(np.logaddexp),
    _always(Shape(True, False, True)),
)
EXPIT: Function = Function(
    "expit",
    lambda args: special.expit(args[0]),
    lambda g, args, out, k: _times(g, out, g.apply(EXPIT, g.combine((-1, args[0])))),
    _increasing(special.expit),
    _sigmoid(convex_below=True),
)
REL_ENTR = Function(
    "rel_entr",
    lambda args: special.rel_entr(args[0], args[1]),
    _rel_entr_partial,
    _rel_entr_bounds,
    _always(Shape(True, False, False, [False, True])),
    positive=lambda args: [True, True],
)
XEXP = Function(
    "xexp",
    lambda args: args[0] * np.exp(args[0]),
    lambda g, args, out, k: g.combine((1, out), (1, g.apply(EXP, args[0]))),
    lambda args: intervals.product(args[0], EXP.bounds(args)),
    lambda args, varies: Shape(args[0][0] >= -2, args[0][1] <= -2, args[0][0] >= -1),
)
# a ** share × b ** (1 − share)
GEO = Function(
    "geo_mean",
    _geo,
    _geo_partial,
    _increasing(lambda a, b, share: _geo((np.maximum(a, 0), np.maximum(b, 0), share))),
    _always(Shape(False, True, True)),
    positive=lambda args: [True, True, False],
)
SQUARE_OVER = Function(
    "quad_over_lin",
    lambda args: np.where(args[1] < 0, np.nan, args[0] * args[0] / args[1]),
    _square_over_partial,
    lambda args: intervals.product(
        SQUARE.bounds(args), intervals.power(args[1], np.full_like(args[1][0], -1.0))
    ),
    lambda args, varies: Shape(True, False, [args[0][0] >= 0, False], [args[0][1] <= 0, True]),
    positive=lambda args: [False, True],
)
HUBER = Function(
    "huber",
    _huber,
    _huber_partial,
    lambda args: _increasing(lambda *ends: _huber(ends))([intervals.magnitude(args[0]), args[1]]),
    _norm_like_shape,
)
SIN = Function(
    "sin",
    lambda args: np.sin(args[0]),
    lambda g, args, out, k: g.apply(COS, args[0]),
    lambda args: intervals.wave(args[0], np.sin, np.pi / 2),
)
COS: Function = Function(
    "cos",
    lambda args: np.cos(args[0]),
    lambda g, args, out, k: g.combine((-1, g.apply(SIN, args[0]))),
    lambda args: intervals.wave(args[0], np.cos, 0.0),
)
TANH = Function(
    "tanh",
    lambda args: np.tanh(args[0]),
    lambda g, args, out, k: _shifted(g, 1, -1, g.apply(SQUARE, out)),
    _increasing(np.tanh),
    _sigmoid(convex_below=True),
)
SINH = Function(
    "sinh",
    lambda args: np.sinh(args[0]),
    lambda g, args, out, k: g.combine((1, g.apply(EXP, args[0])), (-1, out)),
    _increasing(np.sinh),
    _sigmoid(convex_below=False),
)
ASINH = Function(
    "asinh",
    lambda args: np.arcsinh(args[0]),
    lambda g, args, out, k: g.apply(
        POWER, _shifted(g, 1, 1, g.apply(SQUARE, args[0])), g.constant(-0.5)
    ),
    _increasing(np.arcsinh),
    _sigmoid(convex_below=True),
)
NORMCDF = Function(
    "normcdf",
    lambda args: special.ndtr(args[0]),
    lambda g, args, out, k: g.combine(
        ((2 * np.pi) ** -0.5, g.apply(EXP, g.combine((-0.5, g.apply(SQUARE, args[0])))))
    ),
    _increasing(special.ndtr),
    _sigmoid(convex_below=True),
)
# Dirac's δ, the derivative of sign: 0 wherever evaluated, but unbounded on an interval around 0.
IMPULSE = Function(
    "impulse",
    lambda args: np.zeros_like(args[0]),
    _zero_partial,
    lambda args: (
        np.zeros_like(args[0][0]),
        np.where((args[0][0] <= 0) & (args[0][1] >= 0), np.inf, 0.0),
    ),
)
SIGN = Function(
    "sign",
    lambda args: np.sign(args[0]),
    lambda g, args, out, k: g.apply(IMPULSE, args[0]),
    _increasing(np.sign),
)
ABS = Function(
    "abs",
    lambda args: np.abs(args[0]),
    lambda g, args, out, k: g.apply(SIGN, args[0]),
    lambda args: intervals.magnitude(args[0]),
    _norm_like_shape,
    kinked=True,
)
MAX = Function(
    "maximum",
    lambda args: np.maximum(args[0], args[1]),
    lambda g, args, out, k: _shifted(
        g, 0.5, 0.5, g.apply(SIGN, g.combine((1, args[k]), (-1, args[1 - k])))
    ),
    _increasing(np.maximum),
    _always(Shape(True, False, True)),
    kinked=True,
)
# a / b, but 0 where b is: a subgradient of the norm at its kink.
DIRECTION: Function = Function(
    "direction",
    lambda args: np.where(args[1] == 0, 0.0, args[0] / args[1]),
    lambda g, args, out, k: g.apply(
        DIRECTION, g.combine((-1, out)) if k else np.full_like(out, ONE), args[1]
    ),
)
NORM = Function(
    "norm",
    lambda args: np.linalg.norm(args, axis=0),
    lambda g, args, out, k: g.apply(DIRECTION, args[k], out),
    _norm_bounds,
    _norm_like_shape,
    kinked=True,
)
