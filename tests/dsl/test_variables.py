"""Symmetric and psd variables, variables with many axes, and parameters."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vimodel as vm

M = np.array([[2.0, -3.0, 0.5], [1.0, -1.0, 2.0], [0.0, 1.0, 0.5]])
SYMMETRIC = (M + M.T) / 2
solvers = pytest.mark.parametrize("solver", [None, "CLARABEL"])


def positive_part(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 0) @ vectors.T


@solvers
def test_a_symmetric_variable_has_the_trace_inner_product(solver):
    vi = vm.VI()
    X = vi.variable("X", (3, 3), symmetric=True)
    vi.operator(X, X - M)
    assert_allclose(vi.solve(solver=solver, tol=1e-8)[X], SYMMETRIC, atol=1e-6)


@solvers
@pytest.mark.parametrize("as_function", [False, True])
def test_a_psd_variable_projects_onto_the_cone(solver, as_function):
    vi = vm.VI()
    X = vi.variable("X", (3, 3), psd=True)
    vi.operator(X, (lambda value: value - M) if as_function else X - M)
    assert_allclose(vi.solve(solver=solver, tol=1e-7)[X], positive_part(SYMMETRIC), atol=1e-5)
    assert_allclose(X.value, positive_part(SYMMETRIC), atol=1e-5)


def test_bounds_on_a_symmetric_variable_bind_both_mirror_entries():
    vi, upper = vm.VI(), np.full((3, 3), np.inf)
    upper[2, 1] = 0.25
    X = vi.variable("X", (3, 3), lower=-0.5, upper=upper, symmetric=True)
    vi.operator(X, X - M)
    assert_allclose(vi.solve()[X], np.clip(SYMMETRIC, -0.5, np.minimum(upper, upper.T)), atol=1e-9)


@solvers
def test_each_member_of_a_family_has_its_own_psd_matrix(solver):
    game, targets = vm.Game(), np.array([SYMMETRIC, -SYMMETRIC])
    pair = game.players("player", 2)
    X = pair.variable("X", (3, 3), psd=True)
    pair.minimize(cp.sum(cp.square(X - targets), axis=(1, 2)))
    expected = [positive_part(target) for target in targets]
    assert_allclose(game.solve(solver=solver, tol=1e-7)[X], expected, atol=1e-5)


def test_a_symmetric_bifunction_has_a_symmetric_trial():
    problem = vm.EquilibriumProblem()
    X = problem.variable("X", (3, 3), psd=True)
    Y = problem.trial(X)
    assert problem.trial(X) is Y
    problem.bifunction(cp.sum_squares(Y - M) - cp.sum_squares(X - M))
    assert_allclose(problem.solve(tol=1e-7)[X], positive_part(SYMMETRIC), atol=1e-5)


def test_an_asymmetric_start_is_refused():
    vi = vm.VI()
    X = vi.variable("X", (3, 3), symmetric=True)
    vi.operator(X, X - M)
    with pytest.raises(vm.ModelError, match="'X' is not symmetric"):
        vi.solve(start={X: M})


@solvers
def test_four_axes_keep_their_order(solver):
    game, target = vm.Game(), np.random.default_rng(0).normal(size=(2, 3, 2, 4))
    pair = game.players("player", 2)
    x = pair.variable("x", (3, 2, 4))
    pair.minimize(cp.sum(cp.square(x - target), axis=(1, 2, 3)))
    floor = pair.subject_to(x >= 0)
    solution = game.solve(solver=solver, tol=1e-8)
    assert_allclose(solution[x], np.maximum(target, 0), atol=1e-6)
    assert_allclose(solution.dual(floor), 2 * np.maximum(-target, 0), atol=1e-6)


@pytest.mark.parametrize("method", ["auto", "accelerated-extragradient"])
@pytest.mark.parametrize("solver", [None, "CLARABEL", "OSQP"])
def test_parameters_that_start_at_zero(solver, method):
    coupling, row = cp.Parameter((2, 2), value=np.zeros((2, 2))), cp.Parameter(2, value=[0, 0])
    floor, curvature = cp.Parameter(value=0.0), cp.Parameter(value=0.0, nonneg=True)
    vi = vm.VI()
    x, z = vi.variable("x", 2), vi.variable("z", lower=floor)
    vi.operator(x, x + coupling @ x - np.array([4.0, 2.0]))
    vi.operator(z, z + 1)
    vi.mixed_term(curvature * cp.sum_squares(x))
    limit = vi.subject_to(row @ x <= 1)
    assert_allclose(
        vi.solve(method, solver=solver, tol=1e-8)[cp.hstack([x, z])], [4, 2, 0], atol=1e-6
    )

    coupling.value, row.value = np.array([[0.0, 1.0], [-1.0, 0.0]]), np.array([1.0, 1.0])
    floor.value, curvature.value = 3.0, 0.5
    solution = vi.solve(method, solver=solver, tol=1e-8)
    expected = np.linalg.solve([[2, 1, 1], [-1, 2, 1], [1, 1, 0]], [4, 2, 1])
    assert_allclose([*solution[x], solution.dual(limit), solution[z]], [*expected, 3], atol=1e-6)
    # The new coupling leaves no potential, so `auto` needs another program.
    assert solution.stats.compilations == (solution.method == "josephy-newton")


def test_a_parameter_exponent_stays_symbolic():
    game, exponent = vm.Game(), cp.Parameter(value=2.0, nonneg=True)
    player = game.player("one")
    x = player.variable("x", lower=0.1)
    player.minimize(cp.power(x, exponent) - 12 * x)
    assert game.solve()[x] == pytest.approx(6)
    exponent.value = 3.0
    assert game.solve()[x] == pytest.approx(2)


def test_a_parameter_bound_may_become_infinite_or_fix_the_variable():
    vi, upper = vm.VI(), cp.Parameter(value=2.0)
    x = vi.variable("x", 2, lower=0, upper=upper)
    vi.operator(x, x - np.array([1.0, 5.0]))
    for upper.value, expected in [(2.0, [1, 2]), (np.inf, [1, 5]), (0.0, [0, 0])]:
        assert_allclose(vi.solve()[x], expected, atol=1e-9)


def test_declaring_more_after_a_solve():
    vi = vm.VI()
    x = vi.variable("x")
    vi.operator(x, x - 5)
    first = vi.solve()
    vi.subject_to(x <= 2)
    assert (first[x], vi.solve()[x]) == pytest.approx((5, 2))
    assert dict(vi.variables).keys() == {"x"}
