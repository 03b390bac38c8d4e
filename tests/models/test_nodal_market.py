"""The nodal market against a welfare program, and the lessons that its docstring draws."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.models.test_scripts import ACCURATE, load, solve


@pytest.mark.parametrize(("carbon", "limit"), [(10, 110), (0, 80), (60, 110), (10, 400)])
def test_the_prices_are_the_multipliers_of_the_welfare_program(carbon, limit):
    """The program has no angles. Its flows obey Kirchhoff's law around the network's two loops."""
    s = load("nodal_market")
    s.carbon_price.value, s.line_limit.value = carbon, limit
    solution = solve(s)

    made, used, flow = cp.Variable((3, 4), nonneg=True), cp.Variable((5, 4)), cp.Variable((6, 4))
    loops = np.array([[1, -1, -1, -1, 0, 0], [0, 0, 0, 1, -1, -1]])
    benefit = cp.sum((cp.multiply(s.free_demand, used) - used**2 / 2) / s.response)
    cost = cp.sum((s.unit_cost + carbon * s.emissions).T @ made + s.steepness.T @ made**2 / 2)
    balance = used + s.incidence.T @ flow == s.sites.T @ made
    network = [loops @ (flow / s.susceptance) == 0, cp.abs(flow[0]) <= limit]
    plants = [made <= s.available, cp.abs(made[:, 1:] - made[:, :-1]) <= s.ramp]
    cp.Problem(cp.Maximize(benefit - cost), [balance, *network, *plants]).solve(**ACCURATE)

    assert_allclose(solution[s.price], balance.dual_value, atol=1e-5)
    assert_allclose(solution[s.output], made.value, atol=1e-4)
    assert_allclose(solution[s.flow], flow.value, atol=1e-4)
    assert solution[s.demand].min() > 0


def test_the_lessons_hold():
    s = load("nodal_market")
    solution = solve(s)
    price = solution[s.price]
    assert np.ptp(price[:, 0]) < 1e-8
    assert np.diff(np.sort(price[:, 1:], axis=0), axis=0).min() > 1
    assert_allclose(solution.payoff(s.grid), s.line_limit.value * solution.dual(s.to_city).sum())
    assert solution[s.output][1, 0] > 0 and price[1, 0] < solution[s.average_cost][1, 0]

    s.line_limit.value = 400
    assert np.ptp(solve(s)[s.price], axis=0).max() < 1e-8


def test_running_the_script_prints_prices_by_bus_and_hour(capsys):
    load("nodal_market", "__main__")
    out = capsys.readouterr().out
    assert all(text in out for text in ("solved", "price[City, 18:00]", "Moor to City"))
