"""Regrets that no move attains, against the limits of their payoffs."""

import cvxpy as cp
import numpy as np
import pytest

import vimodel as vm
from tests.responses.test_regrets import one_player


def contest(prizes, decisiveness=1):
    game = vm.Game()
    players = game.players("player", len(prizes))
    bid = players.variable("bid", lower=0)
    effort = bid if decisiveness == 1 else bid**decisiveness
    players.maximize(cp.multiply(np.array(prizes), effort) / cp.sum(effort) - bid)
    return game, players, bid


@pytest.mark.parametrize("decisiveness", [0.5, 1, 2])
@pytest.mark.parametrize(("prize", "share"), [(1e-3, 2), (10, 0.3), (1e6, 1e-3)])
def test_the_only_bidder_in_a_contest_would_save_its_whole_bid(prize, share, decisiveness):
    """Any positive bid wins, and a bid of 0 gives 0 / 0."""
    game, players, bid = contest([prize, prize], decisiveness)
    certificate = game.check({bid: [share * prize, 0]})
    assert certificate.regret(players)[0] == pytest.approx(share * prize, rel=1e-6)
    # No bid is best, so the move is one that wins for less.
    assert 0 < certificate.best_response(players)[bid][0] < share * prize


def test_those_who_stay_out_of_a_contest_have_their_usual_regrets():
    """Against a total bid of b, a prize V is worth (√V − √b)² if V > b."""
    game, players, bid = contest([10, 9, 1])
    assert game.check({bid: [4, 0, 0]}).regret(players) == pytest.approx([4, 1, 0], abs=1e-7)


@pytest.mark.parametrize("at", [0.5, 40])
def test_a_monopoly_with_unit_elastic_demand(at):
    """Its revenue is 100 at any positive output."""
    game, player, x = one_player(lower=0)
    player.maximize(x * (100 / x) - 3 * x)
    assert game.check({x: at}).regret(player) == pytest.approx(3 * at, rel=1e-7)


SATURATING = {
    "exponential": (lambda x: -cp.exp(-x), np.exp(-2)),
    "reciprocal": (lambda x: -cp.inv_pos(x), 1 / 2),
    "ratio": (lambda x: x / (1 + x), 1 / 3),
    "slow power": (lambda x: -(x**-0.1), 2**-0.1),
    "logistic": (lambda x: -cp.logistic(-x), np.log1p(np.exp(-2))),
    "sigmoid": (lambda x: x**2 / (9 + x**2), 9 / 13),
}


@pytest.mark.parametrize("size", [1e-4, 1, 1e6])
@pytest.mark.parametrize("name", SATURATING)
def test_a_payoff_that_rises_to_a_ceiling(name, size):
    payoff, rest = SATURATING[name]
    game, player, x = one_player(lower=0)
    player.maximize(size * payoff(x))
    assert game.check({x: 2}).regret(player) == pytest.approx(size * rest, rel=1e-6)


@pytest.mark.parametrize("name", ["exponential", "reciprocal", "slow power"])
def test_a_ceiling_beside_a_choice_that_has_an_optimum(name):
    payoff, rest = SATURATING[name]
    game, player, x = one_player(2, lower=0)
    player.maximize(payoff(x[0]) - (x[1] - 3) ** 2)
    player.subject_to(x[1] <= x[0])
    assert game.check({x: [2, 1]}).regret(player) == pytest.approx(rest + 4, rel=1e-6)


@pytest.mark.parametrize(
    "payoff",
    [cp.log, lambda x: x**0.01, lambda x: cp.log(cp.log(1 + x)), lambda x: x**2 / (1 + x)],
)
def test_a_payoff_that_rises_slowly_but_without_bound(payoff):
    game, player, x = one_player(lower=0)
    player.maximize(payoff(x))
    assert game.check({x: 2}).regret(player) == np.inf


@pytest.mark.parametrize("payoff", [lambda x: 1 / x, lambda x: -cp.log(x), lambda x: x / x**2])
def test_a_pole_is_worth_an_infinite_gain(payoff):
    game, player, x = one_player(lower=0, upper=5)
    player.maximize(payoff(x))
    assert game.check({x: 2}).regret(player) == np.inf


def test_a_far_peak_is_not_taken_for_a_rise_without_end():
    """x exp(−x / L) peaks at L / e."""
    game, player, x = one_player(lower=0)
    player.maximize(x * cp.exp(-x / 1e6))
    expected = 1e6 / np.e - np.exp(-1e-6)
    assert game.check({x: 1}).regret(player) == pytest.approx(expected, rel=1e-7)
