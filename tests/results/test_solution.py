"""What a solution shows. The expected values are those of Cournot markets solved by hand."""

import copy
import dataclasses
import json
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import vimodel as vm

FIRMS = ["Ash", "Birch", "Cedar"]
# With a quota of 55 the price is 65, and each firm makes 65 − cost − the quota's price, 35/3.
OUTPUTS = np.array([70, 55, 40]) / 3


def cournot(costs=(30, 35, 40), upper=50, weight=1, cap=55):
    game = vm.Game("Cournot")
    firms = game.players("firm", FIRMS, weight=weight)
    q = firms.variable("q", lower=0, upper=upper)
    choke = cp.Parameter(name="choke", value=120.0)
    price = choke - cp.sum(q)
    firms.maximize(cp.multiply(price - np.array(costs), q))
    quota = game.subject_to(cp.sum(q) <= cap, name="quota")
    return SimpleNamespace(game=game, firms=firms, q=q, choke=choke, price=price, quota=quota)


@pytest.fixture
def m():
    return cournot()


def test_expressions_give_floats_and_arrays(m):
    sol = m.game.solve()
    assert sol.solved and sol.status == "solved" and sol.status is vm.Status.SOLVED
    assert_allclose(sol[m.q], OUTPUTS)
    assert type(sol[m.price]) is float and sol[m.price] == pytest.approx(65)
    assert sol[m.choke] == 120
    assert_allclose(sol[cp.outer(m.q, cp.log(m.q[:2]))], np.outer(OUTPUTS, np.log(OUTPUTS[:2])))


def test_what_is_not_in_the_model_is_refused(m):
    sol, other = m.game.solve(), cournot()
    for read, cause in [
        (lambda: sol["q"], r"model.variables\['q'\]"),
        (lambda: sol[m.q[0] + cp.Variable(name="stray")], "stray"),
        (lambda: sol[other.q], "'q'"),
        (lambda: sol.dual(cp.sum(m.q) <= 55), "subject_to returns"),
        (lambda: sol.dual(m.quota, other.firms), "player of this game"),
        (lambda: sol.payoff("firm"), "player of this game"),
        (lambda: sol.frame(m.price), "variable"),
        (lambda: sol.bound_duals(m.q[0]), "variable"),
    ]:
        with pytest.raises(vm.ModelError, match=cause):
            read()


def test_later_solves_and_declarations_leave_a_solution_alone(m):
    sol = m.game.solve()
    m.choke.value = 90.0
    m.game.solve()
    late = m.game.player("late")
    late.minimize(late.variable("z") ** 2)
    m.game.subject_to(m.q[0] <= 5)
    m.game.solve()
    assert_allclose(sol[m.q], OUTPUTS)
    assert sol[m.price] == pytest.approx(65)
    assert sol.dual(m.quota) == pytest.approx(35 / 3)
    assert_allclose(sol.payoff(m.firms), [35, 30, 25] * OUTPUTS)
    assert_allclose(sol.certificate.regret(m.firms), 0, atol=1e-6)
    assert list(sol.to_dict()["variables"]) == ["q"] and "late" not in str(sol)


def test_writing_into_what_was_read_leaves_a_solution_alone(m):
    own = m.firms.subject_to(m.q <= 22)
    sol = m.game.solve()
    reads = [
        lambda: sol[m.q],
        lambda: sol[2 * m.q],
        lambda: sol.dual(own),
        lambda: sol.payoff(m.firms),
        lambda: sol.bound_duals(m.q)[0],
        lambda: sol.certificate.regret(m.firms),
        lambda: sol.certificate.best_response(m.firms)[m.q],
        lambda: sol.table(m.q),
        lambda: sol.history["residual"],
    ]
    before = [copy.deepcopy(read()) for read in reads]
    for array in [read() for read in reads] + [m.q.value]:
        array[:] = -7
    for read, expected in zip(reads, before, strict=True):
        assert_array_equal(read(), expected)


def test_attributes_cannot_be_assigned(m):
    sol = m.game.solve()
    for owner, name in [(sol, "status"), (sol.stats, "seconds"), (sol.certificate, "holds")]:
        with pytest.raises(AttributeError):
            setattr(owner, name, None)
    with pytest.raises(TypeError):
        sol.stats.counts["restarts"] = 1


@pytest.mark.parametrize("method", ["newton", "extragradient"])
@pytest.mark.parametrize("maximizes", [False, True])
@pytest.mark.parametrize(
    ("constraint", "dual"),
    [
        (lambda x: x <= 1, 4),
        (lambda x: x >= 4, 2),
        (lambda x: x == 1, 4),
        (lambda x: x == 4, -2),
        (lambda x: -2 * x == -2, -2),
        (lambda x: x <= 5, 0),
    ],
)
def test_signs_of_duals(constraint, dual, maximizes, method):
    game = vm.Game()
    player = game.player("one")
    x = player.variable("x")
    if maximizes:
        player.maximize(-((x - 3) ** 2))
    else:
        player.minimize((x - 3) ** 2)
    declared = player.subject_to(constraint(x))
    sol = game.solve(method, tol=1e-8)
    assert type(sol.dual(declared)) is float
    assert sol.dual(declared) == sol.dual(declared, player) == pytest.approx(dual, abs=1e-6)


def test_a_list_of_constraints_has_a_list_of_duals():
    vi = vm.VI()
    x, target = vi.variable("x", (2, 3)), np.arange(6.0).reshape(2, 3)
    vi.operator(x, x - target)
    caps = vi.subject_to([x <= 2.5, x[0, 0] >= 1])
    above, below = vi.solve().dual(caps)
    assert_allclose(above, np.maximum(target - 2.5, 0), atol=1e-9)
    assert below == pytest.approx(1)


def test_weights_divide_the_shared_price():
    m = cournot(weight=[1, 2, 4])
    sol = m.game.solve()
    assert_allclose(sol[m.q], [15, 20, 20])
    assert sol.dual(m.quota) == pytest.approx(20)
    assert_allclose(sol.dual(m.quota, m.firms), [20, 10, 5])
    assert_allclose(sol.payoff(m.firms), [35 * 15, 30 * 20, 25 * 20])


@pytest.mark.parametrize("weight", [1, [2, 3, 5]])
def test_duals_of_bounds_and_own_constraints_are_unweighted(weight):
    m = cournot(costs=(30, 35, 100), upper=[10, 50, 50], weight=weight)
    own = m.firms.subject_to(m.q <= [40, 30, 40])
    sol = m.game.solve()
    # The price is 80, and a firm's marginal profit is 80 − cost − output.
    assert_allclose(sol[m.q], [10, 30, 0], atol=1e-9)
    assert_allclose(sol.bound_duals(m.q), [[0, 0, 20], [40, 0, 0]], atol=1e-8)
    assert_allclose([sol.dual(own), sol.dual(own, m.firms)], [[0, 15, 0]] * 2, atol=1e-8)


def test_a_constraint_of_two_players_needs_a_player():
    game = vm.Game()
    one, two, three = map(game.player, ["one", "two", "three"])
    a, b, c = one.variable("a", lower=0.9), two.variable("b"), three.variable("c")
    one.minimize((a - 1) ** 2)
    two.minimize((b - 0.5) ** 2)
    three.minimize(c**2)
    limit = two.subject_to(one.subject_to(a + b <= 1))
    sol = game.solve()
    assert sol.dual(limit, one) == pytest.approx(2 - 2 * sol[a], abs=1e-6)
    assert sol.dual(limit, two) == pytest.approx(2 * sol[a] - 1, abs=1e-6)
    with pytest.raises(vm.ModelError, match=r"dual\(constraint, player\)"):
        sol.dual(limit)
    with pytest.raises(vm.ModelError, match="does not bind 'three'"):
        sol.dual(limit, three)


def test_a_payoff_is_the_objective_as_declared():
    game = vm.Game()
    low, high = game.player("low"), game.player("high")
    a, b = low.variable("a"), high.variable("b")
    low.minimize((a - 1) ** 2 + 3 * b + 7)
    high.maximize(5 * a - (b - 2) ** 2)
    sol = game.solve()
    assert type(sol.payoff(low)) is float
    assert (sol.payoff(low), sol.payoff(high)) == pytest.approx((13, 5))


def test_a_table_is_indexed_by_labels():
    game, target = vm.Game(), np.array([[1.0, 2], [3, 4], [5, 6]])
    firms = game.players("firm", FIRMS)
    x = firms.variable("x", {"market": ["north", "south"]})
    firms.minimize(cp.sum((x - target) ** 2, axis=1))
    index = pd.MultiIndex.from_product([FIRMS, ["north", "south"]], names=["firm", "market"])
    pd.testing.assert_series_equal(
        game.solve().table(x), pd.Series(target.ravel(), index, name="x")
    )


def test_history_and_stats_describe_this_call(m):
    sol = m.game.solve("extragradient", solver="osqp")
    history = sol.history
    assert sol.method == "extragradient" and "extragradient" in sol.message
    assert history.index.tolist() == list(range(1, sol.iterations + 1))
    assert history["residual"].iloc[-1] <= 1e-6 < history["residual"].iloc[0]
    assert history["seconds"].is_monotonic_increasing
    assert history["seconds"].iloc[-1] <= sol.stats.seconds
    assert (sol.stats.solver, sol.stats.compilations) == ("OSQP", 1)
    assert sol.stats.subproblem_solves >= 2 * sol.iterations
    assert sol.stats.counts["bisections"] == 0
    assert sol.subproblems["projection"].is_dpp()
    assert m.game.solve("extragradient", solver="osqp").stats.compilations == 0
    direct = m.game.solve()
    assert (direct.method, direct.stats.solver, len(direct.subproblems)) == ("newton", None, 0)


def test_printing(m):
    sol = m.game.solve()
    headline, *lines = (" ".join(line.split()) for line in str(sol).splitlines() if line)
    assert headline.startswith("Cournot: solved by newton in ") and "residual" in headline
    assert lines == [
        *("Variables", "q[Ash] 23.3333", "q[Birch] 18.3333", "q[Cedar] 13.3333"),
        *("Payoffs", "firm[Ash] 816.667", "firm[Birch] 550", "firm[Cedar] 333.333"),
        *("Prices of constraints", "quota 11.6667"),
    ]
    assert repr(sol).startswith("<Solution: solved by newton")


def test_a_long_array_prints_its_ends():
    vi = vm.VI()
    x = vi.variable("x", 1000)
    vi.operator(x, x - np.arange(1000))
    text = str(vi.solve())
    assert "x[999]" in text and "980 more" in text and len(text.splitlines()) < 30


# Users keep such files. Keys may be added to format 1; these must keep their names and meanings.
FORMAT_1 = """{
  "format": 1, "model": "Cournot", "status": "solved", "method": "newton",
  "iterations": 5, "residual": 0.0, "violation": 0.0, "message": "",
  "variables": {"q": [15.0, 20.0, 20.0]},
  "duals": {"quota": 20.0},
  "payoffs": {"firm": [525.0, 600.0, 500.0]},
  "axes": {"q": [{"name": "firm", "labels": ["Ash", "Birch", "Cedar"]}]}
}"""


def test_to_dict_keeps_format_1():
    sol = cournot(weight=[1, 2, 4]).game.solve()
    data, stored = sol.to_dict(), json.loads(FORMAT_1)
    assert {k: type(v) for k, v in data.items()} == {k: type(v) for k, v in stored.items()}
    text = json.dumps(data, allow_nan=False)
    assert json.loads(text) == data
    rounded = json.loads(text, parse_float=lambda digits: round(float(digits), 6))
    assert rounded == {**stored, "iterations": sol.iterations, "message": sol.message}


def test_to_dict_converts_labels_and_numbers_that_json_lacks():
    game = vm.Game()
    player = game.player("one")
    labels = {"year": np.array([2030, 2040]), "day": pd.to_datetime(["2030-01-01"])}
    x = player.variable("x", labels, lower=0)
    player.minimize(cp.sum((x - 1) ** 2))
    sol = game.solve()
    # A run moves even its start to where the model is finite, so the overflow is put in by hand.
    overflowed = dataclasses.replace(sol, certificate=game.check({x: [[1e200], [1]]}))
    data = json.loads(json.dumps(overflowed.to_dict(), allow_nan=False))
    assert data["model"] is None
    assert [axis["labels"] for axis in data["axes"]["x"]] == [[2030, 2040], ["2030-01-01 00:00:00"]]
    assert data["payoffs"]["one"] is None and data["residual"] is None


def test_solving_sets_values_and_infeasibility_clears_them(m):
    m.game.solve()
    assert_allclose(m.q.value, OUTPUTS)
    assert m.price.value == pytest.approx(65)
    m.game.subject_to(cp.sum(m.q) >= 60)
    with pytest.warns(vm.ConvergenceWarning, match="infeasible"):
        m.game.solve()
    assert m.q.value is None


def saddle():
    game = vm.Game()
    player = game.player("one")
    x = player.variable("x", 2, lower=-1, upper=1)
    player.minimize(x[0] * x[1])
    return game


def pennies():
    """Both want a corner: one the rival's, and the other the opposite one."""
    game = vm.Game()
    players = game.players("player", 2)
    x = players.variable("x", lower=-1, upper=1)
    players.minimize(cp.hstack([-x[0] * x[1], x[0] * x[1]]) - x**2 - x**4)
    return game


def rotation():
    vi = vm.VI()
    x = vi.variable("x", 2)
    vi.operator(x, cp.hstack([x[1] - 1, 1 - x[0]]))
    return vi


ENDINGS = {
    "stationary": lambda: saddle().solve("newton"),
    "no_equilibrium": lambda: pennies().solve(),
    "infeasible": lambda: cournot(cap=-1).game.solve(),
    "iteration_limit": lambda: cournot().game.solve("projection", max_iter=1),
    "time_limit": lambda: cournot().game.solve(time_limit=0),
    "stalled": lambda: cournot().game.solve(vm.methods.Splitting(step_tol=100)),
    "diverged": lambda: rotation().solve(vm.methods.Projection(step=5)),
    "interrupted": lambda: cournot().game.solve(callback=lambda state: True),
}


@pytest.mark.parametrize("status", [status for status in vm.Status if status != "solved"])
def test_every_other_status_warns_once_at_the_callers_line(status):
    with pytest.warns(vm.ConvergenceWarning, match=f"^{status}: ") as caught:
        sol = ENDINGS[status]()
    assert [warning.filename for warning in caught] == [__file__]
    assert sol.status == status and not sol.solved and not sol.certificate.holds
    assert sol.method != "auto" and sol.message in str(sol)
    assert json.loads(json.dumps(sol.to_dict(), allow_nan=False))["status"] == status


@pytest.mark.parametrize("solver", [None, "OSQP", "SCS"])
def test_only_verbose_writes_and_only_to_stderr(m, solver, capfd):
    m.game.solve(solver=solver)
    assert tuple(capfd.readouterr()) == ("", "")
    m.game.solve(solver=solver, verbose=True)
    out, err = capfd.readouterr()
    assert out == "" and "residual" in err
