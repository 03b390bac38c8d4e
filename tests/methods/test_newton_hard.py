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


@pytest.mark.parametrize(("periods", "productivity"), [(30, 10), (10, 1000), (30, 1e5)])
def test_optimal_growth_with_a_guard_on_consumption(periods, productivity):
    share, patience = 0.33, 0.96
    rate = share * patience
    stock = first = (rate * productivity) ** (1 / (1 - share)) / 2
    expected = []
    # With log utility and full depreciation, the saving rate depends only on the time left.
    for left in range(periods, 0, -1):
        output, saved = productivity * stock**share, (rate - rate**left) / (1 - rate**left)
        stock = saved * output
        expected.append(output - stock)
    game = vm.Game()
    planner = game.player("planner")
    c, k = planner.variable("c", periods, lower=1e-6), planner.variable("k", periods, lower=0)
    planner.maximize(patience ** np.arange(periods) @ cp.log(c))
    planner.subject_to(c + k <= productivity * cp.hstack([np.array([first]), k[:-1]]) ** share)
    assert_allclose(game.solve()[c], expected, rtol=1e-8)


@pytest.mark.parametrize("seed", range(8))
def test_spatial_prices_in_hundreds_with_quantities_in_millions(seed):
    n, random = 6, np.random.default_rng(seed)
    freight = 90 * random.random((n, n)) * (1 - np.eye(n))
    supply, demand = 1e6 * random.lognormal(size=(2, n))
    elasticity = random.uniform(0.2, 2, n)
    vi = vm.VI()
    x = vi.variable("x", (n, n), lower=0)
    w, p = (vi.variable(name, n, lower=1e-4) for name in "wp")
    vi.operator(x, w[:, None] + freight - p[None, :])
    made = cp.multiply(supply, cp.exp(cp.multiply(elasticity, cp.log(w / 300))))
    vi.operator(w, made - cp.sum(x, axis=1))
    vi.operator(p, cp.sum(x, axis=0) - cp.multiply(demand, (p / 300) ** -1.2))
    solution = vi.solve("newton")
    shipped, at_source, at_market = solution[x], solution[w], solution[p]
    assert_allclose(shipped.sum(axis=1), supply * (at_source / 300) ** elasticity, rtol=1e-9)
    assert_allclose(shipped.sum(axis=0), demand * (at_market / 300) ** -1.2, rtol=1e-9)
    assert_allclose(np.minimum(shipped, at_source[:, None] + freight - at_market), 0, atol=1e-7)


@pytest.mark.parametrize("productivity", [10, 1000])
def test_overlapping_generations_with_a_guard_on_capital(productivity):
    periods, share, patience, growth = 20, 0.3, 0.6, 1.2
    path = [(0.2 * productivity) ** (1 / (1 - share))]
    # With log utility, the young save a fixed part of their wage.
    for _ in range(periods):
        wage = (1 - share) * productivity * path[-1] ** share
        path.append(patience / (1 + patience) * wage / growth)
    game = vm.Game()
    young = game.players("generation", periods)
    saved, k = young.variable("saved", lower=0), game.variable("k", periods, lower=1e-6)
    wage = (1 - share) * productivity * cp.hstack([np.array(path[:1]), k[:-1]]) ** share
    pension = cp.multiply(share * productivity * k ** (share - 1), saved)
    young.maximize(cp.log(wage - saved) + patience * cp.log(pension))
    game.operator(k, growth * k - saved)
    assert_allclose(game.solve()[k], path[1:], rtol=1e-8)


@pytest.mark.parametrize("factor", [1.001, 1e-3, 1e-6, 1e-8, 1e8])
@pytest.mark.parametrize("changed", ["money", "demand"])
def test_a_warm_start_keeps_its_digits_when_the_units_change(changed, factor):
    data = {name: cp.Parameter(name=name, value=1.0) for name in ("money", "demand")}
    vi = vm.VI()
    x = vi.variable("x", 2, lower=0)
    vi.operator(x, data["money"] * (x**3 + x - data["demand"] * np.array([2.0, 10.0])))
    before = vi.solve()
    data[changed].value = factor
    data["demand"].value = 1.01 * data["demand"].value
    found = vi.solve(start=before)[x]
    assert_allclose(found**3 + found, data["demand"].value * np.array([2, 10]), rtol=1e-10)
