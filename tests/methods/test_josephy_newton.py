"""``potential`` and ``josephy-newton``: any solver takes any model whose cones it has."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vimodel as vm
from tests.cases import CASES

pytestmark = pytest.mark.filterwarnings("ignore::vimodel.ConvergenceWarning")

CONIC = {"psd-vi", "psd-vi-constraint"}


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS", "OSQP", "HIGHS"])
@pytest.mark.parametrize("name", CASES)
def test_every_published_case_on_every_solver(name, solver):
    case = CASES[name]()
    if solver in ("OSQP", "HIGHS") and name in CONIC:
        with pytest.raises(vm.MethodError, match="CLARABEL"):
            case.model.solve(solver=solver)
        return
    solution = case.model.solve(solver=solver)
    assert solution.solved, solution.message
    assert case.error(solution) < 1e-5


def two_goods(cross):
    """Demands are 10 - 2p + cross × the other price, and each supply is its price."""
    market = vm.VI()
    p = market.variable("p", 2, lower=0)
    market.operator(p, p - (10 - 2 * p + cp.multiply(cross, p[::-1])))
    return market, p


def test_a_potential_is_looked_for_again_when_parameters_change():
    cross = cp.Parameter(2, value=np.ones(2))
    market, p = two_goods(cross)
    for value, method in ([1, 1], "potential"), ([1, 0], "josephy-newton"), ([2, 1], "potential"):
        cross.value = np.array(value, float)
        solution = market.solve(solver="CLARABEL")
        assert solution.solved and solution.method == method
        assert_allclose(solution[p], np.linalg.solve([[3, -value[0]], [-value[1], 3]], [10, 10]))


def test_potential_refuses_a_model_that_has_none():
    with pytest.raises(vm.MethodError, match="has no potential"):
        two_goods(np.array([1, 0]))[0].solve("potential")


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS", "OSQP", "HIGHS"])
def test_cournot_is_one_program_that_is_compiled_once(solver):
    game, cap, cost = vm.Game(), cp.Parameter(value=55.0), np.array([30, 35, 40])
    firms = game.players("firm", 3)
    q = firms.variable("q", lower=0)
    firms.maximize(cp.multiply(120 - cp.sum(q) - cost, q))
    quota = game.subject_to(cp.sum(q) <= cap, name="quota")
    assert game.solve(solver=solver).stats.compilations == 1
    cap.value = 45.0
    solution = game.solve(solver=solver)
    assert (solution.stats.compilations, solution.stats.subproblem_solves) == (0, 1)
    assert_allclose(solution[q], [20, 15, 10])
    assert_allclose(solution.dual(quota), 25)
    shown = solution.subproblems["potential"]
    assert shown.is_dpp() and "quota_per_q @ q <= quota_limit" in str(shown)
    shown.solve()
    assert_allclose(shown.var_dict["q"].value, [20, 15, 10], rtol=1e-4)


def test_a_linear_capacity_market_goes_to_highs_and_recovers_its_fixed_cost():
    demand = np.random.default_rng(0).permutation(np.arange(1.0, 721))
    market = vm.VI()
    capacity = market.variable("capacity", lower=0)
    output, rent, price = (market.variable(n, 720, lower=0) for n in ("output", "rent", "price"))
    market.operator(capacity, 5000 - cp.sum(rent))
    market.operator(output, 20 + rent - price)
    market.operator(rent, capacity - output)
    market.operator(price, output - demand)
    solution = market.solve()
    assert (solution.status, solution.method) == ("solved", "potential")
    assert solution.stats.solver == "HIGHS"
    assert_allclose(solution[price], np.where(demand == 720, 5020, 20))


def test_the_steps_converge_quadratically():
    vi = vm.VI()
    x = vi.variable("x", 2)
    vi.operator(x, cp.hstack([cp.exp(x[0]) + x[1], cp.exp(x[1]) - x[0]]) - [np.e + 1, np.e - 1])
    solution = vi.solve("josephy-newton", start={x: [4, 3]})
    assert_allclose(solution[x], 1)
    errors = solution.history["residual"].to_numpy()
    close = np.flatnonzero((errors[:-1] < 0.1) & (errors[:-1] > 1e-6))
    assert len(close) and (errors[close + 1] <= 10 * errors[close] ** 2).all()
