"""Saving, loading and resuming, in Python and from the command."""

import csv
import json
import os
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import vimodel as vm
from vimodel.cli import main

# What to_dict() gave for `first_format()` in version 0.1.0. It is never written again.
FORMAT_1 = Path(__file__).parent / "data" / "format_1.json"


def first_format():
    game = vm.Game("Format 1")
    firms = game.players("firm", ["Ash", "Björk"], weight=[1, 2])
    x = firms.variable("x", {"link": [("a", "b"), ("b", "c")]}, lower=0)
    firms.minimize(cp.sum((x - np.array([[3, 4], [5, 1]])) ** 2, axis=1) / 2)
    firms.subject_to(x[:, 0] <= 3.5, name="cap")
    game.subject_to(cp.SOC(cp.Constant(2.5), x[0]), name="ball")
    return game


def capped(targets):
    """Each entry is 1, and its dual is its target less 1."""
    vi = vm.VI()
    x = vi.variable("x", targets.index)
    vi.operator(x, x - vm.align(targets, x))
    vi.subject_to(x <= 1, name="cap")
    return vi


KEYS = [("b", pd.Timestamp("2030-01-02")), ("a", pd.Timestamp("2030-01-01"))]
TARGETS = pd.Series([3.0, 5.0], pd.MultiIndex.from_tuples(KEYS, names=["site", "day"]))


def test_a_file_of_the_first_format_loads_whole_and_resumes():
    saved = vm.load(FORMAT_1)
    assert saved.status == "solved" and saved.to_dict() == json.loads(FORMAT_1.read_text())
    assert_allclose(saved.table("x"), [1.5, 2, 3.5, 1])
    assert saved.table("x").index[-1] == ("Björk", ("b", "c"))
    assert_allclose(saved.table("cap"), [0, 1.5], atol=1e-9)
    assert_allclose(saved.table("ball.0"), [2.5])
    assert first_format().solve(start=saved).iterations <= 2
    assert first_format().check(saved).holds


def test_what_is_loaded_has_the_same_tables(tmp_path):
    solution = capped(TARGETS).solve()
    solution.save(tmp_path / "a.json")
    saved = vm.load(str(tmp_path / "a.json"))
    assert saved.to_dict() == solution.to_dict()
    assert saved.table("cap").to_dict() == pytest.approx((TARGETS - 1).to_dict())
    assert saved.table("cap").index.names == ["site", "day"]


CONSTRAINTS = {
    "inequality": lambda x: x <= 1,
    "equality": lambda x: cp.sum(x) == 1,
    "norm": lambda x: cp.norm(x[0]) + cp.norm1(x[1]) <= 1,
    "columns": lambda x: cp.SOC(np.ones(2), x),
    "rows": lambda x: cp.SOC(np.ones(2), x, axis=1),
    "semidefinite": lambda x: x + x.T << np.eye(2),
    "exponential": lambda x: cp.ExpCone(x[0], np.ones(2), x[1]),
    "power": lambda x: cp.PowCone3D(x[1], np.ones(2), x[0], 0.5),
}


@pytest.mark.parametrize("kind", CONSTRAINTS)
def test_every_kind_of_dual_restarts_at_once(kind):
    def model():
        game = vm.Game()
        player = game.player("one", weight=3)
        x = player.variable("x", {"row": ["a", "b"], "column": ["c", "d"]})
        player.minimize(cp.sum(cp.exp(x / 4)) + cp.sum_squares(x - np.array([[5, 7], [2, 3]])))
        player.subject_to(CONSTRAINTS[kind](x), name="rule")
        return game

    cold = model().solve()
    warm = model().solve(start=json.loads(json.dumps(cold.to_dict())))
    assert warm.iterations <= 2 < cold.iterations


def test_rows_and_their_duals_carry_over_by_label():
    earlier = capped(TARGETS).solve()
    new = pd.Series([0.5], pd.MultiIndex.from_tuples([("c", KEYS[0][1])], names=["site", "day"]))
    model = capped(pd.concat([new, TARGETS[1:]]).swaplevel())
    with pytest.warns(vm.ConvergenceWarning):
        states = [model.solve(start=start, max_iter=0) for start in (earlier, None)]
    assert_allclose(states[0].table("x"), [states[1].table("x").iloc[0], 1])
    assert_allclose(states[0].table("cap"), [0, 4], atol=1e-9)
    with pytest.raises(vm.ModelError, match=r"no value for x at \[2030-01-02 00:00:00, c\]"):
        model.check(earlier)
    with pytest.raises(vm.ModelError, match="shares no variables"):
        capped(new).solve(start=earlier)
    assert capped(TARGETS).solve(start={"x": earlier.table("x")[:1]}).solved


DAMAGE = {
    "line 1, column": lambda text: text[: len(text) // 2],
    "'format' is no whole number": lambda text: "[1]",
    "has format 2": lambda text: text.replace('"format": 1', '"format": 2'),
    "'duals' is missing": lambda text: text.replace('"duals"', '"dual"'),
    "'sloved' is no status": lambda text: text.replace('"solved"', '"sloved"'),
    r"shape \(3,\), and labels for \(2,\)": lambda text: text.replace('"x": [1', '"x": [0, 1'),
    "'x' are not a regular array": lambda text: text.replace('"x": [1', '"x": ["0", 1'),
    "an axis of 'x'": lambda text: text.replace('"labels"', '"label"'),
    "labels of 'x' repeat": lambda text: text.replace('"b"', '"a"').replace("01-02", "01-01"),
    "is not JSON text": lambda text: "[" * 100_000,
}


@pytest.mark.parametrize("message", DAMAGE)
def test_a_damaged_file_is_named(message, tmp_path):
    data = capped(TARGETS).solve().to_dict() | {"variables": {"x": [1, 1]}}
    (path := tmp_path / "bad.json").write_text(DAMAGE[message](json.dumps(data)))
    with pytest.raises(vm.DataError, match=f"bad.json.*{message}"):
        vm.load(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_a_windows_shell_wrote_loads(encoding, tmp_path):
    (tmp_path / "a.json").write_text(FORMAT_1.read_text(), encoding=encoding, newline="\r\n")
    assert vm.load(tmp_path / "a.json").to_dict() == vm.load(FORMAT_1).to_dict()


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "a.json").write_text("old")
    solution = capped(TARGETS).solve()
    with pytest.raises(vm.DataError, match="is a folder"):
        solution.save(tmp_path)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(vm.DataError, match=r"a\.json cannot be written: No space"):
        solution.save(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


SCRIPT = """\
import vimodel as vm
model = vm.VI()
x = model.variable("../x", {"town": ["=1+1", "007", -3]})
y = model.variable("nul")
model.operator(x, x - 2)
model.operator(y, y**3 - 8)
model.subject_to(x <= 1, name="../X")
"""


def test_the_command_resumes_and_writes_safe_csv(tmp_path, capsys):
    (script := tmp_path / "model.py").write_text(SCRIPT)
    folder, start = tmp_path / "out" / "base", tmp_path / "base.json"
    assert main(["solve", str(script), "--json", "--csv", str(folder)]) == 0
    start.write_text(capsys.readouterr().out)
    assert sorted(os.listdir(folder)) == ["___X-2.csv", "___x.csv", "nul_.csv"]
    assert os.listdir(folder.parent) == ["base"]
    with (folder / "___X-2.csv").open() as stream:
        rows = list(csv.reader(stream, quoting=csv.QUOTE_NONNUMERIC))
    one = pytest.approx(1)
    assert rows == [["town", "value"], ["'=1+1", one], ["007", one], [-3, one]]

    assert main(["solve", str(script), "--json", "--start", str(start)]) == 0
    assert json.loads(capsys.readouterr().out)["iterations"] <= 2 < vm.load(start).iterations
    assert main(["solve", str(script), "--start", str(tmp_path / "gone.json")]) == 2
    assert main(["solve", str(script), "--csv", str(start)]) == 2
    err = capsys.readouterr().err
    assert "gone.json cannot be read" in err and "--csv: the folder" in err
