"""One contract for every solver, whether it is updated in place or reached through CVXPY."""

import cvxpy as cp
import numpy as np
import pytest

import vimodel as vm
from tests.cases import CASES
from tests.methods.problems import attempt, iterates, soft_threshold
from vimodel.errors import Halt
from vimodel.subproblems import solvers
from vimodel.subproblems.data_map import DataMap
from vimodel.subproblems.program import Data, Program
from vimodel.subproblems.session import Session

SOLVERS = ["CLARABEL", "OSQP", "SCS", "HIGHS"]


def test_adapters_agree_on_multipliers_and_statuses(solver):
    # The rows are v₀ + b₀ ≥ 0, v₁ + b₁ = 0 and a v₀ + b₂ ≥ 0; v₂ is free.
    diagonal, pattern = np.arange(3), (np.arange(3), np.array([0, 1, 0]))
    program = Program(3, (diagonal, diagonal), pattern, np.array([0, 1, 0], bool), lambda v: [])
    adapter = solvers.adapter_for(program, Session(solver))

    def solve(curvature, linear, a, offsets):
        numbers = curvature, linear, [1, 1, a], offsets
        return adapter.solve(Data(*(np.array(own, dtype=float) for own in numbers)))

    def check(outcome, v, multipliers):
        assert outcome.status == solvers.SOLVED
        np.testing.assert_allclose(outcome.v, v, atol=1e-6)
        np.testing.assert_allclose(outcome.multipliers, multipliers, atol=1e-5)

    check(solve([1, 1, 1], [0, 0, -1], -1, [-1, -2, 5]), [1, 2, 1], [1, 2, 0])
    check(solve([2, 3, 4], [-10, 0, 2], -2, [-1, 2, 6]), [3, -2, -0.5], [0, -6, 2])
    assert solve([1, 1, 1], [0, 0, 0], -1, [-1, 0, 0]).status == solvers.INFEASIBLE
    assert solve([0, 0, 0], [0, 0, 1], -1, [-1, 0, 5]).status == solvers.UNBOUNDED
    check(solve([1, 1, 1], [0, 0, -1], -1, [-1, -2, 5]), [1, 2, 1], [1, 2, 0])


@pytest.mark.parametrize("method", ["projection", "splitting", "gap-penalty"])
def test_duals_follow_one_sign_convention(solver, method):
    vi = vm.VI()
    x = vi.variable("x", 6, lower=[*[-np.inf] * 4, 2, -np.inf], upper=[*[np.inf] * 5, -3])
    vi.operator(x, 2 * x)
    rows = vi.subject_to([x[0] <= -1, x[1] >= 2, x[2] == 3, -x[3] == 4])
    solution = vi.solve(method, solver=solver)
    np.testing.assert_allclose(solution[x], [-1, 2, 3, -4, 2, -3], atol=1e-5)
    np.testing.assert_allclose([solution.dual(row) for row in rows], [2, 4, -6, -8], atol=1e-4)
    lower, upper = solution.bound_duals(x)
    np.testing.assert_allclose([lower, upper], [[0, 0, 0, 0, 4, 0], [0, 0, 0, 0, 0, 6]], atol=1e-4)


@pytest.mark.parametrize(
    ("build", "method", "name"),
    [
        (CASES["dafermos"], vm.methods.Extragradient(0.01), "OSQP"),
        (CASES["dafermos"], vm.methods.Extragradient(0.01), "CLARABEL"),
        (CASES["qmn-ep-tight"], vm.methods.Extragradient(0.1), "OSQP"),
        (CASES["qmn-ep-tight"], vm.methods.Extragradient(0.1), "CLARABEL"),
        (CASES["cournot-mss"], vm.methods.Splitting(beta=lambda k: 5 / (k + 1)), "OSQP"),
        (soft_threshold, vm.methods.Projection(0.3), "OSQP"),
        (CASES["soc-fukushima-b"], vm.methods.Projection(0.05), "CLARABEL"),
        (CASES["psd-vi"], vm.methods.Projection(0.1), "CLARABEL"),
        (CASES["dafermos"], vm.methods.Extragradient(0.01), "HIGHS"),
        (CASES["qmn-ep-tight"], vm.methods.Extragradient(0.1), "HIGHS"),
        (CASES["qmn-ep-tight"], vm.methods.Extragradient(0.1), "SCS"),
        (CASES["psd-vi"], vm.methods.Projection(0.1), "SCS"),
        (CASES["soc-fukushima-b"], vm.methods.GapPenalty(), "SCS"),
        (CASES["soc-fukushima-b"], vm.methods.GapPenalty(), "OSQP"),
        (CASES["soc-fukushima-b"], vm.methods.GapPenalty(), "CLARABEL"),
    ],
)
def test_the_live_solver_follows_the_parameterized_problem(monkeypatch, build, method, name):
    calls, real = [], cp.Problem.unpack_results
    monkeypatch.setattr(
        cp.Problem, "unpack_results", lambda *a, **k: calls.append(1) or real(*a, **k)
    )
    live = iterates(build(), method, 6, solver=name)
    assert not calls
    monkeypatch.setattr(solvers, "_LIVE", {})
    public = iterates(build(), method, 6, solver=name)
    assert len(calls) >= 6
    np.testing.assert_allclose(live, public, rtol=1e-5, atol=2e-5)


def test_unexpected_cvxpy_internals_warn_once_and_take_the_public_path(monkeypatch):
    def moved(self, program):
        raise AttributeError("no var_id_to_col")

    monkeypatch.setattr(DataMap, "__init__", moved)
    monkeypatch.setattr(DataMap, "warned", False)
    with pytest.warns(RuntimeWarning, match="slower problem.solve") as caught:
        for name in ("OSQP", "CLARABEL"):
            case = CASES["fk-a11"]()
            assert case.error(case.model.solve("projection", solver=name)) < 1e-5
    assert len(caught) == 1


@pytest.mark.parametrize("name", SOLVERS)
def test_a_run_prints_nothing(name, capfd):
    CASES["braess"]().model.solve("projection", solver=name.lower())
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", SOLVERS)
def test_an_unknown_option_is_refused_by_name(name):
    with pytest.raises(vm.ModelError, match="no_such_option"):
        CASES["fk-a11"]().model.solve(
            "projection", solver=name, solver_options={"no_such_option": 1}
        )


def test_a_solver_that_gives_up_stalls_the_run():
    options = {"solver": "CLARABEL", "solver_options": {"max_iter": 1}}
    solution = attempt(CASES["dafermos"](), "projection", **options)
    assert solution.status == "stalled"
    assert "CLARABEL failed on a subproblem (MaxIterations)" in solution.message


def test_a_solver_without_quadratic_objectives_is_refused():
    with pytest.raises(vm.MethodError, match=r"a quadratic objective.*'CLARABEL'") as refusal:
        CASES["fk-a11"]().model.solve("projection", solver="SCIPY")
    assert "gap-penalty" not in str(refusal.value)


def orthant(session):
    """An adapter for the projection of a point on v ≥ -1 in three dimensions."""
    where = np.arange(3), np.arange(3)
    return solvers.adapter_for(Program(3, where, where, np.zeros(3, bool), lambda v: []), session)


def projecting(point=(2, -3, 0.5), offsets=(1, 1, 1)):
    return Data(np.ones(3), -np.array(point, float), np.ones(3), np.array(offsets, float))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("CLARABEL", {"direct_solve_method": "guess"}),
        ("OSQP", {"solver_type": "guess"}),
        ("OSQP", {"rho": -1.0}),
        ("SCS", {"alpha": 5.0}),
        ("HIGHS", {"presolve": "guess"}),
    ],
)
def test_a_bad_value_of_an_option_is_refused(name, options):
    with pytest.raises(vm.ModelError, match=f"{name} rejects the options .*{next(iter(options))}"):
        orthant(Session(name, options)).solve(projecting())


def test_an_iterate_at_the_iteration_limit_is_no_answer(solver):
    option = {"SCS": "max_iters", "HIGHS": "qp_iteration_limit"}.get(solver, "max_iter")
    adapter = orthant(Session(solver, {option: {"SCS": 3, "HIGHS": 0}.get(solver, 1)}))
    assert adapter.solve(projecting()).status == solvers.FAILED


def test_an_accurate_iterate_at_the_limit_of_scs_is_an_answer():
    adapter = orthant(Session("SCS", {"eps_abs": 0.0, "eps_rel": 0.0, "max_iters": 500}))
    outcome = adapter.solve(projecting())
    np.testing.assert_allclose(outcome.v, [2, -1, 0.5], atol=1e-6)
    assert "inaccurate" in outcome.detail


def test_clarabel_refines_for_good_once_a_solve_without_falls_short():
    adapter = orthant(Session("CLARABEL"))
    for _ in range(2):
        adapter.solve(projecting())
    assert not adapter.solver.get_settings().iterative_refinement_enable
    # This solver cannot finish; the one that replaces it has the session's own settings.
    adapter.settings.max_iter = 1
    adapter.solver.update(settings=adapter.settings)
    for _ in range(2):
        np.testing.assert_allclose(adapter.solve(projecting((-4, 1, 0))).v, [-1, 1, 0], atol=1e-8)
        assert adapter.solver.get_settings().iterative_refinement_enable


def test_a_user_can_keep_clarabel_refining():
    adapter = orthant(Session("CLARABEL", {"iterative_refinement_enable": True}))
    for _ in range(3):
        adapter.solve(projecting())
    assert adapter.solver.get_settings().iterative_refinement_enable


def test_almost_infeasible_is_not_infeasible():
    where = np.arange(2), np.zeros(2, int)
    program = Program(1, (where[1][:1],) * 2, where, np.zeros(2, bool), lambda v: [])
    session = Session("CLARABEL", {"tol_infeas_rel": 0.0, "max_iter": 20})
    data = Data(np.ones(1), np.zeros(1), np.array([1.0, -1.0]), np.array([-1.0, 0.0]))
    outcome = solvers.adapter_for(program, session).solve(data)
    assert (outcome.status, outcome.detail) == (solvers.FAILED, "AlmostPrimalInfeasible")


@pytest.mark.parametrize("status", ["kUnknown", "kUnboundedOrInfeasible"])
def test_an_undecided_status_is_a_quiet_failure(monkeypatch, status):
    import highspy

    ending = getattr(highspy.HighsModelStatus, status)
    monkeypatch.setattr(highspy.Highs, "getModelStatus", lambda self: ending)
    assert orthant(Session("HIGHS")).solve(projecting()).status == solvers.FAILED


def test_a_failed_warm_start_is_tried_cold(monkeypatch):
    real = cp.Problem.solve

    def solve(problem, warm_start, **options):
        if warm_start:
            raise cp.SolverError("a bad start")
        return real(problem, warm_start=False, **options)

    monkeypatch.setattr(cp.Problem, "solve", solve)
    monkeypatch.setattr(solvers, "_LIVE", {})
    adapter = orthant(Session("HIGHS"))
    adapter.solve(projecting())
    np.testing.assert_allclose(adapter.solve(projecting((-4, 1, 0))).v, [-1, 1, 0], atol=1e-6)


def test_osqp_does_not_answer_the_last_problem_when_a_bound_passes_its_infinity(capfd):
    adapter = orthant(Session("OSQP"))
    assert adapter.solve(projecting()).status == solvers.SOLVED
    assert adapter.solve(projecting(offsets=(1, 1, -1e31))).status == solvers.FAILED
    np.testing.assert_allclose(adapter.solve(projecting()).v, [2, -1, 0.5], atol=1e-6)
    assert capfd.readouterr() == ("", "")


def test_data_that_osqp_cannot_factor_is_a_failure_and_no_fault_of_the_options():
    adapter = orthant(Session("OSQP", {"max_iter": 1000}))
    outcome = adapter.solve(projecting()._replace(curvature=-np.ones(3)))
    assert (outcome.status, outcome.detail) == (solvers.FAILED, "OSQP_NONCVX_ERROR")


def test_an_infinite_bound_can_become_finite_and_back(solver):
    vi, cap = vm.VI(), cp.Parameter(2)
    x = vi.variable("x", 2, lower=-1e25, upper=cap)
    vi.operator(x, x - 3)
    for value in ([1, np.inf], [np.inf, 2], [1e40, np.inf]):
        cap.value = np.array(value)
        found = vi.solve("projection", solver=solver)[x]
        np.testing.assert_allclose(found, np.minimum(value, 3), atol=1e-5)


def test_each_solver_obeys_what_is_left_of_the_time(solver, monkeypatch):
    # SCS looks at the clock only now and then, so it must not finish first.
    options = {"eps_abs": 0.0, "eps_rel": 0.0, "max_iters": 500} if solver == "SCS" else {}
    session = Session(solver, options, time_limit=1e6)
    adapter = orthant(session)
    assert adapter.solve(projecting()).status == solvers.SOLVED
    monkeypatch.setattr(session, "remaining", lambda: 1e-12)
    outcome = adapter.solve(projecting((-4, 1, 0)))
    if solver == "SCS" and solvers._LIVE:
        assert "time_limit" in outcome.detail
    elif solver == "SCS":
        assert "time_limit" in adapter.form.problem.solver_stats.extra_stats["info"]["status"]
    else:
        assert outcome.status == solvers.FAILED


def test_the_shorter_of_two_time_limits_counts():
    assert Session("OSQP", {"time_limit": 2}, 1e6).allowance("time_limit") == 2
    assert Session("OSQP", {"time_limit": 1e9}, 1e6).allowance("time_limit") <= 1e6
    assert 0 < Session("SCS", {"time_limit_secs": 0}, 1e6).allowance("time_limit_secs") <= 1e6


@pytest.mark.parametrize("name", SOLVERS)
def test_no_solver_is_set_up_after_the_deadline(name, monkeypatch):
    adapter = orthant(Session(name, time_limit=0))
    monkeypatch.setattr(adapter, "set_up", lambda *_: pytest.fail("a solver was set up"))
    with pytest.raises(Halt, match="time limit"):
        adapter.solve(projecting())


def test_highs_takes_variables_without_curvature():
    """Total variation moves each end of a monotone sequence inward by its weight."""
    vi = vm.VI()
    x = vi.variable("x", 3, lower=-2, upper=2)
    vi.operator(x, x - np.array([-1.0, 0.5, 4.0]))
    vi.mixed_term(0.3 * cp.norm1(cp.diff(x)))
    np.testing.assert_allclose(vi.solve(solver="HIGHS")[x], [-0.7, 0.5, 2], atol=1e-6)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("HIGHS", {"highs_options": {"qp_regularization_value": 1e-13}}),
        ("HIGHS", {"highs_options": {"time_limit": 50.0}}),
        ("HIGHS", {"solver": "choose"}),
        ("CLARABEL", {"input_sparse_dropzeros": True}),
    ],
)
def test_options_that_meet_vimodels_own(name, options):
    adapter = orthant(Session(name, options, time_limit=90))
    data = projecting()._replace(entries=np.array([0.0, 1, 1]))
    for _ in range(2):
        np.testing.assert_allclose(adapter.solve(data).v, [2, -1, 0.5], atol=1e-6)


def test_an_argument_of_cvxpys_is_no_option_of_highs():
    with pytest.raises(vm.ModelError, match="HIGHS rejects the options"):
        orthant(Session("HIGHS", {"gp": True})).solve(projecting())
