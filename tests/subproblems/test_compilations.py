"""Each subproblem is compiled once. The count is taken inside CVXPY, not from vimodel's tally."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.solvers.solving_chain import SolvingChain

import vimodel as vm
from tests.cases import Case
from tests.methods.problems import attempt
from vimodel.subproblems import program, solvers


@pytest.fixture
def compiled(monkeypatch):
    """A list that grows whenever CVXPY runs its chain of reductions on a problem."""
    problems, real = [], SolvingChain.apply

    def apply(self, problem, *args, **kwargs):
        problems.append(problem)
        return real(self, problem, *args, **kwargs)

    monkeypatch.setattr(SolvingChain, "apply", apply)
    return problems


def market(kind):
    """Cournot with a binding quota. Parameters are in the costs, a row, its limit and a bound."""
    cost, weight = cp.Parameter(3, value=[30, 35, 40]), cp.Parameter(3, value=np.ones(3))
    limit, cap = cp.Parameter(value=55), cp.Parameter(value=50)
    if kind == "game":
        model = vm.Game()
        firms = model.players("firm", 3)
        x = firms.variable("x", lower=0, upper=cap)
        firms.minimize(cp.multiply(cost - 120 + cp.sum(x), x))
    else:
        model = vm.EquilibriumProblem()
        x = model.variable("x", 3, lower=0, upper=cap)
        y = model.trial(x)
        linear = (cost - 120 + cp.sum(x) - x) @ (y - x)
        model.bifunction(linear, cp.sum_squares(y) - cp.sum_squares(x))
    if kind == "curved":
        model.subject_to(cp.sum_squares(x) <= 40 * limit)
    model.subject_to(weight @ x <= limit)

    def change():
        cost.value, weight.value, limit.value, cap.value = [30, 40, 50], np.full(3, 2), 90, 20

    # After the change the first firm is at its cap, and the others' outputs differ by 10.
    return Case(model, [[(x, [20, 17.5, 7.5])]], [{x: 10}]), change


RUNS = [
    ("game", "extragradient", ["projection"]),
    ("bifunction", "extragradient", ["strongly-convex"]),
    ("bifunction", "splitting", ["strongly-convex-1", "strongly-convex-2"]),
    ("curved", "gap-penalty", ["gap"]),
    ("game", "best-response", ["best-response"]),
]


@pytest.mark.parametrize("solver", ["CLARABEL", "OSQP", "SCS", "HIGHS"])
@pytest.mark.parametrize(("kind", "method", "names"), RUNS)
def test_compilations_do_not_grow_with_the_iterations(compiled, kind, method, names, solver):
    solves = []
    for limit in (1, 25):
        compiled.clear()
        solution = attempt(market(kind)[0], method, solver=solver, max_iter=limit)
        assert len(compiled) == solution.stats.compilations == len(names)
        assert list(solution.subproblems) == names
        solves.append(solution.stats.subproblem_solves)
    assert solves[0] < solves[1]


@pytest.mark.parametrize("solver", ["CLARABEL", "OSQP", "SCS", "HIGHS"])
@pytest.mark.parametrize(("kind", "method"), [run[:2] for run in RUNS[:4]])
def test_new_parameter_values_compile_nothing(compiled, kind, method, solver):
    case, change = market(kind)
    case.model.solve(method, solver=solver, start=case.starts[0])
    assert compiled
    compiled.clear()
    change()
    solution = case.model.solve(method, solver=solver, start=case.starts[0])
    assert len(compiled) == solution.stats.compilations == 0
    assert case.error(solution) < 1e-4


def test_methods_share_the_projection_and_declaring_more_recompiles(compiled):
    case, _ = market("game")
    model, x = case.model, case.model.variables["x"]
    assert model.solve("projection").stats.compilations == 1
    assert model.solve("golden-ratio").stats.compilations == 0
    model.subject_to(x[0] <= x[2])
    solution = model.solve("projection")
    assert (solution.stats.compilations, len(compiled)) == (1, 2)
    np.testing.assert_allclose(solution[x], 55 / 3, rtol=1e-5)


@pytest.mark.parametrize("solver", ["CLARABEL", "OSQP", "SCS", "HIGHS"])
@pytest.mark.parametrize(("kind", "method", "names"), RUNS)
def test_the_subproblems_on_show_are_dpp_and_solvable(kind, method, names, solver):
    solution = attempt(market(kind)[0], method, solver=solver, max_iter=3)
    for name in names:
        problem = solution.subproblems[name]
        assert problem is solution.subproblems[name]
        assert problem.parameters()
        assert problem.is_dcp(dpp=True)
        problem.solve(solver="CLARABEL")
        assert problem.status == cp.OPTIMAL


def test_solving_a_subproblem_on_show_does_not_upset_later_runs(compiled):
    case, change = market("game")
    case.model.solve("projection", solver="SCS").subproblems["projection"].solve(solver="CLARABEL")
    change()
    compiled.clear()
    solution = case.model.solve("projection", solver="SCS")
    assert case.error(solution) < 1e-4
    assert len(compiled) == solution.stats.compilations == 0


def capped(n):
    """The nearest point to t with x ≥ 0 and a mean of at most 1, which is t less a constant."""
    target, vi = np.linspace(1, 2, n), vm.VI()
    x = vi.variable("x", n, lower=0)
    vi.operator(x, x - target)
    vi.subject_to(cp.sum(x) <= n)
    return vi, x, target - 0.5


def test_a_long_parameter_is_cut_and_still_compiled_once(monkeypatch):
    monkeypatch.setattr(solvers, "_LIVE", {})
    monkeypatch.setattr(program, "LONGEST_PARAMETER", 7)
    vi, x, expected = capped(20)
    solution = vi.solve("projection", solver="SCS")
    np.testing.assert_allclose(solution[x], expected, atol=1e-5)
    assert solution.stats.compilations == 1
    solved = solvers.parameterized(solution._trace.programs["projection"][0], "SCS").problem
    sizes = [p.size for p in solved.parameters() if "entr" in p.name()]
    assert (max(sizes), sum(sizes)) == (7, 40)


def test_a_large_subproblem_is_compiled_once_for_a_live_solver(compiled):
    vi, x, expected = capped(10_000)
    solution = vi.solve("projection", solver="SCS")
    np.testing.assert_allclose(solution[x], expected, atol=1e-5)
    assert solution.stats.compilations == len(compiled) == 1


def test_a_subproblem_too_large_for_parameters_is_compiled_with_constants(monkeypatch):
    monkeypatch.setattr(solvers, "_LIVE", {})
    vi, x, expected = capped(10_000)
    solution = vi.solve("projection", solver="SCS")
    np.testing.assert_allclose(solution[x], expected, atol=1e-5)
    assert solution.stats.compilations > solution.stats.subproblem_solves > 1
