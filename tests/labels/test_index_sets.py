"""Index sets as shapes, and rows that belong to the members that they name."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import vimodel as vm

ROWS = pd.DataFrame(
    [("Birch", "north", 40.0), ("Ash", "south", 20.0), ("Ash", "north", 10.0)],
    columns=["firm", "town", "cost"],
)
CHOKE = pd.Series({"south": 60.0, "north": 100.0}).rename_axis("town")
# A duopolist sells (a − 2 c + c′) / 3, and a monopolist (a − c) / 2.
SALES = [10, 20, 40]


def market(rows=ROWS, choke=CHOKE, members=("Cedar", "Ash", "Birch"), summed=True):
    game, table = vm.Game(), rows.set_index(["firm", "town"])
    firms = game.players("firm", members)
    q = firms.variable("q", table.index, lower=0)
    margin = vm.align(choke, q) - vm.align(vm.sum_by(q, "town"), q) - vm.align(table.cost, q)
    profit = cp.multiply(margin, q)
    firms.maximize(vm.sum_by(profit, "firm") if summed else profit)
    return game, firms, q


@pytest.mark.parametrize("summed", [True, False])
@pytest.mark.parametrize("method", ["auto", "extragradient", "best-response"])
def test_members_own_the_rows_that_name_them_or_none(method, summed):
    game, firms, q = market(summed=summed)
    solution = game.solve(method)
    assert_allclose(solution[q], SALES, atol=1e-3)
    assert solution.table(firms).to_dict() == pytest.approx(
        {"Cedar": 0, "Ash": 2000, "Birch": 100}, rel=1e-4
    )
    # From 0, each would be a monopolist.
    assert_allclose(game.check({q: 0}).regret(firms), [0, 45**2 + 20**2, 30**2], rtol=1e-6)


def test_a_constraint_binds_the_member_that_its_row_names():
    game, firms, q = market()
    total = vm.sum_by(q, "firm")
    limits = pd.Series({"Ash": 46.0, "Birch": 99.0}).rename_axis("firm")
    cap = firms.subject_to(total <= vm.align(limits, total), name="cap")
    solution = game.solve()
    # With Ash's dual u, it sells 20 − u / 2 and 40 − 2 u / 3.
    assert solution.table(cap).to_dict() == pytest.approx({"Birch": 0, "Ash": 12})
    assert "cap[Ash]" in str(solution)
    assert "'cap[Ash]'" in game.check({q: [0, 50, 50]}).reason


def test_a_row_that_holds_only_rivals_variables_is_refused():
    game, firms, q = market()
    firms.subject_to(vm.align(cp.sum(q), firms) <= 50)
    with pytest.raises(vm.ModelError, match=r"binds 'firm\[Cedar\]'"):
        game.solve()


def test_the_family_may_be_any_axis_of_the_dict_form():
    game = vm.Game()
    firms = game.players("firm", ["Ash", "Birch"])
    x = firms.variable("x", {"day": 2, "site": ROWS[["firm", "town"]]})
    firms.minimize(cp.square(x - np.arange(6).reshape(2, 3)) + 1)
    solution = game.solve()
    assert solution.table(x)[1, "Ash", "south"] == pytest.approx(4)
    assert_allclose(solution.payoff(firms), [4, 2])


def test_matrices_and_cones_go_to_their_members():
    game = vm.Game()
    firms = game.players("firm", ["Ash", "Birch"], weight=[1, 5])
    m = firms.variable("m", {"firm": ["Birch", "Ash"], "i": 2, "j": 2}, psd=True)
    v = firms.variable("v", {"firm": ["Birch"], "k": 2})
    target = np.array([np.diag([1.0, -2]), np.diag([3.0, -1])])
    firms.minimize(vm.sum_by((m - target) ** 2, firms) + vm.sum_by((v - [3, 4]) ** 2, firms))
    firms.subject_to(cp.SOC(np.ones(1), v, axis=1), name="ball")
    solution = game.solve()
    assert_allclose(solution.payoff(firms), [1, 4 + 16], rtol=1e-6)
    assert solution.table("ball.0").to_dict() == pytest.approx({"Birch": 8})


TOWNS = {
    "integers": {"north": 7, "south": 3},
    "dates": {"north": pd.Timestamp("2030-02-01"), "south": pd.Timestamp("2030-01-01")},
    "mixed": {"north": 1, "south": "1a"},
    "periods": {"north": pd.Period("2030-02"), "south": pd.Period("2030-01")},
}


@pytest.mark.parametrize("kind", TOWNS)
def test_keys_of_any_type_give_the_same_answer_and_resume(kind, tmp_path):
    rows, choke = ROWS.assign(town=ROWS.town.map(TOWNS[kind])), CHOKE.rename(TOWNS[kind])
    game, _, q = market(rows, choke)
    game.solve().save(tmp_path / "a.json")
    assert_allclose(q.value, SALES)
    turned, _, q = market(rows[::-1], choke)
    assert_allclose(turned.solve(start=vm.load(tmp_path / "a.json"), max_iter=0)[q], SALES[::-1])


@pytest.mark.parametrize(
    "rows",
    [
        ROWS.astype({"firm": "category", "town": pd.CategoricalDtype(["west", "south", "north"])}),
        ROWS.convert_dtypes(),
        ROWS.astype(object),
        ROWS[["cost", "town", "firm"]].assign(note="x"),
    ],
)
def test_dtypes_and_extra_columns_change_nothing(rows):
    game, _, q = market(rows, CHOKE.convert_dtypes())
    assert_allclose(game.solve()[q], SALES)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (pd.concat([ROWS, ROWS[1:2]]), r"repeat \('Ash', 'south'\) in rows 1, 3"),
        (ROWS.replace("Birch", "Brich"), r"'Brich' \(nearest: 'Birch'\). See its row 0"),
        (ROWS.replace("south", "South"), r"'South' \(nearest: 'south'\)"),
        (ROWS.replace("south", "south "), r"'south ' \(nearest: 'south'\)"),
        (ROWS.assign(town=["north ", "south", "north"]), "stray space: 'north ' in row 0"),
        (ROWS.replace("south", None), "no label under 'town' in row 1"),
        (ROWS.replace(20.0, np.nan), r"'cost' contain NaN at \('Ash', 'south'\)"),
        (ROWS.assign(cost=["40", "2o", "10"]), r"'2o' at \('Ash', 'south'\)"),
        (ROWS[:0], "no rows"),
    ],
)
def test_a_slip_in_the_data_is_named(rows, message):
    with pytest.raises(vm.ModelError, match=message):
        market(rows)


def test_nan_in_an_array_is_named_by_the_labels_that_it_is_used_with():
    vi = vm.VI()
    x = vi.variable("x", ROWS[["firm", "town"]])
    vi.operator(x, cp.multiply([1, np.nan, 3], x) - 1)
    with pytest.raises(vm.ModelError, match=r"NaN at \[Ash, south\]"):
        vi.solve()
    with pytest.raises(vm.ModelError, match=r"NaN at \[Ash, north\]"):
        vi.variable("y", ROWS[["firm", "town"]], upper=[1, 2, np.nan])


def test_a_payoff_that_is_not_concave_names_its_member_and_row():
    game = vm.Game()
    firms = game.players("firm", ["Ash", "Birch", "Cedar"])
    q = firms.variable("q", ROWS[["firm", "town"]], lower=-1, upper=2)
    firms.maximize(cp.multiply([-1, 1, -1], q**2))
    with pytest.warns(vm.ConvergenceWarning, match=r"'firm\[Ash\]' gains 4.*'q\[Ash, south\]'"):
        game.solve("newton", start={q: 0})


def test_a_run_that_gives_up_names_the_row():
    vi = vm.VI()
    x = vi.variable("x", ROWS[["firm", "town"]])
    vi.operator(x, cp.multiply([0, 1, 0], x**2 + 1) + cp.multiply([1, 0, 1], x - 1))
    with pytest.warns(vm.ConvergenceWarning, match=r"'x\[Ash, south\]'"):
        vi.solve("newton", max_iter=50)


def test_a_model_without_tables_never_imports_pandas():
    script = (
        "import sys, vimodel as vm; g = vm.Game(); f = g.players('f', ['a', 'b']); "
        "q = f.variable('q'); f.minimize(q**2 - q); f.subject_to(q <= 1); s = g.solve(); "
        "str(s), s.to_dict(); sys.exit('pandas' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
