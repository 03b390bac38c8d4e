"""``sol.subproblems`` speaks in the model's names and units, and has the subproblem's answer."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vimodel as vm
from tests.cases import CASES
from tests.methods.problems import attempt
from vimodel.compile.formulation import Formulation
from vimodel.complementarity.cones import packed
from vimodel.subproblems import shown as shown_module
from vimodel.subproblems.names import (
    ColumnBlock,
    Names,
    RowBlock,
    constraint_blocks,
    variable_blocks,
)
from vimodel.subproblems.program import Data, Program, Units
from vimodel.subproblems.session import Session
from vimodel.subproblems.shown import shown
from vimodel.subproblems.solvers import adapter_for

TIGHT = {"solver": "CLARABEL", "tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-10}


def answer(problem):
    assert problem.is_dcp(dpp=True)
    problem.solve(**TIGHT)
    return {name: variable.value for name, variable in problem.var_dict.items()}


def cournot():
    """With the quota binding, 120 − cost − 55 − q = λ gives λ = 35/3."""
    game = vm.Game()
    firms = game.players("firm", 3)
    q = firms.variable("q", lower=0, upper=[40, 50, 60])
    firms.maximize(cp.multiply(120 - cp.sum(q) - [30, 35, 40], q))
    game.subject_to(2 * cp.sum(q) <= 110, name="quota")
    return game, np.array([70, 55, 40]) / 3


def test_a_projection_reads_as_the_model_does(solver):
    game, expected = cournot()
    problem = game.solve(vm.methods.Projection(0.2), solver=solver).subproblems["projection"]
    assert "linear_cost_q @ q + curvature_q @ " in str(problem.objective)
    assert list(map(str, problem.constraints)) == [
        "quota_per_q @ q <= quota_limit",
        "q_lower <= q",
        "q <= q_upper",
    ]
    values = {"quota_per_q": 2, "quota_limit": 110, "q_lower": 0, "q_upper": [40, 50, 60]}
    for name, value in {**values, "curvature_q": 1 / 0.2}.items():
        assert_allclose(problem.param_dict[name].value, value, rtol=1e-12)
    assert_allclose(answer(problem)["q"], expected, rtol=1e-4)
    assert_allclose(problem.constraints[0].dual_value, 35 / 6, rtol=1e-4)
    problem.param_dict["quota_limit"].value = 104
    assert_allclose(answer(problem)["q"], expected - 1, rtol=1e-4)


def test_each_players_copy_of_a_shared_constraint_keeps_its_name():
    game, _ = cournot()
    game.subject_to(game.variables["q"][0] <= 21, name="licence")
    with pytest.warns(vm.ConvergenceWarning, match="no player moves"):
        solution = game.solve("best-response", solver="CLARABEL", start={game.variables["q"]: 1})
    parameters = solution.subproblems["best-response"].param_dict
    assert_allclose(parameters["quota_per_q"].value, 2 * np.eye(3))
    assert_allclose(parameters["licence_per_q"].value, [1, 0, 0])


def test_variables_keep_their_shapes_and_equations_their_duals():
    """Both flows are 1002 − price, each dual is target − flow, and price = 3 − their sum."""
    vi, target = vm.VI(), np.array([[1e3, -2e3, 3e3], [4e3, 5e3, 6e3]])
    flow = vi.variable("flow", (2, 3), lower=0)
    price = vi.variable("price", upper=2)
    vi.operator(flow, flow - target)
    vi.operator(price, price - 3)
    vi.subject_to(flow[1, :2] + price == 1002, name="second row")
    problem = vi.solve("projection", solver="CLARABEL", tol=1e-9).subproblems["projection"]
    found = answer(problem)
    assert_allclose(found["flow"], [[1e3, 0, 3e3], [3333, 3333, 6e3]], atol=1e-3)
    assert_allclose(found["price"], -2331, atol=1e-3)
    assert_allclose(problem.constraints[0].dual_value, [667, 1667], rtol=1e-5)
    assert problem.param_dict["flow_lower"].shape == (2, 3)
    assert_allclose(problem.param_dict["second_row_target"].value, 1002)


def test_a_semidefinite_variable_is_shown_as_a_matrix():
    vi = vm.VI()
    x = vi.variable("X", (2, 2), psd=True)
    vi.operator(x, x - np.array([[100.0, 300], [300, 100]]))
    problem = vi.solve("projection", solver="CLARABEL").subproblems["projection"]
    assert_allclose(answer(problem)["X"], np.full((2, 2), 200), rtol=1e-4)


def test_only_finite_bounds_are_shown():
    vi, cap = vm.VI(), cp.Parameter(3)
    x = vi.variable("x", 3, upper=cap)
    vi.operator(x, x - 3)
    for value in ([1, np.inf, 2], [np.inf, 2, np.inf], [np.inf] * 3):
        cap.value = value = np.array(value)
        problem = vi.solve("projection", solver="CLARABEL").subproblems["projection"]
        limits = [constraint.args[1].value for constraint in problem.constraints]
        assert_allclose(np.ravel(limits), value[value < np.inf])
        assert_allclose(answer(problem)["x"], np.minimum(value, 3), atol=1e-4)


def test_a_name_that_vimodel_also_uses_stays_the_users():
    vi = vm.VI()
    x = vi.variable("epigraph", 2)
    vi.operator(x, x - np.array([3, 0.5]))
    vi.mixed_term(cp.norm1(x))
    [problem] = vi.solve("projection", solver="CLARABEL").subproblems.values()
    found = answer(problem)
    assert set(found) == {"epigraph", "epigraph′"}
    assert_allclose(found["epigraph"], [2, 0], atol=1e-4)


def test_a_large_sparse_matrix_holds_only_its_entries():
    vi, n = vm.VI(), 20_000
    x = vi.variable("x", n)
    vi.operator(x, x - np.tile([0, 3], n // 2))
    vi.subject_to(x[1::2] - x[::2] <= 1, name="ramp")
    problem = vi.solve("projection", solver="CLARABEL").subproblems["projection"]
    assert problem.param_dict["ramp_per_x"].size == n
    assert len(str(problem)) < 300
    assert_allclose(answer(problem)["x"], np.tile([1, 2], n // 2), atol=1e-4)


@pytest.mark.parametrize("cells", [0, 10_000])
@pytest.mark.parametrize(
    ("case", "method"),
    [
        ("dafermos", "projection"),
        ("qmn-ep-tight", "extragradient"),
        ("cournot-mss", "splitting"),
        ("soc-fukushima-b", "projection"),
        ("soc-fukushima-b", "gap-penalty"),
        ("psd-vi", "projection"),
        ("fk-a11", "best-response"),
    ],
)
def test_the_shown_problem_has_the_answer_of_the_scaled_one(case, method, cells, monkeypatch):
    monkeypatch.setattr(shown_module, "MOST_SHOWN_CELLS", cells)
    built = CASES[case]()
    model, solution = built.model, attempt(built, method, solver="CLARABEL", max_iter=2)
    for name, (program, data) in solution._trace.programs.items():
        found = answer(solution.subproblems[name])
        v = adapter_for(program, Session()).solve(data).v * data.units.columns
        # The other variables need not be unique.
        for block in program.names().columns[: len(model.variables)]:
            value = packed(found[block.name]) if block.symmetric else np.ravel(found[block.name])
            assert_allclose(value, v[block.columns], rtol=1e-4, atol=1e-4)


def test_curved_constraints_and_long_sums():
    vi, n = vm.VI(), 200
    x, y = vi.variable("x", n), vi.variable("y", 2)
    vi.operator(x, x - 50)
    vi.operator(y, y - np.array([30, 40]))
    vi.subject_to(x + cp.sum(x) <= 10 * (n + 1), name="share")
    vi.subject_to(cp.sum_squares(y) <= 100, name="disc")
    problem = vi.solve("projection", solver="CLARABEL").subproblems["projection"]
    assert {variable.name() for variable in problem.objective.variables()} == {"x", "y"}
    found = answer(problem)
    assert set(found) == {"x", "y", "subtotal", "function_value", "argument"}
    assert_allclose([*found["y"], found["x"].mean()], [6, 8, 10], rtol=1e-4)


@pytest.mark.parametrize("named", [False, True])
def test_a_program_of_ones_own(named):
    # Minimize a² + ab + b² − 6a subject to b ≥ 1 and c = 5, with v = (b, c, a) / (2, 1, 4).
    names = Names([ColumnBlock("ab", (2,), np.array([2, 0]))], [RowBlock("fix", [1])], [0])
    quadratic = np.array([0, 0, 2, 2]), np.array([0, 2, 0, 2])
    equality, pattern = np.array([False, True]), (np.arange(2), np.arange(2))
    program = Program(
        3, quadratic, pattern, equality, lambda v: [], lambda: names if named else Names()
    )
    numbers = [1, 1, 1, 4], [0, 0, -3], [1, 0.1], [-0.5, -0.5]
    units = Units(np.array([2.0, 1, 4]), np.array([2.0, 10]), 8.0)
    problem = shown(program, Data(*(np.array(own, float) for own in numbers), units))
    found = answer(problem)
    assert_allclose(problem.value, 2.5**2 + 2.5 + 1 - 15)
    if named:
        assert_allclose([*found["ab"], *found["auxiliary"]], [2.5, 1, 5])
        assert_allclose(problem.param_dict["ab_lower"].value, 1)
    else:
        assert_allclose(found["y"], [1, 5, 2.5])


def test_blocks_for_a_program_that_leaves_out_or_repeats_parts_of_the_model():
    vi = vm.VI()
    x, p = vi.variable("x", 3), vi.variable("p")
    vi.operator(x, x)
    vi.operator(p, p)
    vi.subject_to(x[:2] <= 1, name="first")
    vi.subject_to(p <= 1, name="second")
    formulation = Formulation(vi._declaration)
    columns = variable_blocks(formulation, np.array([2, -1, 1, 0]))
    assert [(b.name, b.shape, list(b.columns)) for b in columns] == [
        ("x_part", (2,), [2, 1]),
        ("p", (), [0]),
    ]
    rows = constraint_blocks(formulation, np.array([2, -1, 1, 2]))
    assert [(b.name, list(b.rows)) for b in rows] == [
        ("first", [2]),
        ("second", [0, 3]),
        ("psd", []),
    ]
