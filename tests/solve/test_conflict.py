"""``sol.conflict``: what cannot hold together, with nothing needless."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linprog

import vimodel as vm

pytestmark = pytest.mark.filterwarnings("ignore::vimodel.ConvergenceWarning")


def members(solution):
    return set(solution.conflict.itertuples(index=False, name=None))


@pytest.mark.parametrize("solver", [None, "CLARABEL", "HIGHS"])
def test_a_contract_beyond_capacity_names_the_firm_and_its_bounds(solver):
    game = vm.Game()
    firms = game.players("firm", ["Ash", "Birch"])
    x = firms.variable("x", {"season": ["summer", "winter"]}, lower=0, upper=5)
    firms.maximize(cp.sum(cp.multiply(20 - cp.sum(x, axis=0)[None], x), axis=1))
    firms.subject_to(cp.sum(x, axis=1) >= [3, 11], name="contract")
    game.subject_to(cp.sum(x) <= 100, name="cap")
    solution = game.solve(solver=solver)
    assert solution.status == "infeasible"
    assert members(solution) == {
        ("contract", "Birch", "constraint"),
        ("x", ("Birch", "summer"), "upper bound"),
        ("x", ("Birch", "winter"), "upper bound"),
    }
    assert "contract[Birch]" in solution.message and "Ash" not in solution.message
    assert members(pickle.loads(pickle.dumps(solution))) == members(solution)


@pytest.mark.parametrize("cost", [lambda q: 3, lambda q: 3 + cp.exp(q)], ids=["linear", "curved"])
def test_a_market_short_of_capacity_has_no_equilibrium(cost):
    vi = vm.VI()
    supply, price = vi.variable("supply", lower=0, upper=10), vi.variable("price", lower=0)
    vi.operator(supply, cost(supply) - price)
    vi.operator(price, supply - 12)
    solution = vi.solve()
    assert solution.status == "no_equilibrium"
    assert members(solution) == {("price", "", "condition"), ("supply", "", "upper bound")}


@pytest.mark.parametrize("ball", [lambda x: cp.sum_squares(x) <= 1, lambda x: cp.norm(x) <= 1])
def test_a_ball_that_a_bound_misses(ball):
    vi = vm.VI()
    x = vi.variable("x", 3, lower=[-5, 2, -5], upper=9)
    vi.operator(x, x)
    vi.subject_to(cp.sum(x) <= 7, name="loose")
    vi.subject_to(ball(x), name="ball")
    assert members(vi.solve()) == {("ball", "", "constraint"), ("x", 1, "lower bound")}


@pytest.mark.parametrize("seed", range(10))
def test_random_conflicts_are_infeasible_and_minimal(seed):
    random = np.random.default_rng(seed)
    a, b = random.normal(size=(30, 5)), random.normal(-1, 1, 30)
    vi = vm.VI()
    x = vi.variable("x", 5)
    vi.operator(x, x - 1)
    vi.subject_to(a @ x <= b, name="row")
    rows = vi.solve().conflict["label"].to_numpy(int)

    def feasible(chosen):
        return linprog(np.zeros(5), a[chosen], b[chosen], bounds=(None, None)).status == 0

    assert not feasible(rows)
    assert all(feasible(np.delete(rows, k)) for k in range(len(rows)))


def test_a_solved_model_has_no_conflict():
    assert vm.problems.ball().solve().conflict is None
