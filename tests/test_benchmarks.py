"""The benchmarks run and judge answers properly. Nothing here depends on a time."""

import itertools
import sys

import numpy as np
import pytest

from benchmarks import checks, markets, measure
from benchmarks.__main__ import ROWS, main
from benchmarks.capacity import Capacity
from benchmarks.concave import Concave
from benchmarks.cournot import Market
from benchmarks.dense import Dense
from benchmarks.grid import Grid
from benchmarks.hydro import Hydro
from benchmarks.psd import Nearest, semidefinite_part
from benchmarks.spatial import Spatial
from benchmarks.traffic import beckmann
from tests.networks.roads import network_of, public_file

RIVALS = {"cournot": "nashopt", "dense": "nashopt", "dense-large": "daqp", "traffic": "aequilibrae"}


@pytest.fixture(autouse=True)
def without_rivals(monkeypatch):
    for name in ("nashopt", "daqp", "aequilibrae", "aequilibrae.paths"):
        monkeypatch.setitem(sys.modules, name, None)


@pytest.mark.parametrize("row", ROWS)
def test_each_row_runs_small_and_says_what_it_skips(row, capsys):
    data = ["--tntp", str(public_file("SiouxFalls", "net").parent)] if row == "traffic" else []
    assert main([row, "--small", *data]) == 0
    out, err = capsys.readouterr()
    assert f"[1/1] running {row}" in err
    assert out.startswith(f"{row:<25}")
    assert out.endswith(f"0 met, 0 missed, {int(row in RIVALS)} skipped, 0 failed\n")
    assert row not in RIVALS or f"skipped {RIVALS[row]} is not installed" in out


def test_traffic_says_which_data_it_lacks(tmp_path, capsys):
    assert main(["traffic"]) == main(["traffic", "--tntp", str(tmp_path)]) == 0
    out = capsys.readouterr().out
    assert "skipped give --tntp DIR" in out
    assert f"skipped cannot find {tmp_path / 'SiouxFalls_net.tntp'}" in out


def test_an_unknown_row_is_refused(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["cornot"])
    assert "no row is called 'cornot'" in capsys.readouterr().err


def test_targets_are_judged_in_the_right_direction(monkeypatch, capsys):
    lines = [
        *(measure.faster("a", 1, "rival", theirs, 10) for theirs in (11, 9)),
        *(measure.within("b", ours, "rival", 1, 5) for ours in (4, 6)),
        *(measure.fits("c", peak, 500) for peak in (499, 501)),
    ]
    monkeypatch.setitem(ROWS, "step", lambda settings: iter(lines))
    assert main(["step"]) == 0
    *rows, tally = capsys.readouterr().out.splitlines()
    assert [row.split()[1] for row in rows] == ["met", "missed"] * 3
    assert "vimodel 1 s, rival 11 s: 11 x as fast (target: at least 10 x as fast)" in rows[0]
    assert tally == "3 met, 3 missed, 0 skipped, 0 failed"


def test_a_wrong_answer_fails_the_run(monkeypatch, capsys):
    monkeypatch.setattr(Market, "solve", lambda self, cap: np.full(self.n, 20.0))
    assert main(["cournot", "--small"]) == 1
    assert "failed  vimodel is off by" in capsys.readouterr().out


def _fill(count):
    return np.ones(count).sum()


def test_peak_memory_is_that_of_the_call_alone():
    ballast = np.ones(50_000_000)
    (_, idle), (_, busy) = (measure.isolated(_fill, count) for count in (1, 25_000_000))
    assert busy - idle == pytest.approx(200, abs=30)
    assert idle < ballast.nbytes / 1e6


@pytest.mark.parametrize(("n", "toll"), [(30, 24.0612253406), (10**5, 25.2480115467)])
def test_bisection_finds_the_known_multiplier(n, toll):
    market = Market(n)
    x, found = market.bisect()
    assert found == pytest.approx(toll, abs=1e-9)
    market.judge("bisection", x, market.cap)
    x[:2] += [1e-2, -1e-2]
    with pytest.raises(measure.WrongAnswer):
        market.judge("a nudged point", x, market.cap)


@pytest.mark.parametrize("wrong", [0.0, 1.0, np.nan])
def test_the_dense_judge_refuses_other_points(wrong):
    with pytest.raises(measure.WrongAnswer):
        Dense(4, 5, 4).seconds("a guess", lambda: np.full(20, wrong))


@pytest.mark.parametrize("hard", [False, True])
def test_concave_regret_agrees_with_a_grid(hard):
    market = Concave(6, hard)
    for x in np.random.default_rng(0).uniform(0, market.u / 2, (5, 6)):
        moves = np.vstack([x, np.linspace(0, market.u, 20_001)])
        price = market.margin - market.beta * (x.sum() - x + moves)
        profit = moves * price - market.k * np.log(1 + market.g * moves)
        assert market.regret(x) == pytest.approx((profit.max(axis=0) - profit[0]).max(), abs=1e-4)


def test_beckmann_and_the_gap_honour_the_first_through_node():
    shortcut = [(1, 3, 1, 1, 0, 1), (3, 2, 1, 1, 0, 1)]
    rows = [(1, 2, 10, 100, 1, 1), (1, 2, 20, 100, 1, 1), *shortcut]
    network = network_of(rows, [[0, 400], [0, 0]], first_thru_node=4)
    assert beckmann(network) == pytest.approx([300, 100, 0, 0], abs=1e-2)
    assert checks.relative_gap(network, np.array([400.0, 0, 0, 0])) == pytest.approx(1 - 20 / 50)
    assert checks.imbalance(network, np.array([300.0, 0, 0, 0])) == 0.25


@pytest.mark.parametrize("factor", [1.01, np.nan])
def test_a_race_refuses_prices_that_differ(factor, monkeypatch):
    market = Grid(2, 2)
    wrong = factor * market.rival_prices()
    monkeypatch.setattr(market, "rival_prices", lambda: wrong)
    with pytest.raises(measure.WrongAnswer, match="vimodel or the potential QP is off"):
        markets.race(market, 3)


def test_the_capacity_judge_refuses_other_sizes_and_prices():
    market = Capacity(48)
    size, price = market.by_highs()
    assert market.error(size, price) < 1e-9
    assert market.error(1.01 * size, price) > 1e-4
    assert market.error(size, 0.99 * price) > 1e-4
    # Consumers pay the same in all at one flat price, but a new plant would make a profit.
    assert market.error(size, np.full(48, np.average(price, weights=market.load))) > 1e-4


def test_the_psd_judge_refuses_feasible_matrices_that_are_not_nearest():
    plain, correlation = Nearest(6), Nearest(6, unit_diagonal=True)
    clipped = semidefinite_part(plain.target)
    rescaled = clipped / np.sqrt(np.outer(np.diag(clipped), np.diag(clipped)))
    assert plain.error(clipped) == 0
    assert plain.error(rescaled) > 1e-2
    assert min(correlation.error(x) for x in (clipped, rescaled, np.eye(6))) > 1e-2


@pytest.mark.parametrize("kind", [Hydro, Spatial])
def test_asymmetry_moves_the_prices_by_more_than_a_race_allows(kind):
    symmetric, asymmetric = (kind(24, flag).rival_prices() for flag in (False, True))
    assert markets.distance(symmetric, asymmetric) > 5 * markets.ACCURACY


def test_the_asymmetric_markets_are_monotone():
    trade = Spatial(60, asymmetric=True)
    for slopes in (Hydro(168, True).slopes.toarray(), trade.demand_slopes, trade.supply_slopes):
        assert np.linalg.eigvalsh(slopes + slopes.T).min() > 0


def test_a_diagonalization_that_cycles_is_a_wrong_answer():
    rounds = itertools.cycle([np.ones(1), np.full(1, 2.0)])
    with pytest.raises(measure.WrongAnswer, match="did not settle"):
        markets.diagonalize(lambda: next(rounds))
