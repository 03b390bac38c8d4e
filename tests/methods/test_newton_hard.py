"""Models on which the first central path stalls, or that a careless certificate would refuse."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import vimodel as vm
from vimodel.methods import newton


def planted_lcp(matrix, star, slack):
    vi = vm.VI()
    x = vi.variable("x", len(star), lower=0)
    vi.operator(x, matrix @ x + slack - matrix @ star)
    return vi, x


@pytest.mark.parametrize("n", [2000, 8000])
@pytest.mark.parametrize(
    "shape",
    [lambda t: np.abs(t - 0.5) - 0.2, lambda t: np.sin(5 * np.pi * t)],
    ids=["dead core", "three bumps"],
)
def test_an_obstacle_problem_on_a_fine_grid(shape, n):
    star = np.maximum(shape(np.arange(1, n + 1) / (n + 1)), 0) ** 2
    laplacian = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)) * (n + 1) ** 2
    vi, x = planted_lcp(laplacian.tocsr(), star, 2.0 * (star == 0))
    assert_allclose(vi.solve(max_iter=80)[x], star, atol=1e-8)


def test_many_firms_with_kinked_costs_whose_constants_nearly_cancel():
    n, random = 40_000, np.random.default_rng(0)
    knee, low = random.uniform(1, 10, n), random.uniform(5, 60, n)
    high, slope = low + random.uniform(0, 30, n), 10 / n
    game = vm.Game()
    firms = game.players("firm", n)
    x = firms.variable("x", lower=0, upper=12)
    cost = cp.maximum(cp.multiply(low, x), cp.multiply(high, x - knee) + low * knee)
    firms.maximize(cp.multiply(100 - slope * cp.sum(x), x) - cost)

    def outputs(total):
        first, second = ((100 - c) / slope - total for c in (low, high))
        return np.minimum(12, np.maximum(np.clip(first, 0, knee), second))

    total = brentq(lambda total: outputs(total).sum() - total, 0, 100 / slope)
    assert_allclose(game.solve(max_iter=80)[x], outputs(total), atol=1e-7)


def ill_conditioned(seed):
    """A degenerate LCP whose positive definite matrix has a condition number of 1e10."""
    n, random = [10, 30, 100][seed % 3], np.random.default_rng(seed)
    basis = np.linalg.qr(random.normal(size=(n, n)))[0]
    star = random.uniform(1, 2, n) * (random.random(n) < 0.6)
    slack = (star == 0) * random.uniform(0.1, 1, n) * (random.random(n) < 0.5)
    return *planted_lcp(basis * np.logspace(0, -10, n) @ basis.T, star, slack), star


@pytest.mark.parametrize("seed", [5, 11, 45])
def test_slopes_below_the_usual_proximal_term(seed):
    vi, x, star = ill_conditioned(seed)
    # Rounding the data alone moves the answer by about 1e10 × 1e-16 times its norm.
    assert_allclose(vi.solve()[x], star, atol=1e-4)


@pytest.mark.parametrize("floor", [0.3, 1.0, 10.0])
def test_a_pole_on_a_bound_away_from_zero(floor):
    subsistence, shares, prices = floor * np.array([1, 2, 3]), np.array([0.2, 0.3, 0.5]), [1, 2, 1]
    game = vm.Game()
    consumer = game.player("consumer")
    x = consumer.variable("x", 3, lower=subsistence)
    consumer.maximize(shares @ cp.log(x - subsistence))
    consumer.subject_to(np.array(prices) @ (x - subsistence) <= 12)
    expected = subsistence + 12 * shares / prices
    assert_allclose(game.solve()[x], expected, rtol=1e-10)
    assert game.check({x: expected}).holds


def test_a_large_cone_is_taken_if_the_data_are_as_dense(monkeypatch):
    monkeypatch.setattr(newton, "LARGEST_CONE", 50)
    n, random = 100, np.random.default_rng(0)
    rotation, target = np.linalg.qr(random.normal(size=(n, n)))[0], random.normal(size=n)
    for dense in (True, False):
        vi = vm.VI()
        x = vi.variable("x", n)
        vi.operator(x, x - target)
        vi.subject_to(cp.norm(rotation @ x if dense else x) <= 1)
        solution = vi.solve()
        assert (solution.method == "newton") == dense
        assert_allclose(solution[x], target / np.linalg.norm(target), atol=1e-7)
