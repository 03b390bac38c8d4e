"""Operators given as NumPy functions."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import vimodel as vm
from tests.compile.derivatives import condensed_dense, conditions_of, differences
from vimodel.compile import callbacks
from vimodel.tape.graph import Graph

RANDOM = np.random.default_rng(0)
MIX = RANDOM.normal(size=(6, 6))


def operator(s, scale, X):
    return (MIX @ X.ravel()).reshape(2, 3) + scale * s * X**2


def by_variables(s, scale, X):
    return np.column_stack([scale * X.ravel() ** 2, MIX + np.diag(2 * scale * s * X.ravel())])


def by_all(s, scale, X):
    return np.insert(by_variables(s, scale, X), 1, s * X.ravel() ** 2, axis=1)


@pytest.mark.parametrize(
    "jacobian", [None, by_variables, by_all, lambda *args: sp.coo_matrix(by_variables(*args))]
)
def test_arguments_follow_of_and_the_jacobian_is_in_c_order(jacobian):
    vi, scale = vm.VI(), cp.Parameter(value=1.5)
    X, s = vi.variable("X", (2, 3)), vi.variable("s")
    vi.operator(X, operator, of=[s, scale, X], jacobian=jacobian)
    vi.operator(s, s * cp.sum(X))

    def whole(x):
        return np.append(operator(x[6], 1.5, x[:6].reshape(2, 3)), x[6] * x[:6].sum())

    x, conditions = np.linspace(0.5, 2, 7), conditions_of(vi)
    assert_allclose(conditions.value(x), whole(x))
    assert_allclose(condensed_dense(conditions.jacobian(x), 7), differences(whole, x), atol=1e-6)


@pytest.mark.parametrize("method", ["auto", "newton", "extragradient"])
def test_a_function_sees_each_new_value_of_its_parameter(method):
    vi, demand = vm.VI(), cp.Parameter(2, value=[0.0, 0.0])
    x = vi.variable("x", 2, lower=0.5)
    vi.operator(x, lambda x, demand: x**3 - demand, of=(x, demand))
    assert_allclose(vi.solve(method, tol=1e-8)[x], [0.5, 0.5], atol=1e-6)
    demand.value = np.array([8.0, 27.0])
    assert_allclose(vi.solve(method, tol=1e-8)[x], [2, 3], atol=1e-6)


def test_a_function_of_parameters_alone():
    vi, cost = vm.VI(), cp.Parameter(2, value=[1.0, -1.0])
    x = vi.variable("x", 2, lower=0, upper=1)
    vi.operator(x, lambda cost: cost, of=cost)
    assert_allclose(vi.solve()[x], [0, 1], atol=1e-9)


def test_a_function_may_overwrite_its_argument_and_reuse_its_result():
    result = np.zeros(2)

    def careless(x):
        x -= [1.0, 2.0]
        result[:] = x
        return result

    vi = vm.VI()
    x = vi.variable("x", 2)
    vi.operator(x, careless)
    assert_allclose(conditions_of(vi).jacobian(np.ones(2)).dense(), np.eye(2), atol=1e-6)
    assert_allclose(vi.solve()[x], [1, 2], atol=1e-6)


def test_differences_stay_within_the_bounds():
    def strict(x):
        assert ((x >= 0) & (x <= 1)).all()
        return 3 * x

    vi = vm.VI()
    vi.operator(vi.variable("x", 2, lower=0, upper=1), strict)
    jacobian = conditions_of(vi).jacobian(np.array([0.0, 1.0]))
    assert_allclose(jacobian.dense(), 3 * np.eye(2), atol=1e-6)


def test_a_large_banded_jacobian_takes_a_few_calls():
    size, calls = callbacks.DENSE_DIFFERENCES + 1, []
    band = sp.diags_array([-1.0, 4.0, -2.0], offsets=[-3, 0, 1], shape=(size, size))
    vi = vm.VI()
    vi.operator(vi.variable("x", size), lambda x: calls.append(1) or band @ x)
    conditions = conditions_of(vi)
    jacobian = conditions.jacobian(np.ones(size))
    assert abs(jacobian.sparse() - band).max() < 1e-6
    assert jacobian.reliable
    assert len(calls) < 20


def test_a_large_dense_jacobian_is_known_to_be_inexact():
    size = callbacks.DENSE_DIFFERENCES + 1
    vi = vm.VI()
    vi.operator(vi.variable("x", size), lambda x: x + x[::-1] / 2)
    conditions = conditions_of(vi)
    assert not conditions.jacobian(np.ones(size)).reliable


def test_a_market_in_a_game_may_be_a_function():
    game = vm.Game()
    firms = game.players("firm", 2)
    q, price = firms.variable("q", lower=0), game.variable("price", lower=0)
    firms.maximize(price * q - cp.square(q) / 2)
    game.operator(price, lambda q, price: q.sum() - (12 - price), of=[q, price])
    assert_allclose(game.solve()[cp.hstack([q, price])], [4, 4, 4], atol=1e-6)


def test_the_model_solves_after_its_function_has_raised():
    failures = [KeyError("mine")]

    def fragile(x):
        if failures:
            raise failures.pop()
        return x - 2

    vi = vm.VI()
    x = vi.variable("x")
    vi.operator(x, fragile)
    with pytest.raises(KeyError, match="mine"):
        vi.solve()
    assert vi.solve()[x] == pytest.approx(2)


def test_the_tape_is_passed_over_as_often_for_many_functions_as_for_few(monkeypatch):
    """xᵢ = a + xᵢ₊₁ / 2 around a ring gives x = 2a."""
    passes, build = [], Graph.__init__

    def counted(self, tape=None):
        passes[-1] += 1
        build(self, tape)

    monkeypatch.setattr(Graph, "__init__", counted)
    for n in (4, 40):
        passes.append(0)
        vi, a = vm.VI(), cp.Parameter(value=3.0)
        x = [vi.variable(f"x{i}") for i in range(n)]
        for own, ahead in zip(x, x[1:] + x[:1], strict=True):
            vi.operator(own, lambda own, a, ahead: own - a - ahead / 2, of=[own, a, ahead])
        solution = vi.solve()
        assert_allclose([solution[x[-1]], solution.sensitivity(x[-1], a)], [6, 2], rtol=1e-6)
    assert passes[0] == passes[1]
