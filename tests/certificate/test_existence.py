"""Points with no exact solution behind them fail, and exact solutions pass, at every `tol`."""

from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import binom

import vimodel as vm
from tests.cases import CASES

pytestmark = pytest.mark.filterwarnings("ignore::vimodel.ConvergenceWarning")

TOLERANCES = (1e-9, 1e-6, 1e-3)


def alone(shape=(), **bounds):
    game = vm.Game()
    player = game.player("one")
    return game, player, player.variable("x", shape, **bounds)


def full_queues():
    """Demand fills every server, where the delay is infinite."""
    vi, rates = vm.VI(), np.array([2.0, 7.0, 1.0])
    load = vi.variable("load", 3, lower=0, upper=rates)
    vi.operator(load, cp.inv_pos(rates - load))
    vi.subject_to(cp.sum(load) == rates.sum())
    return vi


def constant_revenue():
    """Any output earns 40, so less is always better, and at none the price is undefined."""
    game, firm, x = alone(lower=0)
    firm.maximize(x * (40 / x) - 3 * x)
    return game


def one_keen_contestant():
    """The rival does not value the prize and stays out, so any effort wins it all."""
    game = vm.Game()
    players = game.players("contestant", 2)
    effort = players.variable("effort", lower=0)
    players.maximize(cp.multiply([10, 0], effort) / cp.sum(effort) - effort)
    return game


def unchosen_option():
    """A logit model cannot fit a share of zero."""
    game, analyst, x = alone(4)
    analyst.maximize(np.array([0.5, 0, 0.2, 0.3]) @ x - cp.log_sum_exp(x))
    analyst.subject_to(cp.sum(x) == 0)
    return game


def unsold_numeraire():
    """The excess supply of the second good is −1 / (1 + p), at every price p."""
    recipes, stocks = np.array([[1.0, 1.0], [2.0, 3.0]]), np.array([[8.0, 7.0], [4.0, 6.0]])
    game = vm.Game()
    households = game.players("household", 2)
    x = households.variable("x", 2, lower=0)
    p = game.variable("p", 2, lower=[1, 0], upper=[1, np.inf])
    households.maximize(cp.min(x / recipes, axis=1))
    households.subject_to((x - stocks) @ p <= 0)
    game.operator(p, cp.sum(stocks - x, axis=0))
    return game


def fading_beside_a_regular_row():
    """With y = 7, the first condition is negative for every x."""
    vi = vm.VI()
    x, y = vi.variable("x", lower=0), vi.variable("y")
    vi.operator(x, (y - 7) - 1 + cp.exp(x) / (1 + cp.exp(x)))
    vi.operator(y, y - 7)
    return vi


def positive_sum():
    """The first condition is a sum of two positive terms; steps on it shrink to underflow."""
    vi = vm.VI()
    x = vi.variable("x", 3)
    vi.operator(x, cp.hstack([cp.sum(x[:2] ** -0.9), x[1] * (x[0] + 10) - 1, x[1] - 10 * x[0]]))
    return vi


@pytest.mark.parametrize("tol", TOLERANCES)
@pytest.mark.parametrize(
    "build",
    [
        *(full_queues, constant_revenue, one_keen_contestant, unchosen_option),
        *(unsold_numeraire, fading_beside_a_regular_row, positive_sum),
    ],
)
def test_a_model_with_no_solution_is_not_solved(build, tol):
    solution = build().solve(tol=tol, max_iter=400)
    assert not solution.solved
    assert not solution.certificate.holds
    assert solution.certificate.reason


def newsvendor(trials):
    """The critical fractile, with chances that run down to 2 to the power of −trials."""
    game, vendor, x = alone(lower=0)
    demand = np.arange(trials + 1.0)
    vendor.maximize(4 * binom.pmf(demand, trials, 0.5) @ cp.minimum(x, demand) - x)
    return game, x, binom.ppf(0.75, trials, 0.5)


def ball(radius):
    """By the Cauchy–Schwarz inequality."""
    game, investor, x = alone(3)
    risk, mean = np.array([0.002, 0.03, 0.01]), np.array([2e-4, 5e-4, 1e-4])
    investor.maximize(mean @ x)
    investor.subject_to(cp.norm(cp.multiply(risk, x)) <= radius)
    return game, x, radius * mean / risk**2 / np.linalg.norm(mean / risk)


def rich_and_risk_averse(wealth):
    """Marginal utilities are equal, though far below 1e-40."""
    game, saver, x = alone(2)
    saver.minimize(np.array([0.6, 0.4]) @ cp.exp(-x / 500))
    saver.subject_to(cp.sum(x) <= 2 * wealth)
    return game, x, wealth + 250 * np.log(1.5) * np.array([1, -1])


def zero_share(price):
    """Spending on a good with a share of zero, and a flow that only passes it on."""
    vi = vm.VI()
    x = vi.variable("x", 3)
    vi.operator(x, cp.hstack([x[0] - price, x[0] * x[1], x[2] - 3 * x[1]]))
    return vi, x, [price, 0, 0]


@pytest.mark.parametrize(
    ("build", "size"),
    [
        *((newsvendor, 30), (newsvendor, 80), (ball, 1e-5), (ball, 4e7), (ball, 1e10)),
        *((rich_and_risk_averse, 6e4), (zero_share, 100), (zero_share, 1e-3)),
    ],
)
def test_an_exact_solution_holds_and_is_found(build, size):
    model, x, answer = build(size)
    assert all(model.check({x: answer}, tol=tol).holds for tol in TOLERANCES)
    solution = model.solve()
    assert solution.solved
    assert_allclose(solution[x], answer, rtol=1e-6, atol=1e-12)


def test_rounding_left_in_a_zero_does_not_refuse_the_point():
    model, x, _ = zero_share(100)
    assert model.check({x: [100, 1e-17, -4e-18]}).holds
    assert not model.check({x: [100, 1e-2, 3e-2]}).holds


def test_existence_is_proved_on_nine_in_ten_published_cases_and_solved_points_pass_check():
    proved = 0
    for name, build in CASES.items():
        model = build().model
        solution = model.solve()
        values = {x: solution[x] for x in model.variables.values()}
        assert model.check(values).holds, name
        proved += solution.certificate.existence == "proved"
    assert proved >= 0.9 * len(CASES)


@pytest.mark.parametrize("seed", range(12))
def test_the_error_bound_is_above_the_true_error_and_near_it(seed):
    # Small whole numbers and eighths keep the planted solution exact in floating point.
    random, n = np.random.default_rng(seed), 5
    root = random.integers(-2, 3, (n, n))
    matrix = root @ root.T + np.eye(n)
    answer = random.integers(1, 40, n) / 8 * (np.arange(n) > 0)
    vi = vm.VI()
    x = vi.variable("x", n, lower=0)
    vi.operator(x, matrix @ x + x**2 - (matrix @ answer + answer**2 - (answer == 0)))
    for point in (vi.solve()[x], answer * (1 + 1e-7 * random.normal(size=n)), answer + 0.01):
        error = max(abs(Fraction(a) - Fraction(b)) for a, b in zip(point, answer, strict=True))
        assert error <= vi.check({x: point}).error_bound <= float(error) + 1e-11


def test_the_error_bound_covers_an_irrational_root_and_a_cone():
    vi = vm.VI()
    x = vi.variable("x", lower=0)
    vi.operator(x, x**2 - 2)
    solution = vi.solve()
    low, high = (
        Fraction(solution[x]) + s * Fraction(solution.certificate.error_bound) for s in (-1, 1)
    )
    assert low**2 < 2 < high**2
    assert high - low < 1e-13

    vi = vm.VI()
    x = vi.variable("x", 2)
    vi.operator(x, x - np.array([6, 8]))
    vi.subject_to(cp.norm(x) <= 5)
    assert 1e-7 * (1 - 1e-6) < vi.check({x: [3 + 1e-7, 4]}).error_bound < 1.01e-7


def test_a_function_or_a_triple_root_is_only_estimated():
    for operator in (lambda x: lambda v: v**3 + v - 2, lambda x: (x - 1) ** 3):
        vi = vm.VI()
        x = vi.variable("x")
        vi.operator(x, operator(x))
        certificate = vi.check({x: 1})
        assert certificate.holds
        assert (certificate.existence, certificate.error_bound) == ("estimated", np.inf)


def test_holds_is_monotone_in_tol():
    model, x, answer = ball(3.0)
    for error in 10.0 ** np.arange(-11, 0):
        point = {x: answer * (1 + error * np.array([1, -1, 0]))}
        verdicts = [model.check(point, tol=tol).holds for tol in 10.0 ** np.arange(-10, -1)]
        assert verdicts == sorted(verdicts)
        assert verdicts[0] == (error < 2e-11) or error == 1e-10


def test_reason_and_worst_name_the_labelled_row():
    game = vm.Game()
    firms = game.players("firm", ["Ash", "Birch"])
    q = firms.variable("q", lower=0)
    firms.maximize(cp.multiply(9 - cp.sum(q), q))
    game.subject_to(q[0] <= 5, name="permit")
    assert game.check({q: [3, 3]}).reason == ""
    assert "permit" in game.check({q: [6, 1.5]}).reason
    certificate = game.check({q: [4, 1]})
    assert "q[Birch]" in certificate.reason
    worst = certificate.worst(1)
    assert list(worst.columns) == ["name", "label", "value", "error"]
    # Birch's marginal cost is 4 + 2 − 9, beside a constant of 9.
    assert worst.iloc[0].tolist() == ["q", "Birch", -3, pytest.approx(1 / 3)]
    with pytest.raises(vm.ModelError, match="whole number"):
        certificate.worst(-1)


@pytest.mark.parametrize("method", ["auto", "extragradient"])
def test_a_function_with_an_error_of_its_own_is_solved_to_a_tol_above_it(method):
    vi = vm.VI()
    x = vi.variable("x", 3, lower=0)
    answer = np.array([0.3, 1.1, 2.0])
    vi.operator(x, lambda v: 2 * (v - answer) + np.tanh(v - answer) + 1e-8 * np.sin(1e12 * v))
    solution = vi.solve(method, tol=1e-5)
    assert (solution.solved, solution.certificate.existence) == (True, "estimated")
    assert_allclose(solution[x], answer, rtol=1e-4)


def test_a_plateau_that_faces_the_origin_is_no_solution():
    vi = vm.VI()
    x = vi.variable("x")
    vi.operator(x, 1 - 1 / (1 + cp.exp(x - 1e4)))
    assert not any(vi.check({x: far}).holds for far in (1e4 - 50, 0, -1e5))


def test_an_odd_power_of_a_negative_number_is_enclosed():
    vi = vm.VI()
    x = vi.variable("x")
    vi.operator(x, x**3 + 8)
    assert 1e-6 * (1 - 1e-6) < vi.check({x: -2 + 1e-6}).error_bound < 1.001e-6


def test_a_stationary_point_that_is_no_equilibrium_has_no_error_bound():
    game, player, x = alone(lower=-1, upper=1)
    player.maximize(x**2)
    certificate = game.check({x: 0})
    assert (certificate.holds, certificate.error_bound) == (False, np.inf)


@pytest.mark.parametrize("wage", [1e-3, 0.1, 1, 7, 1e4])
def test_an_economy_with_production_holds_at_every_price_level(wage):
    # Zero profits fix the prices, and the household spends half of its 60 × wage on each good.
    vi, labour = vm.VI(), np.array([0.3, 0.125])
    y, p, w = (vi.variable(name, shape, lower=0) for name, shape in [("y", 2), ("p", 2), ("w", ())])
    vi.operator(y, labour * w - p)
    vi.operator(p, y - 30 * w / p)
    vi.operator(w, 60 - labour @ y)
    assert vi.check({y: 30 / labour, p: labour * wage, w: wage}).holds


def test_margins_that_force_an_exponential_to_zero_have_no_solution():
    vi, cells = vm.VI(), np.triu(np.ones((2, 2)))
    u, v = vi.variable("u", 2), vi.variable("v", 2)
    vi.operator(u, lambda u, v: np.exp(u) * (cells @ np.exp(v)) - 1, of=[u, v])
    vi.operator(v, lambda u, v: np.exp(v) * (np.exp(u) @ cells) - 1, of=[u, v])
    assert not vi.check({u: [-15, 15], v: [15, -15]}).holds
    assert not vi.solve("newton").solved


def test_a_time_limit_that_ends_the_test_of_existence_does_not_pass_it():
    def shares(d):
        return np.exp(d) / (1 + np.exp(d).sum()) - [0.4, 0.6]

    vi = vm.VI()
    d = vi.variable("d", 2)
    vi.operator(d, shares)
    start = {d: 40 + np.log([0.4, 0.6])}
    assert not any(vi.solve(start=start, time_limit=t).solved for t in (0, 0.01, 0.05))


@pytest.mark.parametrize("error", [1e-12, 1e-10, 1e-8])
@pytest.mark.parametrize("miss", [0.0, 1e-4])
def test_an_error_in_a_function_excuses_only_a_miss_of_its_own_size(error, miss):
    """x + y = 3 and x + y = 3 + miss, where the function's values are off by ``error``."""

    def rows(v):
        wobble = error * np.sin(1e17 * v + [0, 1])
        return np.array([v[0] + v[1] - 3, (v[0] + v[1] - 3 - miss) if miss else v[0] - 2]) + wobble

    vi = vm.VI()
    v = vi.variable("v", 2)
    vi.operator(v, rows)
    assert vi.check({v: [2, 1]}, tol=1e-3).holds == (not miss)
