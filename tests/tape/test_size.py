"""Tapes grow with the nonzeros, and deep or long expressions need no deep stack."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vimodel as vm
from tests.compile.derivatives import conditions_of
from vimodel.tape import budget


@pytest.fixture(autouse=True)
def without_cvxpys_advice_to_vectorize():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*too many subexpressions")
        yield


def family(count, payoff):
    game = vm.Game()
    firms = game.players("firm", count)
    q = firms.variable("q", lower=0)
    firms.maximize(payoff(q, cp.sum(q), np.linspace(1, 2, count)))
    return game


def cournot(count):
    return family(count, lambda q, total, cost: cp.multiply(100 - total - cost, q))


def isoelastic(count):
    return family(count, lambda q, total, cost: q * total**-0.9 - cp.multiply(cost, q**1.2))


def contest(count):
    return family(count, lambda q, total, cost: q / total - cp.multiply(cost, q))


def loop(count, flattened=False):
    game = vm.Game()
    firms = [game.player(f"firm {i}") for i in range(count)]
    outputs = [firm.variable(f"q{i}", lower=0) for i, firm in enumerate(firms)]
    total = sum(outputs) if flattened else cp.sum(cp.hstack(outputs))
    for firm, q, cost in zip(firms, outputs, np.linspace(1, 2, count), strict=True):
        firm.minimize(q * (total + cost - 100) + q**2)
    return game


def flattened_loop(count):
    return loop(count, flattened=True)


def tapes(game):
    compiled = conditions_of(game).compiled
    return [game._compiled().tape, compiled.tape, compiled.jacobian.tape], compiled.jacobian


def entries(game):
    all_tapes, jacobian = tapes(game)
    return sum(op.args.size for tape in all_tapes for op in tape.ops) + len(jacobian.columns)


@pytest.mark.parametrize("model", [cournot, isoelastic, contest, loop, flattened_loop])
def test_four_times_the_players_take_about_four_times_the_entries(model):
    assert entries(model(400)) <= 5 * entries(model(100))


@pytest.mark.parametrize("model", [cournot, loop, flattened_loop])
def test_the_number_of_operations_does_not_grow_with_the_players(model):
    for tape in tapes(model(200))[0]:
        assert len(tape.ops) <= 20


@pytest.mark.parametrize("flattened", [False, True])
def test_players_in_a_loop_have_the_cournot_operator(flattened):
    q = np.random.default_rng(0).random(70)
    expected = q.sum() + 3 * q + np.linspace(1, 2, 70) - 100
    assert_allclose(conditions_of(loop(70, flattened)).value(q), expected, rtol=1e-13)


def test_a_python_sum_of_2000_terms():
    targets = np.linspace(0, 3, 2000)
    game = vm.Game()
    player = game.player("one")
    x = player.variable("x")
    cost = sum((x - target) ** 2 for target in targets)
    player.minimize(cost)
    solution = game.solve()
    assert solution[x] == pytest.approx(1.5)
    assert solution[cost] == pytest.approx(2000 * targets.var())
    assert "minimize" in str(game)
    assert "solved" in str(solution)


def test_nesting_deeper_than_the_stack():
    vi = vm.VI()
    x = vi.variable("x")
    nested, slope, offset = x, 1.0, 0.0
    for _ in range(1200):
        nested, slope, offset = 0.999 * nested + 0.001, 0.999 * slope, 0.999 * offset + 0.001
        # CVXPY's own checks recurse unless they find the level below in their cache.
        nested.is_constant()
    vi.operator(x, nested)
    assert vi.solve()[x] == pytest.approx(-offset / slope)
    assert "paired with" in str(vi)


def test_a_bound_deeper_than_the_stack():
    limit = cp.Parameter(value=-2.0)
    for _ in range(1200):
        limit = cp.abs(limit)
    vi = vm.VI()
    x = vi.variable("x", upper=limit)
    vi.operator(x, x - 3)
    assert vi.solve()[x] == pytest.approx(2)


def test_a_shared_node_is_visited_once():
    vi = vm.VI()
    x = vi.variable("x")
    node, value = x, 0.3
    for _ in range(16):
        node, value = cp.nlp.sin(node) * cp.nlp.cos(node), np.sin(value) * np.cos(value)
    vi.operator(x, node)
    assert conditions_of(vi).value(np.array([0.3])) == pytest.approx([value])
    assert vi._compiled().tape.size < 100


def shares(count):
    return family(count, lambda q, total, cost: q - cp.sum((q / total) ** 2))


def test_a_quadratic_number_of_pairs_is_refused_with_a_cure():
    with pytest.raises(vm.ModelError, match=r"limit is 30,000,000.*move the aggregate out"):
        shares(6000).solve()


def test_the_cure_is_within_the_budget(monkeypatch):
    monkeypatch.setattr(budget, "ENTRY_BUDGET", 20_000)
    with pytest.raises(vm.ModelError, match="limit is 20,000"):
        shares(200).solve()
    cured = family(200, lambda q, total, cost: q - cp.sum_squares(q) / total**2)
    assert entries(cured) < 200**2
