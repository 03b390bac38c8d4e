"""Sweeps: one table on every executor, failures as rows, and the user's parameters left alone."""

import importlib.util
import multiprocessing
import os
import pickle
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from itertools import product
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import vimodel as vm
from tests.solve import sweep_workers as workers
from vimodel.compile.formulation import Formulation
from vimodel.solve import allocator, entry

COSTS = np.array([10.0, 16.0])
CHOKES, CAPS = [70, 100, 130], [20, 45, 60, 500]


def duopoly():
    a, cap = cp.Parameter(name="a", value=90.0), cp.Parameter(name="cap", nonneg=True, value=33.0)
    game = vm.Game()
    firms = game.players("firm", 2)
    q = firms.variable("q", lower=0)
    price = a - cp.sum(q)
    firms.maximize(cp.multiply(price - COSTS, q))
    quota = game.subject_to(cp.sum(q) <= cap)
    outputs = {"price": price, "q": q, "rent": quota}
    sweep = partial(game.sweep, {a: CHOKES, cap: CAPS}, outputs)
    return SimpleNamespace(game=game, a=a, cap=cap, q=q, price=price, quota=quota, sweep=sweep)


def assert_is_cournot(table):
    """Firm i makes a − Q − c_i − rent, and the rent is what keeps Q within the cap."""
    assert list(table.columns) == ["a", "cap", "status", "price", "q", "rent"]
    assert list(zip(table["a"], table["cap"], strict=True)) == list(product(CHOKES, CAPS))
    assert list(table["status"]) == ["solved"] * 12
    a = table["a"].to_numpy()
    total = np.minimum((2 * a - COSTS.sum()) / 3, table["cap"].to_numpy())
    rent = a - COSTS.mean() - 1.5 * total
    assert_allclose(table["price"], a - total, atol=1e-6)
    assert_allclose(table["rent"], rent, atol=1e-6)
    assert_allclose(np.stack(table["q"]), (a - total - rent)[:, None] - COSTS, atol=1e-6)


def line(operator=None):
    """x = a."""
    vi, a = vm.VI(), cp.Parameter(name="a", value=0.5)
    x = vi.variable("x")
    vi.operator(x, x - a) if operator is None else vi.operator(x, operator, of=[x, a])
    return vi, x, a


def spawned(count):
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))


@pytest.fixture(scope="module")
def process():
    with spawned(1) as pool:
        yield pool


@pytest.fixture(scope="module")
def dask(tmp_path_factory):
    import dask.config
    from distributed import Client, LocalCluster

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 1}),
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=tmp_path_factory.mktemp("dask"),
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client.get_executor()


@pytest.fixture
def threads():
    with ThreadPoolExecutor(3) as pool:
        yield pool


@pytest.fixture
def serial():
    return None


@pytest.fixture
def executor(request):
    return request.getfixturevalue(request.param)


def on(*names):
    return pytest.mark.parametrize("executor", names, indirect=True)


everywhere = on("serial", "threads", "process", "dask")


@everywhere
def test_the_table_is_the_closed_form(executor, capsys):
    m = duopoly()
    assert_is_cournot(m.sweep(executor=executor))
    assert (m.a.value, m.cap.value, m.q.value) == (90, 33, None)
    assert capsys.readouterr() == ("", "")


@everywhere
def test_failed_points_are_rows_under_one_warning(executor):
    vi, x, a = line()
    top = cp.Parameter(name="top", pos=True, value=9.0)
    y = vi.variable("y", 2, lower=1, upper=top)
    vi.operator(y, y - 2)
    vi.subject_to(cp.sum(y) >= 3)
    with pytest.warns(vm.ConvergenceWarning, match="4 of 6") as caught:
        values = {top: [3, 0.5, -1, 1.2, np.nan, 1.75]}
        table = vi.sweep(values, {"y": y, "sum": x + a}, executor=executor)
    assert [warning.filename for warning in caught] == [__file__]
    expected = ["solved", "invalid", "invalid", "infeasible", "invalid", "solved"]
    assert list(table["status"]) == expected
    assert_allclose(np.stack(table["y"])[:, 0], [2, *[np.nan] * 4, 1.75], atol=1e-7)
    assert_allclose(table["sum"], [1, *[np.nan] * 4, 1])
    assert "admit no value" in table.attrs["messages"][1]
    assert top.value == 9


@on("serial", "threads", "process")
def test_an_exception_at_one_point_is_a_row(executor):
    vi, x, a = line(workers.operator_that_raises)
    with pytest.warns(vm.ConvergenceWarning, match="Row 1: Unpicklable: no data"):
        table = vi.sweep({a: [1, 2, 3]}, {"x": x}, executor=executor)
    assert list(table["status"]) == ["solved", "error", "solved"]
    assert_allclose(table["x"], [1, np.nan, 3])


@on("serial", "threads", "process")
def test_a_bad_option_is_an_error_and_not_a_table(executor):
    m = duopoly()
    with pytest.raises(vm.ModelError, match="tol must be"):
        m.sweep(executor=executor, tol=-1)
    with pytest.raises(vm.MethodError, match="no method 'newtn'"):
        m.sweep(executor=executor, method="newtn")
    assert (m.a.value, m.cap.value) == (90, 33)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda m: m.game.sweep([1, 2], {}), "must map parameters"),
        (lambda m: m.game.sweep({"a": [1]}, {}), "cp.Parameters"),
        (lambda m: m.game.sweep({m.a: 3}, {}), "must be a sequence"),
        (lambda m: m.game.sweep({m.a: [[1, 2]]}, {}), "its shape"),
        (lambda m: m.game.sweep({m.a: ["high"]}, {}), "real numbers"),
        (lambda m: m.game.sweep({cp.Parameter(name="b"): [1]}, {}), "'b' is in neither"),
        (lambda m: m.game.sweep({m.a: [1]}, [m.q]), "must map names"),
        (lambda m: m.game.sweep({m.a: [1]}, {"a": m.q}), "Two columns"),
        (lambda m: m.game.sweep({m.a: [1]}, {"z": cp.Variable()}), "output 'z'"),
        (lambda m: m.game.sweep({m.a: [1]}, {"z": m.q >= 1}), "not one of this model's"),
        (lambda m: m.game.sweep({m.a: [1]}, {"z": cp.Parameter(name="b")}), "'b' has no value"),
        (lambda m: m.sweep(executor=4), "Executor"),
        (lambda m: m.sweep(toll=1), "Did you mean 'tol'"),
    ],
)
def test_bad_arguments(call, cause):
    with pytest.raises(vm.ModelError, match=cause):
        call(duopoly())


@everywhere
def test_named_scenarios_and_payoffs(executor):
    game, cost = vm.Game(), cp.Parameter(2, name="cost")
    firms = game.players("firm", ["Ash", "Birch"])
    q = firms.variable("q", lower=0)
    firms.maximize(cp.multiply(90 - cp.sum(q) - cost, q))
    scenarios = {"base": [0, 0], "tax": [30, 0]}
    long = game.sweep({cost: scenarios}, {"profit": firms}, tidy=True, executor=executor)
    # A duopolist earns the square of its output, (90 − 2 c_i + c_j) / 3.
    wide = long.pivot(index="cost", columns="firm", values="value")
    assert_allclose(wide.loc[["base", "tax"], ["Ash", "Birch"]], [[900, 900], [100, 1600]])
    table = game.solve(parameters={cost: [30, 0]}).table(firms).reset_index()
    assert list(table.columns) == ["firm", "payoff"]


def test_array_parameters_and_those_with_no_value():
    vi, c = vm.VI(), cp.Parameter(2, name="c")
    x = vi.variable("x", 2)
    vi.operator(x, x - c)
    rows = np.array([[1.0, 2.0], [3.0, 4.0]])
    for values in (rows, pd.DataFrame(rows), iter(rows.tolist())):
        table = vi.sweep({c: values}, {"x": x})
        assert_allclose(np.stack(table["c"]), rows)
        assert_allclose(np.stack(table["x"]), rows)
    assert c.value is None
    assert vi.sweep({c: []}, {"x": x}).shape == (0, 3)


def test_points_start_from_their_neighbours_and_compile_nothing(monkeypatch):
    m, runs, solve = duopoly(), [], entry.solve
    m.game.solve("extragradient", solver="OSQP")

    def watched(*arguments, method="auto", solver=None, start=None):
        runs.append(solve(*arguments, method, solver=solver, start=start))
        return runs[-1]

    monkeypatch.setattr(Formulation, "__init__", lambda *_: pytest.fail("compiled again"))
    monkeypatch.setattr("vimodel.solve.points.entry", SimpleNamespace(solve=watched))
    m.game.sweep({m.a: [100, 100.001]}, {}, method="extragradient", solver="OSQP")
    assert [run.stats.compilations for run in runs] == [0, 0]
    assert runs[1].iterations < runs[0].iterations / 2


def test_the_bar_shows_under_verbose(capsys):
    duopoly().sweep(verbose=True)
    out, err = capsys.readouterr()
    assert out == ""
    assert "12/12" in err


@on("serial", "threads")
def test_ctrl_c_keeps_the_rows_so_far(executor):
    vi, x, a = line()

    def impatient(state):
        if state[a] >= 3:
            raise KeyboardInterrupt

    with ThreadPoolExecutor(1) as one, pytest.raises(vm.Interrupted) as caught:
        vi.sweep({a: range(1, 9)}, {"x": x}, executor=executor and one, callback=impatient)
    assert list(caught.value.result["status"]) == ["solved"] * 2
    assert_allclose(caught.value.result["x"], [1, 2])
    assert a.value == 0.5


def test_threads_have_their_own_models_and_solvers(threads):
    m, seen, together = duopoly(), {}, threading.Barrier(3, timeout=30)

    def watch(state):
        if threading.get_ident() not in seen:
            seen[threading.get_ident()] = set()
            together.wait()
        seen[threading.get_ident()].add(state._instance.formulation)
        assert (m.a.value, m.cap.value) == (90, 33)
        assert state[m.price] + state[cp.sum(m.q)] == pytest.approx(state[m.a])
        assert state[m.a] in CHOKES

    options = {"method": "extragradient", "solver": "OSQP", "tol": 1e-9}
    assert_is_cournot(m.sweep(executor=threads, callback=watch, **options))
    assert [len(models) for models in seen.values()] == [1, 1, 1]
    assert len(set.union(*seen.values(), {m.game._compiled()})) == 4


def test_a_process_compiles_once(process):
    process.submit(workers.compilations).result()
    m = duopoly()
    assert_is_cournot(m.sweep(executor=process, start=m.game.solve()))
    assert process.submit(workers.compilations).result() == 1


@on("threads", "process", "dask")
def test_lambdas_travel(executor):
    vi, x, a = line(lambda x, a: x - 2 * a)
    assert_allclose(vi.sweep({a: [1, 2, 3]}, {"x": x}, executor=executor)["x"], [2, 4, 6])


@on("process", "dask")
def test_what_cannot_travel_is_an_error(executor, threads):
    lock = threading.Lock()
    vi, x, a = line(lambda x, a: x - a + lock.locked())
    with pytest.raises(vm.ModelError, match=r"cannot be sent.*lock"):
        vi.sweep({a: [1, 2]}, {"x": x}, executor=executor)
    assert_allclose(vi.sweep({a: [1, 2]}, {"x": x}, executor=threads)["x"], [1, 2])


def test_an_operator_may_not_read_a_swept_parameter_behind_a_workers_back(threads):
    vi, x, a = line(lambda x, _: x - a.value)
    assert_allclose(vi.sweep({a: [1, 2]}, {"x": x})["x"], [1, 2])
    with pytest.raises(vm.ModelError, match="reads 'a' directly"):
        vi.sweep({a: [1, 2]}, {"x": x}, executor=threads)


def test_without_cloudpickle_lambdas_get_a_hint(process, monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util,
        "find_spec",
        lambda name, *p: None if name == "cloudpickle" else find(name, *p),
    )
    vi, x, a = line(lambda x, a: x - a)
    with pytest.raises(vm.ModelError, match="install cloudpickle"):
        vi.sweep({a: [1]}, {"x": x}, executor=process)
    vi, x, a = line(workers.shifted)
    assert_allclose(vi.sweep({a: [4]}, {"x": x}, executor=process)["x"], [4])


@on("threads", "process")
@pytest.mark.filterwarnings("ignore:.*too many subexpressions")
def test_deep_and_long_expressions_travel(executor):
    vi, a = vm.VI(), cp.Parameter(name="a", value=1.0)
    x = deep = vi.variable("x")
    for _ in range(1200):
        deep = -deep
    long = sum(x / 600 for _ in range(600))
    vi.operator(x, deep + long - a)
    table = vi.sweep({a: [2, 6]}, {"deep": deep, "long": long}, executor=executor)
    assert_allclose(table[["deep", "long"]], [[1, 1], [3, 3]])
    copy = pickle.loads(pickle.dumps(vi))
    assert copy.solve()[copy.variables["x"]] == pytest.approx(0.5)


def test_colliding_ids_do_not_merge_leaves(process):
    # x − 2 + λ = 0, z − x − 5 + λ = 0 and x + z = 7 give λ = 2/3.
    vi, _, a = line()
    a.value = 2.0
    found = process.submit(workers.grown_with_colliding_ids, vi, a.id).result()
    assert_allclose(found, [[4 / 3, 17 / 3]] * 2, atol=1e-3)


def test_a_broken_pool_loses_only_the_rows_that_had_not_ended():
    vi, x, a = line(partial(workers.operator_that_kills, fatal=6, marker=None))
    with spawned(1) as pool, pytest.warns(vm.ConvergenceWarning, match="4 lost"):
        table = vi.sweep({a: range(10)}, {"x": x}, executor=pool)
    assert list(table["status"]) == ["solved"] * 6 + ["lost"] * 4
    assert_allclose(table["x"], [*range(6), *[np.nan] * 4], atol=1e-9)


def test_on_dask_a_point_that_kills_every_worker_is_the_only_one_lost(dask):
    vi, x, a = line(partial(workers.operator_that_kills, fatal=3, marker=None))
    with pytest.warns(vm.ConvergenceWarning, match="1 lost"):
        table = vi.sweep({a: range(6)}, {"x": x}, executor=dask)
    assert_allclose(table["x"], [0, 1, 2, np.nan, 4, 5], atol=1e-9)


def test_dask_makes_up_for_a_worker_lost_midway(dask, tmp_path):
    marker = tmp_path / "died"
    vi, x, a = line(partial(workers.operator_that_kills, fatal=11, marker=str(marker)))
    table = vi.sweep({a: range(20)}, {"x": x}, executor=dask)
    assert marker.exists()
    assert_allclose(table["x"], range(20), atol=1e-9)
    pd.testing.assert_frame_equal(table, vi.sweep({a: range(20)}, {"x": x}), atol=1e-9)


@everywhere
def test_a_callback_parameter_follows_the_sweep(executor):
    vi, a = vm.VI(), cp.Parameter(name="a", value=1.0)
    b, c = cp.CallbackParam(lambda: 2 * a.value, nonneg=True), cp.CallbackParam(lambda: a.value**2)
    x = vi.variable("x")
    vi.operator(x, x - b)
    with pytest.warns(vm.ConvergenceWarning, match="1 error"):
        table = vi.sweep({a: [2, -1, 3]}, {"x": x, "c": c}, executor=executor)
    assert_allclose(table[["x", "c"]], [[4, 4], [np.nan] * 2, [6, 9]])
    assert a.value == 1
    with pytest.raises(vm.ModelError, match="come from its callback"):
        vi.sweep({b: [1]}, {"x": x})


def test_another_thread_solves_with_its_own_values_during_a_sweep(threads):
    (one, x, a), other, seen = line(), vm.VI(), []
    y = other.variable("y")
    other.operator(y, y - a)

    def meanwhile(state):
        seen.append((a.value, other.solve()[y], threads.submit(other.solve).result(30)[y]))

    one.sweep({a: [7.0]}, {"x": x}, callback=meanwhile)
    assert_allclose(seen[0], [7, 7, 0.5])
    assert a.value == 0.5


def test_a_sweep_that_runs_none_of_the_users_code_never_sets_a_parameter(monkeypatch):
    m, seen, solve = duopoly(), set(), entry.solve

    def watched(*arguments, **options):
        seen.add((float(m.a.value), float(m.cap.value)))
        return solve(*arguments, **options)

    monkeypatch.setattr("vimodel.solve.points.entry", SimpleNamespace(solve=watched))
    assert_is_cournot(m.sweep())
    assert seen == {(90, 33)}


@pytest.mark.parametrize("reads_directly", [False, True])
def test_sweeps_of_one_parameter_in_several_threads(threads, reads_directly):
    a = cp.Parameter(name="a", value=0.0)
    b = cp.CallbackParam(lambda: 2 * a.value)

    def swept(first):
        vi = vm.VI()
        x = vi.variable("x")
        if reads_directly:
            vi.operator(x, lambda x, b: x - a.value - b, of=[x, b])
        else:
            vi.operator(x, x - a - b)
        return vi.sweep({a: first + np.arange(8)}, {"x": x})

    for table in threads.map(swept, [10, 20, 30], timeout=60):
        assert_allclose(table["x"], 3 * table["a"])
    assert a.value == 0


FORKING = """
import multiprocessing, signal
from concurrent.futures import ProcessPoolExecutor
import cvxpy as cp, numpy as np, vimodel as vm
random, tax = np.random.default_rng(0), cp.Parameter(name="tax", value=1.0)
vi = vm.VI()
x = vi.variable("x", 200, lower=0)
vi.operator(x, x - tax * random.random(200))
vi.subject_to(random.random((100, 200)) @ x <= 20)
vi.solve("extragradient", max_iter=1)
# The alarm ends a worker that hangs.
with ProcessPoolExecutor(1, multiprocessing.get_context("fork"), signal.alarm, (60,)) as pool:
    print(vi.sweep({tax: [1.0]}, {}, executor=pool, method="extragradient", max_iter=1).status[0])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forking is safe only on Linux")
def test_a_forked_worker_does_not_wait_for_clarabels_threads():
    environment = {**os.environ, "RAYON_NUM_THREADS": "2"}
    command = [sys.executable, "-c", FORKING]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "iteration_limit"


@on("process", "dask")
def test_each_worker_fetches_the_model_once_and_no_task_carries_it(executor, tmp_path, monkeypatch):
    tasks, submit, log = [], executor.submit, tmp_path / "log"

    def weighed(*task):
        tasks.append(pickle.dumps(task))
        return submit(*task)

    monkeypatch.setattr(executor, "submit", weighed)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    vi, x, a = line(workers.Counted(log))
    assert_allclose(
        vi.sweep({a: range(36)}, {"x": x}, executor=executor)["x"], range(36), atol=1e-9
    )
    assert len(tasks) == 12
    assert max(map(len, tasks)) < 2000
    processes = log.read_text().split()
    assert 1 <= len(processes) == len(set(processes))
    assert list(tmp_path.iterdir()) == [log]


def test_dask_workers_compile_once_and_the_scheduler_keeps_nothing(dask):
    client = dask._client
    client.wait_for_workers(2)
    client.run(workers.compilations)
    assert_is_cournot(duopoly().sweep(executor=dask))
    assert max(client.run(workers.compilations).values()) == 1
    assert not client.list_datasets()


def test_any_other_executor_gets_the_model_with_its_tasks(process):
    assert_is_cournot(duopoly().sweep(executor=SimpleNamespace(submit=process.submit)))


@pytest.mark.parametrize("threshold", ["65536", "0"])
def test_only_dasks_allocator_setting_is_suspended_and_it_is_put_back(threshold, monkeypatch):
    settings = []
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", threshold)
    monkeypatch.setattr("platform.libc_ver", lambda: ("glibc", "2"))
    monkeypatch.setattr(allocator, "_set", settings.append)
    with allocator.keeping_freed_memory():
        with allocator.keeping_freed_memory():
            pass
        assert allocator.DASK not in settings
    assert settings[-1:] == [allocator.DASK] * (threshold == "65536")
