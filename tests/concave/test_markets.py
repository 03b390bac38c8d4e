"""Muu and Quy's example, and markets with false, several and no equilibria."""

import warnings

import cvxpy as cp
import numpy as np
import pytest

import vimodel as vm
from tests.cases import CASES
from tests.markets import EXAMPLE, MULTI_LOG, MULTI_PWL, NONE, random_hard

EQUILIBRIUM = [82.7793158487, 133.2354182365, 0]
LISTS = {
    "log": (
        MULTI_LOG,
        [
            *([0, 4.96887239, 0], [5.02617159, 0, 0], [0, 0, 4.85429710]),
            *([0, 3.26411138, 2.99122591], [3.21599950, 3.12541569, 0]),
            [3.32313676, 0, 2.95439577],
        ],
    ),
    "pieces": (
        MULTI_PWL,
        [
            *([23 / 3, 0, 2 / 3], [0, 25 / 3, 1 / 3], [16 / 3, 0, 16 / 3]),
            *([1 / 2, 0, 7], [5, 6, 0], [0, 6, 5]),
        ],
    ),
}
FALSE = {
    "log": (MULTI_LOG, [2.44712287, 2.40785650, 1.84407046], [1.367446, 0.762665, 2.288304]),
    "pieces": (MULTI_PWL, [20 / 3, 8 / 3, 0], [0, 35 / 12, 0]),
}


def attempt(model, method, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", vm.ConvergenceWarning)
        return model.solve(method, **options)


def as_mixed_vi():
    """The example as the paper writes it: a linear operator, and the rest as a mixed term."""
    vi = vm.VI()
    x = vi.variable("x", 3, lower=0, upper=EXAMPLE.u)
    vi.operator(x, 0.01 * (cp.sum(x) - x) - EXAMPLE.a)
    vi.mixed_term(0.01 * cp.sum_squares(x) + cp.sum(EXAMPLE.cost(x, cp)))
    return vi, None, x


@pytest.mark.parametrize("declare", [EXAMPLE.game, as_mixed_vi])
@pytest.mark.parametrize("method", ["auto", "branch-and-bound", "dc-proximal"])
def test_the_papers_example(declare, method):
    model, _, x = declare()
    solution = model.solve(method, tol=1e-9)
    assert solution.solved
    assert solution[x] == pytest.approx(EQUILIBRIUM, abs=1e-6)
    assert solution.certificate.convexity == "nonconvex"


@pytest.mark.parametrize("declare", [EXAMPLE.game, as_mixed_vi])
def test_the_papers_gaps(declare):
    model, _, x = declare()
    points = [(82.7369, 133.2, 0), (80.3798, 133.5634, 0), (86.0997, 128.994, 0)]
    points += [(50, 149.5708, 8.3402), (100, 75, 28.845)]
    gaps = [model.check({x: point}).gap for point in points]
    assert gaps[0] == pytest.approx(6.808e-5, abs=1e-8)
    assert gaps[1:] == pytest.approx([0.057188, 0.080124, 4.909934, 15.002480], abs=1e-6)


@pytest.mark.parametrize("solver", ["CLARABEL", "OSQP", "SCS"])
def test_branch_and_bound_compiles_once_and_brackets_the_least_gap(solver):
    game, _, x = NONE.game()
    solution = attempt(game, "branch-and-bound", solver=solver)
    assert solution.status == "no_equilibrium"
    assert (solution.stats.compilations, list(solution.subproblems)) == (1, ["bound"])
    problem = solution.subproblems["bound"]
    assert problem.is_dcp(dpp=True)
    assert set(problem.var_dict) == {"scaled_x", "scaled_price", "best_payoff", "convex_cost"}
    assert {"payoff_tangents_per_scaled_price", "scaled_x_upper"} <= set(problem.param_dict)
    assert solution.history["lower_bound"].is_monotonic_increasing
    assert 0 < solution.history["lower_bound"].max() <= 0.396464
    assert solution.history["upper_bound"].min() >= 0.396463
    assert solution[x] == pytest.approx([2.5148, 1.3994], abs=0.05)


def test_bounds_hold_however_poor_the_solver():
    rough = {"eps_abs": 0.1, "eps_rel": 0.1, "max_iter": 10}
    for market in (MULTI_LOG, MULTI_PWL):
        options = {"solver": "OSQP", "solver_options": rough, "max_iter": 40}
        solution = attempt(market.game()[0], "branch-and-bound", **options)
        assert solution.status != "no_equilibrium"
        assert (solution.history["lower_bound"] == 0).all()


def test_the_papers_stopping_rule_needs_few_bisections():
    solution = EXAMPLE.game()[0].solve(vm.methods.BranchAndBound(gap_tol=1e-4))
    assert solution.stats.counts["bisections"] <= 6
    assert solution.certificate.gap <= 1e-4


@pytest.mark.parametrize("units", [(1, 1), (1e-7, 1e6), (1e7, 1e-4)])
@pytest.mark.parametrize("name", LISTS)
def test_all_six_equilibria(name, units):
    market, expected = LISTS[name]
    game, _, x = market.game(*units)
    found = game.equilibria()
    assert found.complete
    points = sorted((solution[x] / units[1]).tolist() for solution in found)
    assert np.array(points) == pytest.approx(np.array(sorted(expected)), abs=1e-7)


def test_lists_that_are_cut_short_or_not_isolated_say_so():
    assert NONE.game()[0].equilibria().complete
    two = MULTI_LOG.game()[0].equilibria(limit=2)
    assert (len(two), two.complete) == (2, False)
    assert not MULTI_LOG.game()[0].equilibria(time_limit=1e-9).complete
    game = vm.Game()
    pair = game.players("player", 2)
    x = pair.variable("x", lower=0, upper=1)
    pair.minimize((x - x[::-1]) ** 2)
    diagonal = game.equilibria()
    assert len(diagonal) > 1
    assert "may be incomplete" in repr(diagonal)


@pytest.mark.parametrize(("name", "least"), [("kojima-shindo", 2), ("fk-a3", 4)])
def test_other_models_are_searched_from_several_starts(name, least):
    case = CASES[name]()
    found = case.model.equilibria()
    assert not found.complete
    assert least <= len(found) <= len(case.answers)
    assert max(case.error(solution) for solution in found) < 1e-6


@pytest.mark.parametrize("name", FALSE)
def test_no_method_calls_a_false_equilibrium_solved(name):
    market, point, regrets = FALSE[name]
    game, firms, x = market.game()
    certificate = game.check({x: point})
    assert certificate.residual < 1e-6
    assert not certificate.holds
    assert certificate.regret(firms) == pytest.approx(regrets, abs=1e-6)
    for method in vm.methods.available(game):
        solution = attempt(game, method, start={x: point}, max_iter=30)
        assert not solution.solved or market.regrets(solution[x]).max() < 1e-7
    for method in ("newton", "dc-proximal"):
        assert attempt(game, method, start={x: point}).status == "stationary"


def test_regret_from_the_infinite_slope_of_a_square_root():
    game = vm.Game()
    firms = game.players("firm", 2)
    q = firms.variable("q", lower=0)
    firms.maximize(cp.multiply(q, 11 - cp.sum(q)) - 8 * cp.sqrt(q))
    grid = np.linspace(0, 10, 1_000_001)
    certificate = game.check({q: 0})
    assert not certificate.holds
    assert certificate.regret(firms) == pytest.approx(
        [(grid * (11 - grid) - 8 * grid**0.5).max()] * 2
    )


def test_a_hundred_firms():
    market = random_hard(100, 0)
    game, _, x = market.game()
    solution = game.solve()
    assert solution.solved
    assert market.regrets(solution[x]).max() < 1e-9


def test_a_loose_bound_does_not_waste_the_grid():
    game = vm.Game()
    firms = game.players("firm", 2)
    x = firms.variable("x", lower=0, upper=1e7)
    firms.maximize(cp.multiply(100 - cp.sum(x), x) - cp.minimum(70 * x, 1400))
    found = game.equilibria()
    assert found.complete
    assert np.sort([solution[x] for solution in found]) == pytest.approx(np.array([[0, 50]] * 2))


@pytest.mark.parametrize(
    ("cost", "upper", "cause"),
    [
        (lambda x: cp.nlp.sin(x), 10, r"the sin term in 'x\[0\]' is neither convex nor concave"),
        (lambda x: cp.log(1 + cp.sum(x)) + 0 * x, 10, "the log term .* depends on the rivals"),
        (lambda x: cp.multiply(x, x[::-1] ** 2), 10, r"'firm\[0\]'.* is not linear in the other"),
        (lambda x: cp.sqrt(x), None, r"'x\[0\]' needs a finite"),
    ],
)
def test_outside_the_class_the_term_is_named(cost, upper, cause):
    game = vm.Game()
    firms = game.players("firm", 2)
    x = firms.variable("x", lower=0, upper=upper)
    firms.maximize(cp.multiply(10 - cp.sum(x), x) - cost(x))
    for method in ("branch-and-bound", "dc-proximal"):
        with pytest.raises(vm.MethodError, match=f"{cause}.*newton"):
            game.solve(method)


def test_many_firms_at_the_margin_of_entry():
    """All who produce are all but indifferent to leaving, so the tabulated jump must be exact."""
    count, game = 3000, vm.Game()
    firms = game.players("firm", count)
    x = firms.variable("x", lower=0, upper=10)
    firms.maximize(cp.multiply(x, 11 - x / 2 - cp.sum(x) / count) - 6 * cp.log(1 + 4 * x))
    solution = game.solve("best-response", max_iter=40)
    assert solution.solved
    found, grid = solution[x], np.linspace(0, 10, 100_001)
    for own in (found.min(), found.max()):
        y = np.append(grid, own)
        profits = y * (11 - y / 2 - (found.sum() - own + y) / count) - 6 * np.log(1 + 4 * y)
        assert profits.max() - profits[-1] < 1e-9
