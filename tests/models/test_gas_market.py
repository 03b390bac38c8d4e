"""The gas market against the quadratic program that has the same conditions."""

from collections import defaultdict

import cvxpy as cp
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import vimodel as vm
from tests.models.test_scripts import ACCURATE, load, solve


def by_optimization(s, tax):
    """Welfare less power × slope × sales² / 2, written row by row."""
    value, rules, surplus, supply = 0, [], defaultdict(int), defaultdict(int)
    for place, field in s.fields.iterrows():
        x = cp.Variable(bounds=[0, field.capacity])
        value -= (field.cost + tax * field.carbon) * x + field.slope * x**2 / 2
        surplus[place] += x
    for (origin, end, season), pipe in s.pipes.iterrows():
        shares = cp.Variable(len(s.suppliers), nonneg=True)
        rules.append(cp.sum(shares) <= pipe.capacity)
        value -= pipe.tariff * cp.sum(shares)
        for k, name in enumerate(s.suppliers.index):
            surplus[name, origin, season] -= shares[k]
            surplus[name, end, season] += shares[k]
    for name, node, season in s.licences.index:
        x = cp.Variable(nonneg=True)
        value -= s.suppliers.power[name] * s.demand.slope[node, season] * x**2 / 2
        surplus[name, node, season] -= x
        supply[node, season] += x
    for key, curve in s.demand.iterrows():
        value += curve.intercept * supply[key] - curve.slope * supply[key] ** 2 / 2
    rules += [own == 0 for own in surplus.values()]
    cp.Problem(cp.Maximize(value), rules).solve(**ACCURATE)
    return (
        s.demand.intercept
        - s.demand.slope
        * pd.Series({k: x.value for k, x in supply.items()})[s.demand.index].to_numpy()
    )


@pytest.mark.parametrize("tax", [0, 30])
def test_the_prices_are_those_of_the_program(tax):
    s = load("gas_market")
    solution = solve(s, parameters={"tax": tax})
    assert_allclose(solution.table(s.price), by_optimization(s, tax), rtol=1e-6)
    assert solution.table(s.balance).index.names == ["supplier", "node", "season"]


def test_a_saved_solution_restarts_it_at_once(tmp_path):
    solve(load("gas_market")).save(tmp_path / "base.json")
    assert solve(load("gas_market"), start=vm.load(tmp_path / "base.json")).iterations <= 2


def test_it_prints_by_label():
    s = load("gas_market")
    assert "balance[Tanker, Alps, summer]" in str(solve(s))
    assert "balance: sum_by(sales) + sum_by(booked) == sum_by(output)" in str(s.model)
    assert "sales[(supplier, node, season): 26]" in str(s.model)
    assert r"\text{align}\left({\text{price}}\right)" in s.model._repr_latex_()
