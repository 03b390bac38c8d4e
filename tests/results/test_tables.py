"""Tidy results, and scenarios."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import vimodel as vm

YEARS = pd.Index([2040, 2030], name="year")


def farms():
    """Each year's output is min(price − cost, 8), and at most the limit."""
    game = vm.Game()
    price = cp.Parameter(name="price", nonneg=True, value=10)
    cost = cp.Parameter(2, name="cost", value=np.array([1.0, 4.0]))
    farm = game.player("farm")
    q = farm.variable("q", YEARS, lower=0, upper=8)
    farm.maximize((price - cost) @ q - cp.sum_squares(q) / 2)
    limit = farm.subject_to(q <= [9, 5], name="limit")
    return game, q, limit, price, cost


def test_a_frame_has_bounds_and_marginals():
    game, q, limit, *_ = farms()
    solution = game.solve()
    assert solution.frame(q).loc[2040].to_dict() == pytest.approx(
        {"value": 8, "lower": 0, "upper": 8, "marginal": -1}
    )
    assert_allclose(game.solve(parameters={"price": 3}).frame("q").marginal, [0, 1], atol=1e-9)
    for key in (limit, "limit"):
        assert solution.table(key).to_dict() == pytest.approx({2040: 0, 2030: 1})
    with pytest.raises(vm.ModelError, match="Did you mean 'limit'"):
        solution.table("limits")


def test_a_scenario_holds_for_one_call_and_goes_by_label():
    game, q, _, price, cost = farms()
    solution = game.solve(parameters={price: 6, "cost": pd.Series({2030: 5.0, 2040: 2.0})})
    assert_allclose(solution[q], [4, 1])
    assert (solution[price], price.value, list(cost.value)) == (6, 10, [1, 4])
    assert_allclose(game.solve()[q], [8, 5])
    assert list(game.parameters) == ["price", "cost"] and game.parameters["cost"] is cost
    assert list(game.constraints) == ["limit"]
    assert list(vm.compare(game, ["newton"], parameters={"price": 6}).status) == ["solved"]


def test_a_scenario_reaches_callback_parameters_and_functions():
    base, vi = cp.Parameter(name="base", value=1.0), vm.VI()
    twice, x = cp.CallbackParam(lambda: 2 * base.value), vi.variable("x")
    vi.operator(x, lambda x, twice: x - twice - base.value, of=[x, twice])
    assert vi.solve(parameters={base: 5})[x] == pytest.approx(15)
    assert base.value == 1


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"prize": 1}, "Did you mean 'price'"),
        ({"price": -1}, "'price' refuses its value"),
        ({"cost": [1, 2, 3]}, "'cost' has shape"),
        ({"cost": pd.Series({2030: 1.0})}, "Missing: 2040"),
        ({cp.Parameter(name="other"): 1}, "'other' is not in this model"),
        ([1], "must map"),
    ],
)
def test_a_wrong_scenario_is_named(given, message):
    with pytest.raises(vm.ModelError, match=message):
        farms()[0].solve(parameters=given)


def test_a_tidy_sweep_has_a_row_for_each_entry():
    game, q, limit, price, cost = farms()
    outputs = {"q": q, "total": cp.sum(q), "rent": limit}
    with pytest.warns(vm.ConvergenceWarning):
        table = game.sweep({price: [5, 10, -1]}, outputs, tidy=True)
    assert list(table) == ["price", "status", "output", "year", "value"]
    assert list(table.output[:5]) == ["q", "q", "total", "rent", "rent"]
    assert list(map(str, table.year[:3])) == ["2040", "2030", "nan"]
    assert_allclose(table.value, [4, 1, 5, 0, 0, 8, 5, 13, 0, 1, *[np.nan] * 5], atol=1e-8)
    costs = [pd.Series({2030: 5.0, 2040: 2.0})]
    table = game.sweep({cost: costs}, {"q": q}, tidy=True, parameters={"price": 6})
    assert_allclose(table.value, [4, 1])
    with pytest.raises(vm.ModelError, match="is swept"):
        game.sweep({price: [1]}, {"q": q}, parameters={price: 2})


def test_a_tidy_sensitivity_has_the_labels_of_both():
    game, q, _, price, cost = farms()
    solution = game.solve(parameters={price: 6})
    table = solution.sensitivity(q, cost, tidy=True)
    assert table.index.names == ["year", "cost.year"]
    assert_allclose(table.unstack(), -np.eye(2), atol=1e-9)
    assert solution.sensitivity(q, price, tidy=True).to_dict() == pytest.approx({2040: 1, 2030: 1})
