"""What `auto` chooses, and how it goes on when a method fails."""

import cvxpy as cp
import numpy as np
import pytest

import vimodel as vm
from tests import markets
from tests.cases import CASES


def methods_of(solution):
    return list(dict.fromkeys(solution.history["method"]))


@pytest.mark.parametrize("name", ["fk-a15", "soc-fukushima-b", "psd-vi", "cournot-l1", "tfi"])
def test_a_named_solver_gets_the_subproblems_and_still_gives_nine_digits(name):
    case = CASES[name]()
    solution = case.model.solve(solver="CLARABEL")
    assert solution.method in ("potential", "josephy-newton")
    assert solution.stats.solver == "CLARABEL" and solution.stats.subproblem_solves >= 1
    assert case.error(solution) < 1e-9
    solution = case.model.solve("accelerated-extragradient", solver="CLARABEL")
    assert solution.stats.subproblem_solves >= 2 * solution.iterations
    assert case.error(solution) < 1e-9


@pytest.mark.parametrize("solver", ["CLARABEL", "OSQP"])
@pytest.mark.parametrize("name", ["transmcp-cut", "transmcp-elastic"])
def test_on_a_named_solver_prices_and_quantities_get_their_own_steps(name, solver):
    case = CASES[name]()
    assert case.error(case.model.solve(solver=solver)) < 1e-9


def test_a_failure_names_the_setting_that_may_be_its_cause():
    model = CASES["billups"]().model
    with pytest.warns(vm.ConvergenceWarning, match="Leave the solver out to allow 'newton'"):
        model.solve(solver="OSQP", max_iter=3)
    with pytest.warns(vm.ConvergenceWarning, match="The given step may be too long"):
        model.solve(vm.methods.Extragradient(10.0), max_iter=3)


def test_a_cone_too_large_for_newton_goes_to_the_conic_solver():
    target = np.random.default_rng(0).normal(size=1000)
    vi = vm.VI()
    x = vi.variable("x", 1000)
    vi.operator(x, x - target)
    vi.subject_to(cp.norm(x) <= 1)
    solution = vi.solve()
    assert "newton" not in vm.methods.available(vi)
    assert (solution.status, solution.stats.solver) == ("solved", "CLARABEL")
    assert solution[x] == pytest.approx(target / np.linalg.norm(target), abs=1e-6)


def test_after_a_false_equilibrium_it_takes_the_better_move():
    game = vm.Game()
    firm = game.player("firm")
    x = firm.variable("x", lower=0)
    firm.maximize(cp.log(1 + x) - x / 2 + 500 / (1 + cp.exp(100 - x / 5)))
    solution = game.solve()
    grid = np.linspace(0, 600, 600_001)
    best = grid[np.argmax(np.log(1 + grid) - grid / 2 + 500 / (1 + np.exp(100 - grid / 5)))]
    assert solution[x] == pytest.approx(best, abs=1e-3)
    assert methods_of(solution)[:2] == ["newton", "best-response"]
    assert "'newton' met the first-order conditions, but 'firm' gains" in solution.message


def test_a_kink_whose_sign_depends_on_the_price():
    game = vm.Game()
    firms = game.players("firm", 2)
    p = firms.variable("p", lower=0)
    firms.maximize(cp.multiply(p - 1, cp.pos(10 - 2 * p + p[::-1])))
    assert game.solve()[p] == pytest.approx([4, 4], abs=1e-10)
    assert game.check({p: 4}).holds


def test_logit_demand_does_not_run_off_to_where_it_underflows():
    game, cost, quality = vm.Game(), np.array([30, 35.0]), np.array([33, 37.0])
    firms = game.players("firm", 2)
    p = firms.variable("p", lower=0)
    appeal = cp.exp(quality - p)
    firms.maximize(cp.multiply(p - cost, appeal) / (1 + cp.sum(appeal)))
    solution = game.solve()
    share = solution[appeal] / (1 + solution[appeal].sum())
    assert solution[p] == pytest.approx(cost + 1 / (1 - share), abs=1e-9)
    assert not game.check({p: 1e6}).holds


def test_it_branches_only_when_best_responses_cycle():
    assert methods_of(markets.MULTI_LOG.game()[0].solve()) == ["best-response"]
    with pytest.warns(vm.ConvergenceWarning, match="cycle"):
        solution = markets.NONE.game()[0].solve()
    assert methods_of(solution) == ["best-response", "branch-and-bound"]


def test_a_market_that_cannot_clear_is_named():
    game = vm.Game()
    price, plants = game.variable("price", lower=0), game.players("plant", 2)
    y = plants.variable("y", lower=0, upper=50)
    plants.maximize((price - 10) * y)
    game.operator(price, cp.sum(y) - 120)
    with pytest.warns(vm.ConvergenceWarning, match="the condition for 'price'"):
        assert not game.solve().solved


@pytest.mark.parametrize(("max_iter", "advised"), [(3, True), (None, False), (10**6, False)])
def test_raising_max_iter_is_advised_only_if_it_was_reached(max_iter, advised):
    vi = vm.VI()
    x = vi.variable("x", lower=0)
    vi.operator(x, -cp.exp(-x))
    with pytest.warns(vm.ConvergenceWarning):
        solution = vi.solve(max_iter=max_iter)
    assert ("Raise max_iter" in solution.message) == advised
