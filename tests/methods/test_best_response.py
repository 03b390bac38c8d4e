import cvxpy as cp
import numpy as np
import pytest

import vimodel as vm
from tests.cases import CASES, Case
from tests.methods.problems import attempt, iterates
from tests.soundness.small_games import SmallGame
from vimodel.methods import BestResponse


@pytest.mark.parametrize("damping", [1.0, 0.5])
def test_players_move_in_turn(damping):
    game, margins = vm.Game(), np.array([90, 85, 30])
    firms = game.players("firm", 3)
    x = firms.variable("x", lower=0, upper=40)
    firms.maximize(cp.multiply(margins - cp.sum(x), x))
    point, expected = np.full(3, 5.0), []
    for _ in range(4):
        for i in range(3):
            best = np.clip((margins[i] - point.sum() + point[i]) / 2, 0, 40)
            point[i] += damping * (best - point[i])
        expected.append(point.copy())
    found = iterates(Case(game, [], [{x: 5}]), BestResponse(damping), 4)
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("name", ["fk-a14", "fk-a15", "cournot-mss", "cournot-l1"])
def test_published_games(name):
    case = CASES[name]()
    solution = attempt(case, "best-response")
    assert solution.solved
    assert case.error(solution) < 1e-4
    # A smooth response takes a few quadratic models, not dozens.
    players = {"fk-a14": 10, "fk-a15": 3, "cournot-mss": 5, "cournot-l1": 4}[name]
    assert solution.stats.subproblem_solves <= 5 * players * solution.iterations


@pytest.mark.parametrize("solver", [None, "OSQP", "SCS"])
@pytest.mark.parametrize("name", ["fk-a11", "fk-a13", "fk-a16-75"])
def test_it_sees_at_once_that_nobody_moves(name, solver):
    # The first movers use up the shared limit: a generalized equilibrium, not the variational one.
    solution = attempt(CASES[name](), "best-response", solver=solver)
    assert solution.status == "stalled"
    assert "no player moves" in solution.message
    assert solution.iterations <= 5


def test_a_cycle_is_reported():
    solution = attempt(CASES["zero-sum"](), "best-response")
    assert solution.status == "stalled"
    assert "cycle" in solution.message


def test_damping_settles_responses_that_spiral_outward():
    game = vm.Game()
    one, two = game.player("one"), game.player("two")
    a, b = one.variable("a", lower=-9, upper=9), two.variable("b", lower=-9, upper=9)
    one.minimize((a - 1.2 * b) ** 2)
    two.minimize((b + a - 2.2) ** 2)
    case = Case(game, [[(a, 1.2), (b, 1)]], [{a: 0, b: 0}])
    assert not attempt(case, "best-response").solved
    assert case.error(attempt(case, BestResponse(damping=0.5))) < 1e-5


@pytest.mark.parametrize("damping", [0, 1.5, None])
def test_bad_damping_is_refused(damping):
    with pytest.raises(vm.ModelError, match="damping must be a number between 0 and 1"):
        BestResponse(damping)


@pytest.mark.parametrize("seed", [2004, 2013, 2023])
def test_it_finds_a_well_that_the_convexity_samples_miss(seed):
    trial = SmallGame.random("narrow well", seed).trial()
    solution = trial.model.solve("best-response")
    assert solution.solved
    assert trial.error(solution) < 1e-8
