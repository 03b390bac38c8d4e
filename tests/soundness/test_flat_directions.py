"""Points with a small residual that are far from the solution all the same."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vimodel as vm
from tests.soundness.kinds import generate
from tests.soundness.trials import attempt


def test_an_error_in_a_steep_direction_does_not_hide_a_flat_one():
    vi = vm.VI()
    x = vi.variable("x", 2)
    vi.operator(x, np.array([[1, 1 - 1e-10], [1 - 1e-10, 1]]) @ (x - 1))
    assert vi.check({x: 1 + 1e-7}).holds
    assert not vi.check({x: np.array([1.5, 0.5]) + 1e-7}).holds


@pytest.mark.filterwarnings("ignore::vimodel.ConvergenceWarning")
@pytest.mark.parametrize(("giant", "method"), [(3e7, "extragradient"), (1e9, "projection")])
def test_a_giant_does_not_shut_out_small_players_unnoticed(giant, method):
    game = vm.Game()
    firms = game.players("firm", 3)
    q = firms.variable("q", lower=0)
    firms.minimize((q - np.array([giant, 3, 2])) ** 2 / 2)
    game.subject_to(cp.sum(q) <= giant + 2)
    solution = game.solve(method, solver="CLARABEL", max_iter=100)
    assert not solution.solved or solution[q][1:] == pytest.approx([2, 1], abs=1e-2)
    assert_allclose(game.solve()[q][1:], [2, 1], atol=1e-6)


@pytest.mark.parametrize("bonus", [1e4, 1e6])
def test_a_constant_added_to_a_matrix_game_costs_few_digits(bonus):
    payoffs = np.array([[0, -1, 2], [1, 0, -3], [-2, 3, 0]]) + bonus
    game = vm.Game()
    row, column = game.player("row"), game.player("column")
    x, y = row.variable("x", 3, lower=0), column.variable("y", 3, lower=0)
    row.maximize(x @ payoffs @ y)
    column.minimize(x @ payoffs @ y)
    game.subject_to([cp.sum(x) == 1, cp.sum(y) == 1])
    assert_allclose(game.solve("extragradient")[x], [1 / 2, 1 / 3, 1 / 6], atol=5e-5)


@pytest.mark.parametrize(
    ("kind", "seed"), [("runaway", 4064), ("runaway", 4118), ("asymptote", 4019)]
)
def test_a_later_attempt_does_not_end_where_a_limit_holds_to_rounding(kind, seed):
    outcome = attempt(generate(kind, seed), max_iter=300)
    assert outcome.status in ("stalled", "iteration_limit")
