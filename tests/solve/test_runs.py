"""Runs end well: by a callback, Ctrl-C, a limit or a failure, and the model solves afterwards."""

import gc
import itertools
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import vimodel as vm
from vimodel.subproblems.solvers import parameterized

ANSWER = np.array([70, 55, 40]) / 3
RUNS = [{}, {"method": "extragradient"}, {"solver": "OSQP"}, {"method": "gap-penalty"}]
each_run = pytest.mark.parametrize("options", RUNS, ids=lambda o: "".join(o.values()) or "auto")


def cournot():
    game = vm.Game()
    firms = game.players("firm", 3)
    q = firms.variable("q", lower=0, upper=50)
    firms.maximize(cp.multiply(120 - cp.sum(q) - [30, 35, 40], q))
    game.subject_to(cp.sum(q) <= 55)
    return game, q


def cubic(on_call, size=2):
    """x³ + x = 10, solved by 2. Each call of the operator is reported by its number."""
    vi, calls = vm.VI(), itertools.count(1)
    x = vi.variable("x", size, lower=0, upper=5)

    def operator(x):
        on_call(next(calls))
        return x**3 + x - 10

    vi.operator(x, operator)
    return vi, x


def unsolved(model, status, *args, **options):
    with pytest.warns(vm.ConvergenceWarning, match=f"^{status}"):
        sol = model.solve(*args, **options)
    assert sol.status == status
    return sol


def assert_solves(game, q, **options):
    assert_allclose(game.solve(**options)[q], ANSWER, rtol=1e-4)


def test_a_callback_sees_every_iterate():
    vi, states = vm.VI(), []
    x = vi.variable("x")
    vi.operator(x, x - 8)
    sol = vi.solve(vm.methods.Projection(step=0.5), start={x: 0}, callback=states.append)
    counts = np.arange(1, sol.iterations + 1)
    assert [state.iteration for state in states] == counts.tolist()
    assert [state.residual for state in states] == sol.history["residual"].tolist()
    assert_allclose([state[8 - x] for state in states], 8 * 0.5**counts)


@each_run
def test_returning_true_stops_the_run_and_it_can_go_on(options):
    game, q = cournot()
    sol = unsolved(game, "interrupted", callback=lambda state: state.iteration == 1, **options)
    assert sol.iterations == 1 and "callback" in sol.message
    assert_solves(game, q, start=sol, **options)


def test_only_a_boolean_stops_the_run():
    game, q = cournot()
    assert_solves(game, q, callback=lambda state: state.iteration)
    unsolved(game, "interrupted", callback=lambda state: (state[q] >= 0).all())


@each_run
def test_ctrl_c_in_a_callback(options):
    game, q = cournot()
    seen = []

    def press(state):
        seen.append(state[q])
        raise KeyboardInterrupt

    with pytest.raises(vm.Interrupted) as caught:
        game.solve(callback=press, **options)
    assert caught.value.result.status == "interrupted"
    assert_allclose(caught.value.result[q], seen[0])
    assert_solves(game, q, **options)


def test_the_point_kept_is_the_best_and_not_the_last():
    vi, seen = vm.VI(), []
    x = vi.variable("x")
    vi.operator(x, x - 8)

    def press(state):
        seen.append(state[x])
        if state.iteration == 4:
            raise KeyboardInterrupt

    # Too long a step doubles the error each time.
    with pytest.raises(vm.Interrupted) as caught:
        vi.solve(vm.methods.Projection(step=3), start={x: 8.125}, callback=press)
    assert seen == [7.75, 8.5, 7, 10]
    assert abs(caught.value.result[x] - 8) <= 0.25


@pytest.mark.parametrize("method", ["auto", "extragradient"])
def test_ctrl_c_at_any_call_of_a_function_operator(method):
    calls = []
    cubic(calls.append)[0].solve(method)
    for moment in np.unique(np.geomspace(1, len(calls), 12).round()):

        def press(call, moment=moment):
            if call == moment:
                raise KeyboardInterrupt

        vi, x = cubic(press)
        with pytest.raises(KeyboardInterrupt) as caught:
            vi.solve(method)
        assert isinstance(caught.value, vm.Interrupted), f"at call {moment} of {len(calls)}"
        assert caught.value.result.status == "interrupted"
        assert np.isfinite(caught.value.result[x]).all()
        assert_allclose(vi.solve(method)[x], 2, rtol=1e-5)


@each_run
def test_the_time_limit_ends_the_run_at_the_next_iteration(options, clock):
    game, q = cournot()

    def wait(state):
        clock.now += 10

    sol = unsolved(game, "time_limit", time_limit=5, callback=wait, **options)
    assert (sol.iterations, sol.stats.seconds) == (1, 10)
    assert_solves(game, q, time_limit=5, **options)


@pytest.mark.parametrize("method", ["auto", "extragradient"])
@pytest.mark.parametrize("size", [2, 300])
def test_the_time_limit_holds_with_a_slow_operator(method, size, clock):
    def wait(call):
        clock.now += 1

    vi, _ = cubic(wait, size)
    sol = unsolved(vi, "time_limit", method, time_limit=10)
    # Judging the last point takes a few more calls, but not one for each variable.
    assert sol.stats.seconds == clock.now <= 40


@each_run
def test_no_iterations_return_the_start(options):
    game, q = cournot()
    sol = unsolved(game, "iteration_limit", max_iter=0, start={q: [1, 2, 3]}, **options)
    assert sol.iterations == len(sol.history) == 0 and "residual" in sol.history
    assert_allclose(sol[q], [1, 2, 3])
    assert game.solve(max_iter=0, start={q: ANSWER}, **options).solved


@pytest.mark.parametrize(
    ("solver", "starved"), [("CLARABEL", {"max_iter": 1}), ("OSQP", {"max_iter": 1})]
)
def test_the_model_solves_after_a_failed_solver(solver, starved):
    game, q = cournot()
    sol = unsolved(game, "stalled", "extragradient", solver=solver, solver_options=starved)
    assert f"{solver} failed" in sol.message
    assert_solves(game, q, method="extragradient", solver=solver)


@each_run
def test_the_model_solves_after_an_exception_in_a_callback(options):
    game, q = cournot()
    with pytest.raises(ZeroDivisionError):
        game.solve(callback=lambda state: 1 / 0, **options)
    assert_solves(game, q, **options)


def test_a_thousand_solves_do_not_grow_in_memory():
    vi, target = vm.VI(), cp.Parameter(value=3.0)
    x = vi.variable("x", lower=0)
    vi.operator(x, x - target)
    projection = vm.methods.Projection(step=1)
    runs = [{}, {"method": projection, "solver": "OSQP"}, *[{"method": projection}] * 18]

    def held_after(count):
        for k in range(count):
            target.value = 1.0 + k
            assert vi.solve(**runs[k % len(runs)])[2 * x] == pytest.approx(2 + 2 * k)
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    held_after(len(runs))
    tracemalloc.start()
    try:
        before, after = held_after(100), held_after(900)
    finally:
        tracemalloc.stop()
    # Keeping even one small array from each solve would exceed this.
    assert after - before < 900 * 100


@each_run
def test_the_same_call_gives_the_same_answer(options):
    game, q = cournot()
    first = game.solve(**options)
    game.solve(start={q: 50}, tol=1e-3, **options)
    q.value = np.array([50.0, 0, 0])
    again = game.solve(**options)
    assert_array_equal(again[q], first[q])
    assert_array_equal(again.history["residual"], first.history["residual"])


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("tol", value) for value in (0, -1, np.nan, np.inf, "1e-6", None)),
        *(("max_iter", value) for value in (-1, 2.5, "10")),
        *(("time_limit", value) for value in (-1, np.nan, "1")),
        *(("method", value) for value in (None, vm.methods.Newton)),
        ("callback", "print"),
        ("solver", 3),
        ("solver_options", ["verbose"]),
        ("start", [1, 2, 3]),
    ],
)
def test_a_bad_argument_is_named(name, value):
    with pytest.raises(vm.ModelError, match=name):
        cournot()[0].solve(**{name: value})


@pytest.mark.parametrize(
    ("options", "hint"),
    [
        ({"method": "extragradeint"}, "Did you mean 'extragradient'"),
        ({"method": "Newton"}, "Did you mean 'newton'"),
        ({"method": "gap_penalty"}, "Did you mean 'gap-penalty'"),
        ({"solver": "clarabell"}, "Did you mean 'CLARABEL'"),
        ({"solver": "absent"}, "installed solvers are .*CLARABEL.*OSQP"),
        ({"method": "newton", "solver": "OSQP"}, "These methods can: .*extragradient"),
    ],
)
def test_a_wrong_method_or_solver_gets_names_that_work(options, hint):
    with pytest.raises(vm.MethodError, match=hint):
        cournot()[0].solve(**options)


@pytest.fixture
def unreadable_cvxpy(monkeypatch):
    """A CVXPY whose compiled data lack an entry for outside callers, but not for its own solve."""
    compile_problem = cp.Problem.get_problem_data

    def changed(problem, *args, **options):
        data, chain, inverse = compile_problem(problem, *args, **options)
        if options.get("canon_backend") == "SCIPY":
            data = {key: value for key, value in data.items() if key != "param_prob"}
        return data, chain, inverse

    monkeypatch.setattr(cp.Problem, "get_problem_data", changed)
    monkeypatch.setattr("vimodel.subproblems.data_map.DataMap.warned", False)


@pytest.mark.parametrize("solver", ["CLARABEL", "OSQP"])
def test_unreadable_solver_data_warn_once_and_use_problem_solve(solver, unreadable_cvxpy):
    game, q = cournot()
    with pytest.warns(RuntimeWarning, match=r"problem\.solve\(\)") as caught:
        sol = game.solve("projection", solver=solver)
        assert_solves(game, q, method="projection", solver=solver)
    assert len(caught) == 1
    assert_allclose(sol[q], ANSWER, rtol=1e-4)
    program, _ = sol._trace.programs["projection"]
    assert parameterized(program, solver).problem.solver_stats.solver_name == solver
