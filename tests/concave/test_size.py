"""Large markets: the cross-effects stay factored, and a limit of size is named."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import vimodel as vm
from benchmarks.concave import Concave
from tests.markets import NONE
from vimodel.concave.effects import CrossEffects
from vimodel.linalg.jacobian import SparseJacobian


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("n", [5, 400])
def test_cross_effects_act_as_the_full_matrix(n, symmetric):
    """Firm i feels bᵢ times the others' total, which is stored as Q less its own output."""
    random = np.random.default_rng(0)
    b, v = random.uniform(1, 2, (2, n))
    weights = 1 / b if symmetric else random.uniform(1, 2, n)
    stored = np.block([[-np.diag(b), b[:, None]], [np.ones((1, n)), -np.ones((1, 1))]])
    effects = CrossEffects(SparseJacobian(sp.csr_array(stored), n), weights)
    full = (weights * b)[:, None] * (1 - np.eye(n))
    assert sp.issparse(effects.left) == (n == 400)
    assert effects.symmetric == symmetric
    assert_allclose(effects.dense, full, atol=1e-15)
    assert_allclose([effects @ v, effects.reach(v)], [full @ v] * 2)
    assert_allclose(effects.influence(v), v @ full)
    expected = v.copy()
    for i in range(n):
        expected[i] = i - full[i] @ expected / n
    effects.in_turn(v, lambda i, product: i - product / n)
    assert_allclose(v, expected, atol=1e-9)


def test_a_market_too_large_to_branch_on_is_solved_without_its_full_matrix(monkeypatch):
    monkeypatch.setattr(CrossEffects, "dense", property(lambda _: pytest.fail("multiplied out")))
    market = Concave(3100, hard=False)
    assert market.regret(market.solve()) < 1e-9


@pytest.mark.parametrize(
    ("limits", "named"),
    [
        (["MOST_BRANCHED"], "'branch-and-bound' takes at most 1 variables"),
        (["MOST_BRANCHED", "MOST_COORDINATES"], "for concave costs take at most 1 variables"),
    ],
)
def test_a_limit_that_prevents_a_proof_is_named(limits, named, monkeypatch):
    for limit in limits:
        monkeypatch.setattr(f"vimodel.concave.market.{limit}", 1)
    monkeypatch.setattr(vm.methods.BranchAndBound, "_most_variables", 1)
    with pytest.warns(vm.ConvergenceWarning, match=named):
        assert NONE.game()[0].solve().status != "no_equilibrium"


def test_a_verdict_without_a_global_search_says_so():
    game = vm.Game()
    firms = game.players("firm", 2001)
    x = firms.variable("x", lower=0)
    firms.maximize(4 * x / (1 + x) - x)
    solution = game.solve()
    assert_allclose(solution[x], 1, atol=1e-6)
    assert "at most 2,000 players whose convexity is only sampled" in solution.message


def test_too_many_players_for_best_responses_are_named():
    """The start is a stationary point at which every payoff is least."""
    game = vm.Game()
    firms = game.players("firm", 201)
    x = firms.variable("x")
    firms.maximize(cp.square(x) - cp.power(x, 4))
    with pytest.warns(vm.ConvergenceWarning, match="at most 200 players"):
        game.solve(start={x: 0})
