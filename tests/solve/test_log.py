"""A solve explains itself: in the log, in ``stats``, in its history and in ``sol.method``."""

import logging
import re

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vimodel as vm
from tests.cases import CASES


def logged(caplog, model, *arguments, **options):
    with caplog.at_level(logging.INFO, logger="vimodel"):
        solution = model.solve(*arguments, **options)
    return solution, [r.getMessage() for r in caplog.records if r.name == "vimodel"]


def assert_in_order(lines, *patterns):
    remaining = iter(lines)
    for pattern in patterns:
        assert any(re.search(pattern, line) for line in remaining), (pattern, lines)


def test_the_log_tells_the_size_the_route_and_the_cost(caplog, capsys):
    solution, lines = logged(caplog, vm.problems.river_basin())
    assert_in_order(
        lines,
        r"^Game 'River basin': 3 variables \(3 bounded\), 3 players, 2 inequality rows$",
        "^KKT system: affine, 5 unknowns, 2 multipliers",
        "^auto chooses 'newton', since no solver is named$",
        f"^'newton' ended solved after {solution.iterations} iterations",
        "^linear algebra: .*" + re.escape(next(iter(solution.stats.linear_algebra))),
        r"^solved in [\d.]+ s: compiling [\d.]+ s, solving [\d.]+ s, certifying [\d.]+ s$",
    )
    assert capsys.readouterr() == ("", "")


def test_the_log_tells_of_a_refusal_and_the_solvers_work(caplog):
    solution, lines = logged(caplog, vm.problems.ball(), solver="OSQP")
    assert_in_order(
        lines,
        "^KKT system: nonlinear",
        "^auto chooses 'josephy-newton'",
        "structure: no potential, and monotone",
        f"^OSQP: {solution.stats.subproblem_solves} solves",
    )
    with pytest.raises(vm.MethodError):
        logged(caplog, CASES["psd-vi"]().model, solver="OSQP")
    assert_in_order(caplog.messages, "^auto chooses", "refused: The solver OSQP cannot take")


def test_the_log_says_why_a_run_ended(caplog):
    with pytest.warns(vm.ConvergenceWarning):
        _, lines = logged(caplog, vm.problems.rotation(), "projection", max_iter=3)
    assert_in_order(
        lines,
        "^running 'projection', as asked$",
        "^'projection' ended iteration_limit after 3 iterations.*the limit of 3",
        "^iteration_limit in",
    )


def test_verbose_prints_the_log_to_standard_error_for_that_solve_only(caplog, capsys):
    model = vm.problems.braess()
    _, lines = logged(caplog, model, verbose=True)
    out, err = capsys.readouterr()
    assert (out, err.splitlines()) == ("", lines)
    model.solve()
    assert capsys.readouterr() == ("", "")


def test_stats_account_for_the_time_and_the_factorizations():
    model = vm.problems.braess()
    newton, first_order = model.solve().stats, model.solve("extragradient").stats
    assert sum(newton.linear_algebra.values()) > 0
    for stats in (newton, first_order):
        assert list(stats.timing) == ["compiling", "solving", "certifying"]
        assert sum(stats.timing.values()) == pytest.approx(stats.seconds)
        assert min(stats.timing.values()) >= 0


@pytest.mark.parametrize("solver", [None, "CLARABEL", "OSQP"])
@pytest.mark.parametrize("name", ["river_basin", "kojima_shindo", "mixed_l1", "ball"])
def test_the_method_that_auto_names_repeats_its_run(name, solver):
    model = getattr(vm.problems, name)()
    first = model.solve(solver=solver)
    again = model.solve(first.method, solver=solver)
    assert (again.method, again.iterations) == (first.method, first.iterations)
    assert_allclose(again[model.variables["x"]], first[model.variables["x"]], rtol=0, atol=1e-12)


@pytest.mark.parametrize(("start", "answer"), [(1e6, 1.0), (1.0, 1e4)])
def test_the_history_does_not_jump_when_the_scale_is_measured_again(start, answer):
    # Each step takes exactly a tenth off F, while the iterates' size changes by powers of ten.
    vi = vm.VI()
    x = vi.variable("x", 2)
    vi.operator(x, x - answer)
    history = vi.solve(vm.methods.Projection(step=0.1), start={x: start}).history
    residuals = history.residual.to_numpy()
    assert_allclose(residuals[1:] / residuals[:-1], 0.9, rtol=1e-6)


@pytest.fixture(scope="module")
def spiral():
    model = vm.problems.rotation()
    x = model.variables["x"]
    record = {
        "distance": lambda state: state[cp.norm(x - 1)],
        "first": lambda state: state[x][0] - 1,
        "point": lambda state: state[x],
    }
    return model.solve(vm.methods.Extragradient(step=0.5), record=record)


def test_convergence_draws_any_column_against_any_other(spiral):
    ax = vm.plot.convergence(spiral, against="operator_calls", y="distance").axes[0]
    (line,) = ax.lines
    k = np.arange(1, spiral.iterations + 1)
    assert_allclose(line.get_xdata(), 2 * k)
    assert_allclose(line.get_ydata(), np.sqrt(2 * (1 - 0.5**2 + 0.5**4) ** k), rtol=1e-6)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("operator_calls", "distance")
    assert ax.get_yscale() == "log"


def test_a_column_with_both_signs_gets_a_linear_axis(spiral):
    ax = vm.plot.convergence(spiral, y="first").axes[0]
    assert ax.get_yscale() == "linear"
    assert_allclose(ax.lines[0].get_ydata(), spiral.history["first"])


def test_a_horizontal_axis_with_both_signs_is_linear():
    vi = vm.VI()
    x = vi.variable("x")
    vi.operator(x, x)
    method = vm.methods.Projection(step=0.5)
    runs = [
        vi.solve(method, start={x: 1}, record={"at": lambda s, end=end: end - s[x]})
        for end in (0.01, 100)
    ]
    assert vm.plot.convergence(runs, against="at").axes[0].get_xscale() == "linear"


@pytest.mark.parametrize("role", ["against", "y"])
@pytest.mark.parametrize("column", ["distanse", "point", None])
def test_convergence_lists_the_columns_that_it_can_draw(spiral, role, column):
    with pytest.raises(vm.ModelError, match=f"^{role} must be a numeric column.*'distance'"):
        vm.plot.convergence(spiral, **{role: column})


class Tseng(vm.methods.Method):
    """Its last projection is no gradient step, so that projection's multipliers do not fit."""

    def iterate(self, oracle, x):
        while True:
            g = oracle.operator(x)
            y = oracle.project(x - 0.1 * g)
            x = oracle.project(y - 0.1 * (oracle.operator(y) - g))
            yield x


def on_a_simplex():
    vi = vm.VI()
    x = vi.variable("x", 2, lower=0)
    vi.operator(x, x - np.array([3, 2.5]))
    vi.subject_to(cp.sum(x) <= 1)
    return vi, x


def test_the_history_is_true_when_the_last_projection_is_not_the_gradient_step():
    vi, x = on_a_simplex()
    solution = vi.solve(Tseng(), max_iter=180)
    assert solution.solved
    assert solution.history.residual.iloc[-1] < 1e-6
    assert_allclose(solution[x], [0.75, 0.25], atol=1e-4)


@pytest.mark.parametrize("method", [Tseng(), vm.methods.Extragradient(step=0.1)])
def test_a_solutions_method_stands_for_its_class_and_settings(method):
    vi, _ = on_a_simplex()
    first = vi.solve(method)
    assert first.method == method.name
    assert vi.solve(first.method).iterations == first.iterations
    assert type(first.to_dict()["method"]) is str


def test_a_comparison_keeps_its_rows_when_a_method_raises():
    class Faulty(vm.methods.Method):
        def iterate(self, oracle, x):
            yield x[oracle.n]

    with pytest.raises(IndexError) as caught:
        vm.compare(on_a_simplex()[0], ["newton", Faulty()])
    assert caught.value.result.status.tolist() == ["solved"]
