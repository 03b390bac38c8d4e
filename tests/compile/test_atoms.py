"""Every atom has CVXPY's value and the right derivatives, or is refused by name."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.atoms.affine import wraps
from cvxpy.atoms.affine.conj import conj
from cvxpy.atoms.affine.imag import imag
from cvxpy.atoms.affine.real import real
from cvxpy.atoms.affine.trace import Trace
from cvxpy.transforms.partial_optimize import partial_optimize
from numpy.testing import assert_allclose

import vimodel as vm
from tests.compile.derivatives import condensed_dense, conditions_of, cvxpy_value, differences
from vimodel.compile.atoms import RULES
from vimodel.compile.layout import Layout, Leaves, lowered_alone, parameter_value
from vimodel.compile.lowering import Lowering
from vimodel.tape.derivatives import Jacobian, gradient
from vimodel.tape.graph import Graph
from vimodel.tape.simplify import simplify

RANDOM = np.random.default_rng(1)
SHAPES = {"s": (), "x": (3,), "y": (3,), "X": (2, 3), "Y": (3, 3), "T": (2, 3, 2)}
A, B, C = RANDOM.normal(size=(2, 3)), RANDOM.normal(size=(3, 3)), RANDOM.normal(size=(2, 2, 3))
V, DEFINITE = np.array([0.5, -2.0, 1.5]), B @ B.T + np.eye(3)
SPARSE = sp.csr_array([[1.0, 0, 2], [0, 0, -3]])


def parameter(value, **attributes):
    return cp.Parameter(np.shape(value), value=value, **attributes)


def sparse_parameter():
    result = cp.Parameter(SPARSE.shape, sparsity=SPARSE.nonzero())
    result.value_sparse = sp.coo_array(SPARSE)
    return result


def definite(Y):
    return (Y + Y.T) / 2 + 2 * np.eye(3)


# Each case takes the variables of SHAPES that it names.
SMOOTH = {
    "index": lambda x: x[1],
    "negative index": lambda X: X[-1, ::-1],
    "slices": lambda T: T[:, 1:, ::-1],
    "new axis": lambda x: x[:, None],
    "ellipsis": lambda T: T[..., 0],
    "fancy index": lambda X: X[[0, 1, 1], [2, 0, 2]],
    "fancy index 3-d": lambda T: T[:, [2, 0]],
    "mask": lambda X: X[A > 0],
    "reshape C": lambda T: cp.reshape(T, (3, 4), order="C"),
    "reshape F": lambda T: cp.reshape(T, (3, 4), order="F"),
    "vec": lambda X: cp.vec(X, order="F"),
    "transpose": lambda X: X.T,
    "transpose 3-d": lambda T: cp.transpose(T, (1, 2, 0)),
    "swapaxes": lambda T: cp.swapaxes(T, 0, 1),
    "broadcast_to": lambda x: cp.broadcast_to(x, (2, 2, 3)),
    "hstack": lambda s, x: cp.hstack([s, x, V, 0.0]),
    "hstack matrices": lambda X: cp.hstack([X, A]),
    "vstack": lambda x, X: cp.vstack([X, x, parameter(V)]),
    "concatenate": lambda T: cp.concatenate([T, 2 * T], axis=2),
    "concatenate flat": lambda T, x: cp.concatenate([T, x], axis=None),
    "stack": lambda x, y: cp.stack([x, y], axis=1),
    "bmat": lambda X, Y: cp.bmat([[X], [Y]]),
    "diag of a vector": lambda x: cp.diag(x),
    "upper diag of a vector": lambda x: cp.diag(x, 1),
    "diag of a matrix": lambda Y: cp.diag(Y),
    "lower diag of a matrix": lambda Y: cp.diag(Y, -1),
    "upper_tri": lambda Y: cp.upper_tri(Y),
    "vec_to_upper_tri": lambda x: cp.vec_to_upper_tri(x),
    "diff": lambda X: cp.diff(X, axis=1),
    "complex parts": lambda x: conj(x) + 2 * real(x) + imag(x),
    "sign wraps": lambda x: wraps.nonneg_wrap(x) + 2 * wraps.nonpos_wrap(-x),
    "definite wraps": lambda Y: wraps.psd_wrap(Y) + 2 * wraps.nsd_wrap(Y),
    "symmetry wraps": lambda Y: (
        wraps.symmetric_wrap(Y) + wraps.hermitian_wrap(Y) + wraps.skew_symmetric_wrap(Y)
    ),
    "sum with broadcasting": lambda s, x, X: s + x - X + 2,
    "sum with sparse": lambda X: X + SPARSE,
    "sum with a sparse parameter": lambda X: X + sparse_parameter(),
    "long sum": lambda x, X: sum([k * x for k in range(40)] + [X, SPARSE, V, 1.0]),
    "multiply": lambda x, X: cp.multiply(X, x),
    "multiply 3-d": lambda T, x: cp.multiply(T, x[:, None]),
    "multiply by sparse": lambda X: cp.multiply(SPARSE, X),
    "multiply by parameters": lambda x: parameter(2.0) * cp.multiply(x, parameter(V)),
    "multiply by booleans": lambda x: cp.multiply(V > 0, x),
    "divide": lambda x, X: X / x,
    "divide a constant": lambda x: V / x,
    "divide by a constant": lambda x: x / V,
    "divide by a parameter": lambda x: x / parameter(V),
    "divide by a negative": lambda x, s: x / (s - 3),
    "dot": lambda x, y: x @ y,
    "matrix @ vector": lambda x: A @ x,
    "vector @ matrix": lambda x: x @ B,
    "constant vector @ matrix": lambda Y: V @ Y,
    "matrix @ constant vector": lambda X: X @ V,
    "matrix @ matrix": lambda X, Y: X @ Y,
    "constants on both sides": lambda Y: A @ Y @ B,
    "sparse @": lambda Y: SPARSE @ Y,
    "@ sparse": lambda x: x @ SPARSE.T,
    "old sparse matrix": lambda x: cp.Constant(sp.csc_matrix(SPARSE)) @ x,
    "zero matrix": lambda x: np.zeros((2, 3)) @ x,
    "parameter @": lambda Y: parameter(A) @ Y @ parameter(V),
    "sparse parameter @": lambda x: sparse_parameter() @ x,
    "batch @ batch": lambda T: T @ cp.swapaxes(T, 1, 2),
    "constant batch @": lambda T: C @ T,
    "@ constant batch": lambda T: T @ C,
    "matrix @ batch": lambda T: A @ T,
    "batch @ matrix": lambda T: T @ A,
    "constant batch @ matrix": lambda Y: C @ Y,
    "parameter batch @": lambda T: parameter(C) @ T,
    "outer": lambda x, y: cp.outer(x, y),
    "einsum": lambda T: cp.einsum("ijk,ij->k", T, A),
    "trace": lambda Y: Trace(Y),
    "trace of a product": lambda Y: cp.trace(B @ Y),
    "kron left": lambda X: cp.kron(B[:, :2], X),
    "kron right": lambda X: cp.kron(X, SPARSE),
    "kron parameter": lambda X: cp.kron(parameter(A), X),
    "conv": lambda x: cp.conv(V[:2], x),
    "convolve": lambda x: cp.convolve(parameter(V[:2]), x),
    "quad_form": lambda x: cp.quad_form(x, DEFINITE),
    "indefinite quad_form": lambda x: cp.quad_form(x, B + B.T),
    "negative quad_form": lambda x: cp.quad_form(x, -DEFINITE),
    "singular quad_form": lambda x: cp.quad_form(x, A.T @ A, assume_PSD=True),
    "sparse quad_form": lambda x: cp.quad_form(x, sp.diags_array([1.0, 0, 3]).tocsc()),
    "parameter quad_form": lambda x: cp.quad_form(x, parameter(DEFINITE, PSD=True)),
    "quad_over_lin": lambda X, s: cp.quad_over_lin(X, s),
    "quad_over_lin of a constant": lambda s: cp.quad_over_lin(V, s),
    "quad_over_lin by a parameter": lambda x: cp.quad_over_lin(x, parameter(2.0, pos=True)),
    "sum_squares of a scalar": lambda s: cp.sum_squares(s),
    **{f"power {p}": lambda x, p=p: x**p for p in (0, 1, 2, 3, -1, -2, 0.5, -0.9, np.pi)},
    "odd power below zero": lambda x: (x - 2) ** 3,
    "exact power": lambda x: cp.power(x, 1.2345678, approx=False),
    "parameter exponent": lambda x: cp.power(x, parameter(1.7)),
    "constant to a parameter": lambda x: x + cp.power(cp.Constant(2.0), parameter(1.7)),
    "an exponent for each entry": lambda x: vm.power(
        x, np.linspace(-1, 3, x.size).reshape(x.shape)
    ),
    **{
        atom.__name__: lambda X, atom=atom: atom(X)
        for atom in (
            *(cp.exp, cp.xexp, cp.log, cp.log1p, cp.logistic, cp.entr, cp.inv_pos, cp.sqrt),
            *(cp.nlp.sin, cp.nlp.cos, cp.nlp.tan, cp.nlp.sinh, cp.nlp.tanh, cp.nlp.asinh),
            *(cp.nlp.atanh, cp.nlp.normcdf),
        )
    },
    "rel_entr": lambda x, y: cp.rel_entr(x, y),
    "kl_div": lambda x, s: cp.kl_div(x, s),
    "kl_div from a parameter": lambda x: cp.kl_div(parameter(V**2), x),
    "huber": lambda X: cp.huber(4 * X - 2, 0.5),
    "huber parameter": lambda X: cp.huber(4 * X - 2, parameter(0.5, nonneg=True)),
    "weighted geo_mean": lambda x: cp.geo_mean(x, [1, 2, 4]),
    "geo_mean with a zero weight": lambda x: cp.geo_mean(x, [1, 0, 3]),
    "exact geo_mean": lambda x: cp.geo_mean(x, [0.3, 1.1, 2], approx=False),
    "log_det": lambda Y: cp.log_det(definite(Y)),
    "matrix_frac": lambda x, Y: cp.matrix_frac(x, definite(Y)),
    "matrix_frac of a matrix": lambda X, Y: cp.matrix_frac(X.T, definite(Y)),
    "matrix_frac by a parameter": lambda x: cp.matrix_frac(x, parameter(DEFINITE, PSD=True)),
    "tr_inv": lambda Y: cp.tr_inv(definite(Y)),
    "harmonic_mean": lambda x: cp.harmonic_mean(x),
    "inv_prod": lambda x: cp.inv_prod(x),
    "var": lambda x: cp.var(x),
    "folded constants": lambda x: x + cp.sum(cp.exp(cp.Constant(A)), axis=0) + cp.norm(V),
    "folded sparse constants": lambda X: X + cp.exp(cp.Constant(SPARSE)),
    "folded sparse product": lambda x: (cp.Constant(SPARSE) @ B) @ x + cp.sum(cp.Constant(SPARSE)),
    "functions of parameters": lambda x: x * cp.log(parameter(3.0)) + cp.max(parameter(V)),
}
KINKED = {
    "abs": lambda X: cp.abs(X - 0.5),
    "pos and neg": lambda x: cp.pos(x - 0.5) + 2 * cp.neg(x - 0.5),
    "maximum": lambda x, s, X: cp.maximum(x, s, X, parameter(0.45)),
    "minimum": lambda x, X: cp.minimum(x, X, 0.6),
    "Frobenius norm": lambda X: cp.norm(X, "fro"),
    "matrix 1-norm": lambda X: cp.norm(X, 1),
    "norm of a scalar": lambda s: cp.norm(s - 1),
    "3-norm": lambda x: cp.pnorm(x - 0.5, 3),
    "exact 1.7-norm": lambda X: cp.pnorm(X - 0.5, 1.7, approx=False),
    "half norm": lambda x: cp.pnorm(x, 0.5),
    "mixed_norm": lambda X: cp.mixed_norm(X, 2, 1),
    "tv": lambda Y: cp.tv(Y),
    "lambda_max": lambda Y: cp.lambda_max(definite(Y)),
    "lambda_min": lambda Y: cp.lambda_min(definite(Y)),
    "lambda_sum_largest": lambda Y: cp.lambda_sum_largest(definite(Y), 2),
    "normNuc": lambda X: cp.normNuc(X),
    "sigma_max": lambda X: cp.sigma_max(X),
    "sum_smallest": lambda X: cp.sum_smallest(X, 2),
    "fractional sum_largest": lambda X: cp.sum_largest(X, 2.5),
    "dotsort": lambda X: cp.dotsort(X, V),
    "dotsort by a parameter": lambda X: cp.dotsort(X, parameter(V)),
    "von_neumann_entr": lambda Y: cp.von_neumann_entr(wraps.symmetric_wrap(definite(Y))),
    "lambda_max of a batch": lambda T: cp.lambda_max(cp.swapaxes(T, 1, 2) @ T),
    "lambda_sum_largest of a batch": lambda T: cp.lambda_sum_largest(T @ cp.swapaxes(T, 1, 2), 2),
}


def along_axes(atom, name=None, axes=(None, 0, 1, -1, (0, 2))):
    def case(axis, keepdims):
        return lambda T: atom(T, axis=axis, keepdims=keepdims)

    return {
        f"{name or atom.__name__} axis={axis} keepdims={keep}": case(axis, keep)
        for axis in axes
        for keep in (False, True)
    }


for atom in (cp.sum, cp.prod, cp.log_sum_exp, cp.sum_squares):
    SMOOTH |= along_axes(atom)
# CVXPY gave geo_mean an axis in 1.9.3.
if hasattr(cp.geo_mean(cp.Variable(2)), "axis"):
    SMOOTH |= along_axes(cp.geo_mean)
for atom in (cp.max, cp.min):
    KINKED |= along_axes(atom)
for atom in (cp.norm1, cp.norm_inf):
    KINKED |= along_axes(atom, axes=(None, 0, 1, -1))
KINKED |= along_axes(lambda T, **how: cp.sum_largest(T, 2, **how), "sum_largest")
KINKED |= along_axes(lambda T, **how: cp.pnorm(T[0], 2, **how), "2-norm", (None, 0, 1))
for axis in (0, 1, 2):
    SMOOTH[f"cumsum axis={axis}"] = lambda T, axis=axis: cp.cumsum(T, axis)
    SMOOTH[f"cumprod axis={axis}"] = lambda T, axis=axis: cp.cumprod(T, axis)
    KINKED[f"cummax axis={axis}"] = lambda T, axis=axis: cp.cummax(T, axis)
SMOOTH["cumsum flat"] = lambda T: cp.cumsum(T, None)
CASES = SMOOTH | KINKED


def declared(name, owner):
    """The case's expression in new variables of the owner, those variables, and a point."""
    code = CASES[name].__code__
    names = [own for own in code.co_varnames[: code.co_argcount] if own in SHAPES]
    variables = [owner.variable(own, SHAPES[own]) for own in names]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "conv is deprecated")
        expression = CASES[name](*variables)
    # Entries are well apart, so that differences cross no kink.
    size = sum(variable.size for variable in variables)
    return (
        expression,
        variables,
        np.random.default_rng(2).permutation(np.linspace(0.23, 0.86, size)),
    )


def reference(expression, variables):
    def value(x):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Reading from a sparse CVXPY expression")
            return cvxpy_value(expression, variables, x).reshape(expression.shape)

    return value


@pytest.mark.parametrize("conic", [False, True], ids=["objective", "constraint"])
@pytest.mark.parametrize("name", CASES)
def test_value_and_derivatives(name, conic):
    model = vm.VI()
    expression, variables, x = declared(name, model)
    graph = Graph()
    leaves = Leaves(graph, Layout(model._declaration))
    tape = simplify(graph.tape(value=Lowering(graph, leaves, conic=conic)(expression)))
    p = np.concatenate([[], *map(parameter_value, leaves.parameters)])
    value = reference(expression, variables)
    assert tape("value", p=p, x=x).shape == expression.shape
    assert_allclose(tape("value", p=p, x=x), value(x), rtol=1e-12, atol=1e-13)

    slopes, outputs = differences(value, x, 1e-4), tape.outputs["value"].ravel()
    assert_allclose(Jacobian(tape, outputs, tape.slots("x"))(p=p, x=x).toarray(), slopes, atol=1e-7)
    graph, seeds = Graph(tape), np.linspace(1, 2, len(outputs))
    backwards = gradient(graph, tape, outputs, graph.constant(seeds), tape.slots("x"))
    assert_allclose(graph.tape(slopes=backwards)("slopes", p=p, x=x), seeds @ slopes, atol=1e-7)


@pytest.mark.parametrize("name", SMOOTH)
def test_second_derivatives(name):
    game = vm.Game()
    player = game.player("one")
    expression, variables, x = declared(name, player)
    weights = np.linspace(1, 2, expression.size)
    player.minimize(cp.sum(cp.multiply(weights.reshape(expression.shape), expression)))
    conditions, slopes = conditions_of(game), differences(reference(expression, variables), x, 1e-4)
    assert_allclose(conditions.value(x), weights @ slopes, atol=1e-7)
    hessian = condensed_dense(conditions.jacobian(x), len(x))
    assert_allclose(hessian, differences(conditions.value, x, 1e-4), rtol=1e-8, atol=1e-7)


# CVXPY cannot evaluate all of these itself, so the same expression in dense data is the reference.
OF_SPARSE = {
    "hstack": lambda S, T: cp.hstack([T[..., 0], S]),
    "stacked constants": lambda S, T: cp.vstack([S, S]) @ T[0],
    "batch": lambda S, T: S @ T,
    "scaled": lambda S, T: (-2 * S / 4 + S) @ T[0],
    "shifted": lambda S, T: (S + 1 - V) @ T[0],
    "product": lambda S, T: (S.T @ S) @ T[0] + cp.sum(cp.multiply(S, S)),
    "sums": lambda S, T: cp.sum(S, axis=0) @ T[0] + cp.sum(S, axis=1, keepdims=True),
    "rows": lambda S, T: S[0] @ T[0] + S[1, 2] + S[[1, 0], :] @ T[0] + S[:, 1:] @ T[0, 1:],
    "reshaped": lambda S, T: cp.reshape(S, (3, 2), order="F") + T[0],
    "reduced": lambda S, T: T * cp.max(S) + cp.norm(S, "fro") + cp.trace(S @ S.T),
    "kron": lambda S, T: cp.kron(S, S)[:, :3] @ T[0],
    "quotient": lambda S, T: S / T[..., 0] + S / (A + 9),
}


@pytest.mark.parametrize("name", OF_SPARSE)
def test_sparse_data_mean_what_dense_data_do(name):
    model, x = vm.VI(), np.linspace(1, 2, 12)
    T = model.variable("T", SHAPES["T"])
    tape, _ = lowered_alone(Layout(model._declaration), OF_SPARSE[name](cp.Constant(SPARSE), T))
    expected = cvxpy_value(OF_SPARSE[name](cp.Constant(SPARSE.toarray()), T), [T], x)
    assert_allclose(tape("value", x=x), expected, atol=1e-13)


def test_the_cases_reach_every_rule():
    reached = set()
    for name in CASES:
        stack = [declared(name, vm.VI())[0]]
        while stack:
            node = stack.pop()
            reached.add(type(node).__name__)
            stack.extend(node.args)
    assert set(RULES) - reached == set()


class doubled(cp.exp):
    def numeric(self, values):
        return 2 * np.exp(values[0])


class exp(doubled):
    """A user's atom that bears the name of one of CVXPY's."""


UNKNOWN = {
    "ceil": cp.ceil,
    "floor": cp.floor,
    "sign": cp.sign,
    "length": cp.length,
    "one_minus_pos": cp.one_minus_pos,
    "dist_ratio": lambda x: cp.dist_ratio(x, V, -V),
    "condition_number": lambda x: cp.condition_number(cp.diag(x)),
    "perspective": lambda x: cp.perspective(cp.sum_squares(x), cp.Variable(nonneg=True)),
    "indicator": lambda x: cp.transforms.indicator([x <= 1]),
    "PartialProblem": lambda x: partial_optimize(cp.Problem(cp.Minimize(x[0])), dont_opt_vars=[x]),
    "doubled": doubled,
    "exp": exp,
}


@pytest.mark.parametrize("name", UNKNOWN)
def test_an_unknown_atom_is_refused_by_name(name):
    game = vm.Game()
    player = game.player("one")
    x = player.variable("x", 3)
    player.minimize(cp.sum_squares(x) + cp.sum(UNKNOWN[name](x)))
    with pytest.raises(vm.ModelError, match=f"objective of 'one'.*atom '{name}'"):
        game.solve()


def test_any_atom_of_constants_is_a_constant():
    vi = vm.VI()
    x = vi.variable("x", 3)
    vi.operator(x, x - cp.ceil(cp.Constant(V)))
    assert_allclose(vi.solve()[x], np.ceil(V), atol=1e-9)
