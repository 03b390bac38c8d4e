"""Utilities with a pole at a subsistence level, and bounds that keep a variable off a pole."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vimodel as vm


@pytest.mark.parametrize("revenue", [1e3, 1e7, 1e9])
@pytest.mark.parametrize(("fallback", "power"), [(0.2, 0.7), (0.5, 0.3), (0.6, 0.3), (0.9, 0.5)])
def test_a_wage_bargain_does_not_end_at_the_fallback(revenue, fallback, power):
    game, floor = vm.Game(), fallback * revenue
    arbiter = game.player("arbiter")
    wage = arbiter.variable("wage", lower=0)
    arbiter.maximize(power * cp.log(wage - floor) + (1 - power) * cp.log(revenue - wage))
    assert game.solve()[wage] == pytest.approx(floor + power * (revenue - floor), rel=1e-9)
    for gap in np.geomspace(1e-15, 1e-3, 7):
        assert not game.check({wage: floor * (1 + gap)}).holds
        assert not game.check({wage: revenue * (1 - gap)}).holds


@pytest.mark.parametrize("utility", [cp.log, lambda x: -(x**-1), lambda x: -(x**-4)])
@pytest.mark.parametrize("guard", [0, 1e-6])
@pytest.mark.parametrize("solver", [None, "CLARABEL"])
def test_two_equal_claims_split_the_surplus(utility, guard, solver):
    game, needs = vm.Game(), np.array([2000.0, 3000.0])
    household = game.player("household")
    x = household.variable("x", 2, lower=needs + guard)
    household.maximize(cp.sum(utility(x - needs)))
    household.subject_to(cp.sum(x) <= 10_000)
    assert_allclose(game.solve(solver=solver)[x], needs + 2500, rtol=1e-8)
    assert game.check({x: needs + 2500}).holds
    for gap in np.geomspace(1e-11, 1, 6):
        assert not game.check({x: needs + guard + gap}).holds


@pytest.mark.parametrize("guard", [1e-6, 1e-3])
@pytest.mark.parametrize(("aversion", "wealth"), [(2, 100), (3, 1), (5, 5e4)])
def test_a_small_lower_bound_changes_nothing(aversion, wealth, guard):
    game, patience = vm.Game(), np.array([1, 0.95])
    household = game.player("household")
    c = household.variable("c", 2, lower=guard)
    household.maximize(patience @ c ** (1 - aversion) / (1 - aversion))
    household.subject_to(cp.sum(c) <= wealth)
    expected = wealth * patience ** (1 / aversion) / (patience ** (1 / aversion)).sum()
    assert_allclose(game.solve()[c], expected, rtol=1e-9)
    assert game.check({c: expected}).holds


@pytest.mark.parametrize("far", [50.0, 1e4])
def test_check_does_not_hold_where_a_term_has_become_too_small_to_see(far):
    vi = vm.VI()
    x = vi.variable("x", 2, lower=0)
    vi.operator(x, cp.hstack([x[0] - x[1] - cp.exp(-x[0]), x[1] - x[0]]))
    assert not vi.check({x: far}).holds


def test_a_vanished_term_is_harmless_where_other_conditions_hold_the_point():
    vi = vm.VI()
    x = vi.variable("x", 2, lower=0)
    vi.operator(x, cp.hstack([x[0] - x[1] - cp.exp(-x[0]), x[1] - 50]))
    assert vi.check({x: 50}).holds


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_a_slope_as_small_as_rounding_excuses_no_error(unit):
    vi = vm.VI()
    x = vi.variable("x", 2, lower=0)
    vi.operator(x, cp.hstack([x[0] - unit + 1e-20 * x[1], x[1] - x[0]]))
    assert vi.check({x: [unit, unit]}).holds
    assert not vi.check({x: [unit, 1.01 * unit]}).holds
