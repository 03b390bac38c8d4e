from itertools import count

import cvxpy as cp
import numpy as np
import pytest

import vimodel as vm
from tests.cases import CASES
from tests.methods.problems import attempt, iterates, quartic, rotation
from vimodel.methods import GapPenalty
from vimodel.methods.gap_penalty import MOST_NULL_STEPS, SHORTEST_STEP
from vimodel.subproblems import solvers

AS_PRINTED = GapPenalty(curvature=False, step_tol=1e-2)


def disc(method, start=(-0.5, -0.5), **options):
    case = CASES["disc"]()
    solution = attempt(case, method, start={case.model.variables["x"]: list(start)}, **options)
    return solution, case.error(solution)


def test_as_printed_on_the_disc():
    solution, error = disc(AS_PRINTED)
    assert solution.iterations <= 8
    assert error < 1e-2
    assert solution.status == "stalled"
    assert "step_tol" in solution.message
    # The accepted trial's solve is reused, so a full step costs one evaluation.
    assert (solution.stats.counts["null_steps"], solution.stats.counts["gap_evaluations"]) == (1, 6)


def test_the_first_pass_by_hand():
    # At 0 the tangent row is void, so y = (1, 1), and φ = 2 − α‖y‖²/2 with α = 1/3.
    row = disc(AS_PRINTED, (0, 0))[0].history.iloc[0]
    expected = {"alpha": 1 / 3, "epsilon": 1, "gap": 5 / 3, "merit": 5 / 3, "distance": 2**0.5}
    assert row[list(expected)].to_dict() == pytest.approx(expected)


def test_as_printed_on_the_mild_network():
    case = CASES["net-mild"]()
    solution = attempt(case, AS_PRINTED)
    assert solution.iterations <= 40
    assert solution.history["distance"].iloc[-1] <= 1e-2
    assert case.error(solution) < 1e-2


@pytest.mark.parametrize("solver", [None, "OSQP"])
@pytest.mark.parametrize("name", ["net-mild", "net-tight"])
def test_the_defaults_certify_the_networks(name, solver):
    case = CASES[name]()
    solution = attempt(case, "gap-penalty", solver=solver)
    assert solution.solved
    assert solution.iterations <= 60
    assert case.error(solution) < 1e-4


def test_the_defaults_certify_the_disc_from_any_start():
    case = CASES["disc"]()
    corners = [[a, b] for a in (-30, -1, 0, 1, 5) for b in (-1, 0, 1)]
    for start in [*corners, *np.random.default_rng(0).uniform(-1, 1, (150, 2))]:
        solution = attempt(case, "gap-penalty", start={case.model.variables["x"]: start})
        assert solution.solved, start
        assert solution.iterations <= 20, start
        assert case.error(solution) < 1e-5, start


@pytest.mark.parametrize("p", [1, 1.5, 2, 7, 1000, np.inf])
def test_any_norm_in_the_penalty(p):
    vi = vm.VI()
    x = vi.variable("x", 2, lower=-5, upper=5)
    vi.operator(x, x - 3)
    limits = vi.subject_to(cp.square(x) <= np.array([1, 4]))
    solution = vi.solve(GapPenalty(p=p), start={x: [2, 3]})
    np.testing.assert_allclose(solution[x], [1, 2], atol=1e-5)
    np.testing.assert_allclose(solution.dual(limits), [1, 0.25], atol=1e-5)
    # The start breaks the limits by 3 and 5.
    first = solution.history.iloc[0]
    norm = 5 * np.linalg.norm([0.6, 1], p)
    assert (first["merit"] - first["gap"]) * first["epsilon"] == pytest.approx(norm)


@pytest.mark.parametrize(
    ("regularizer", "first_gap"),
    [
        # The gap at 0 is the maximum of y₁ + y₂ − h(0, y)/3 over the square.
        (lambda x, y: cp.sum_squares(cp.multiply([2, 3], y - x)), 3 / 16 + 1 / 12),
        (lambda x, y: cp.sum(cp.square(y - x) + (y - x) ** 4), None),
        (lambda x, y: cp.sum(cp.exp(y) - cp.exp(x) - cp.multiply(cp.exp(x), y - x)), None),
    ],
)
def test_any_regularizer(regularizer, first_gap):
    solution, error = disc(GapPenalty(regularizer=regularizer), (0, 0))
    assert solution.solved
    assert error < 1e-5
    if first_gap is None:
        # These two are symmetric, so the maximum lies on the diagonal.
        line = np.linspace(0, 1, 2001)
        first_gap = max(2 * t - regularizer(np.zeros(2), np.full(2, t)).value / 3 for t in line)
    assert solution.history["gap"].iloc[0] == pytest.approx(first_gap, abs=1e-6)


def test_given_sequences_advance_at_null_steps():
    method = GapPenalty(alpha=lambda k: 8 / 2**k, epsilon=lambda k: 5 / k**2)
    solution, error = disc(method)
    history = solution.history
    k = 1 + np.append(0, np.cumsum(history["step"] == 0)[:-1])
    assert k[-1] > 2
    np.testing.assert_allclose(history["alpha"], 8 / 2.0**k)
    np.testing.assert_allclose(history["epsilon"], 5 / k**2)
    assert error < 1e-5


def test_steps_are_powers_of_gamma():
    steps = disc(GapPenalty(gamma=0.5, curvature=False), (0.5, -0.5), max_iter=15)[0].history[
        "step"
    ]
    powers = np.log2(steps[steps > 0])
    assert powers.min() < 0
    np.testing.assert_array_equal(powers, powers.round())


@pytest.mark.parametrize("curvature", [False, True])
def test_null_steps_and_backtracking_are_bounded(curvature):
    # On the rotation the gap is ‖x‖²/2α, and d is tangent to its level sets.
    solution = attempt(rotation(), GapPenalty(curvature=curvature))
    assert solution.status == "stalled"
    assert "null steps" in solution.message
    counts, trials = solution.stats.counts, np.log(SHORTEST_STEP) / np.log(0.7) + 2
    assert counts["null_steps"] == MOST_NULL_STEPS
    assert counts["gap_evaluations"] <= solution.iterations * trials


def fail_solves(monkeypatch, fails):
    """Make Clarabel fail on the solves whose numbers, from 1, satisfy ``fails``."""
    real, numbers = solvers.Clarabel.solve, count(1)

    def solve(self, data):
        if self.session.named and fails(next(numbers)):
            return solvers.SolverResult(solvers.FAILED, detail="NumericalError")
        return real(self, data)

    monkeypatch.setattr(solvers.Clarabel, "solve", solve)


@pytest.mark.parametrize("failing", [{1}, {2}, {3, 4}])
def test_it_survives_failed_inner_solves(monkeypatch, failing):
    fail_solves(monkeypatch, failing.__contains__)
    solution, error = disc("gap-penalty", solver="CLARABEL")
    assert solution.solved
    assert error < 1e-5
    assert solution.stats.counts["failed_solves"] == len(failing)


def test_it_survives_a_failure_while_moving_the_start_into_the_polyhedron(monkeypatch):
    fail_solves(monkeypatch, lambda number: number == 1)
    case = CASES["rosen-21"]()
    start = dict.fromkeys(case.model.variables.values(), 0)
    solution = attempt(case, "gap-penalty", solver="CLARABEL", start=start)
    assert solution.solved
    assert case.error(solution) < 1e-5


def test_it_keeps_its_best_point():
    case, method = CASES["disc"](), GapPenalty(curvature=False)
    start = case.starts[3]
    history = attempt(case, method, start=start, max_iter=40).history["residual"].to_numpy()
    # End the run on the pass that is furthest above an earlier one.
    passes = int(np.argmax(history / np.minimum.accumulate(history))) + 1
    best, points = history[:passes].argmin(), iterates(case, method, passes, start=start)
    assert not np.allclose(points[best], points[-1])
    solution = attempt(case, method, start=start, max_iter=passes)
    np.testing.assert_allclose(solution[case.model.variables["x"]], points[best])


def test_it_ends_when_the_solver_fails_for_good(monkeypatch):
    fail_solves(monkeypatch, lambda number: number > 4)
    solution, error = disc("gap-penalty", solver="CLARABEL")
    assert solution.status == "stalled"
    assert solution.stats.counts["null_steps"] == MOST_NULL_STEPS
    assert error < 0.5


def test_osqp_takes_quartic_constraints():
    case = quartic()
    assert case.error(case.model.solve("gap-penalty", solver="OSQP")) < 1e-5


@pytest.mark.parametrize(
    "settings",
    [{"beta": 1}, {"gamma": 0}, {"eta": None}, {"p": 0.5}, {"alpha": 0.1}, {"step_tol": 0}],
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(vm.ModelError, match=f"GapPenalty: {next(iter(settings))} must be"):
        GapPenalty(**settings)


def test_a_regularizer_must_be_a_scalar_in_its_arguments():
    with pytest.raises(vm.ModelError, match="must return a scalar"):
        disc(GapPenalty(regularizer=lambda x, y: cp.square(y - x)))
    with pytest.raises(vm.ModelError, match="only its two arguments, not 'other'"):
        disc(GapPenalty(regularizer=lambda x, y: cp.sum_squares(y - cp.Variable(2, name="other"))))


def test_a_run_on_degenerate_flows_ends_when_it_is_within_tol():
    """HiGHS's multipliers are a vertex, from which undamped steps of the certificate cycle."""
    case = CASES["net-tight"]()
    solution = case.model.solve("gap-penalty", solver="HIGHS", max_iter=50)
    assert solution.solved and case.error(solution) < 1e-4
