"""The first-order methods against their papers' formulas, written out in NumPy."""

from itertools import count, islice

import cvxpy as cp
import numpy as np
import pytest

import vimodel as vm
from tests.cases import CASES, Case
from tests.methods.problems import FIRST_ORDER, attempt, iterates, oligopoly, rotation
from vimodel import methods

MATRIX = np.array([[2.0, 1, 0], [-1, 1, 2], [0, -2, 3]])
OFFSET = np.array([-6.0, 1, -4])
START = np.array([0.5, 1.0, -1.0])
STEP = 0.1


def force(x):
    return MATRIX @ x + OFFSET + 0.2 * np.tanh(x)


def projection(back, x):
    while True:
        x = back(x - STEP * force(x))
        yield x


def extragradient(back, x):
    while True:
        x = back(x - STEP * force(back(x - STEP * force(x))))
        yield x


def optimistic(back, x):
    y = x
    while True:
        y = back(x - STEP * force(y))
        x = back(x - STEP * force(y))
        yield x


def forward_backward_forward(back, x):
    while True:
        y = back(x - STEP * force(x))
        x = y - STEP * (force(y) - force(x))
        yield y


def forward_reflected(back, x):
    before = x
    while True:
        before, x = x, back(x - STEP * (2 * force(x) - force(before)))
        yield x


def reflected(back, x):
    before = x
    while True:
        before, x = x, back(x - STEP * force(2 * x - before))
        yield x


def golden_ratio(back, x):
    mean, phi = x, (1 + 5**0.5) / 2
    while True:
        mean = ((phi - 1) * x + mean) / phi
        x = back(mean - STEP * force(x))
        yield x


def anchored(back, x):
    anchor = x
    for k in count():
        centre = x + (anchor - x) / (k + 2)
        x = back(centre - STEP * force(back(centre - STEP * force(x))))
        yield x


LOOPS = {
    methods.Projection: projection,
    methods.Extragradient: extragradient,
    methods.Optimistic: optimistic,
    methods.ForwardBackwardForward: forward_backward_forward,
    methods.ForwardReflected: forward_reflected,
    methods.Reflected: reflected,
    methods.GoldenRatio: golden_ratio,
    methods.Anchored: anchored,
}
# What to declare, and the backward step in closed form.
SETS = {
    "half-space": (
        lambda vi, x: vi.subject_to(cp.sum(x) <= 1),
        lambda v: v - max(v.sum() - 1, 0) / 3,
    ),
    "ball": (
        lambda vi, x: vi.subject_to(cp.norm(x) <= 1.5),
        lambda v: v * min(1, 1.5 / np.linalg.norm(v)),
    ),
    "l1-term": (
        lambda vi, x: vi.mixed_term(2 * cp.norm1(x)),
        lambda v: np.sign(v) * np.maximum(np.abs(v) - 2 * STEP, 0),
    ),
}


def problem(region):
    vi = vm.VI()
    x = vi.variable("x", 3)
    vi.operator(x, force)
    SETS[region][0](vi, x)
    return Case(vi, [], [{x: START}])


@pytest.mark.parametrize("region", SETS)
@pytest.mark.parametrize("method", LOOPS)
def test_a_given_step_gives_the_papers_iterates(method, region):
    expected = list(islice(LOOPS[method](SETS[region][1], START), 12))
    found = iterates(problem(region), method(step=STEP), 12)
    np.testing.assert_allclose(found, expected, atol=2e-5 if region == "ball" else 1e-7)


def test_adaptive_extragradient_cuts_its_step_only_while_it_is_too_long():
    back, x, step, expected, steps = SETS["half-space"][1], START, 5.0, [], []
    for _ in range(12):
        while True:
            ahead = back(x - step * force(x))
            safe = np.linalg.norm(x - ahead) / (2**0.5 * np.linalg.norm(force(x) - force(ahead)))
            if step <= safe * (1 + 1e-9):
                break
            step = min(step / 2, safe)
        x = back(x - step * force(ahead))
        expected.append(x)
        steps.append(step)
    case, method = problem("half-space"), methods.AdaptiveExtragradient(step=5.0)
    np.testing.assert_allclose(iterates(case, method, 12), expected, atol=1e-7)
    np.testing.assert_allclose(attempt(case, method, max_iter=12).history["step"], steps, rtol=1e-6)


@pytest.mark.parametrize("method", [methods.Projection, methods.Extragradient])
def test_a_bifunction_stays_whole_in_the_subproblem(method):
    ep = vm.EquilibriumProblem()
    x = ep.variable("x", 3)
    y = ep.trial(x)
    ep.bifunction((MATRIX @ x + y + OFFSET) @ (y - x))

    def argmin(at, centre):
        return (centre - STEP * (MATRIX @ at + OFFSET - at)) / (1 + 2 * STEP)

    point, expected = START, []
    for _ in range(8):
        point = argmin(point if method is methods.Projection else argmin(point, point), point)
        expected.append(point)
    found = iterates(Case(ep, [], [{x: START}]), method(step=STEP), 8)
    np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize("solver", ["CLARABEL", "OSQP", "SCS"])
@pytest.mark.parametrize("method", ["projection", "extragradient", "adaptive-extragradient"])
def test_the_multicommodity_oligopoly(method, solver):
    case = oligopoly()
    solution = case.model.solve(method, solver=solver, tol=1e-7)
    assert solution.solved
    for variable, value in case.answers[0]:
        np.testing.assert_allclose(solution[variable], value, rtol=0, atol=2e-5)


@pytest.mark.parametrize("step", [None, 0.1, 2.0])
def test_the_rotation_defeats_projection(step):
    case, method = rotation(), methods.Projection(step)
    radii = np.linalg.norm(iterates(case, method, 20), axis=1)
    assert (np.diff(radii) > 0).all()
    solution = attempt(case, method, max_iter=500)
    assert solution.status == ("diverged" if step == 2 else "iteration_limit")


@pytest.mark.parametrize("method", FIRST_ORDER[1:])
@pytest.mark.parametrize("build", [rotation, CASES["zero-sum-rps"]])
def test_monotone_problems_yield_to_the_other_methods(build, method):
    case = build()
    solution = attempt(case, method)
    assert solution.solved
    assert case.error(solution) < 1e-5


@pytest.mark.parametrize("method", [*FIRST_ORDER, "splitting", "gap-penalty"])
@pytest.mark.parametrize(("money", "goods"), [(1e6, 1), (1e-6, 1), (1, 1e4), (1, 1e-4)])
def test_the_step_is_found_in_any_units(method, money, goods):
    game = vm.Game()
    firms = game.players("firm", 3)
    x = firms.variable("x", lower=0, upper=50 * goods)
    q = x / goods
    firms.maximize(money * cp.multiply(120 - cp.sum(q) - np.array([30, 35, 40]), q))
    game.subject_to(cp.sum(q) <= 55)
    solution = game.solve(method, max_iter=1000)
    np.testing.assert_allclose(solution[q], np.array([70, 55, 40]) / 3, rtol=1e-4)


@pytest.mark.parametrize("method", FIRST_ORDER)
def test_the_operator_is_never_asked_outside_the_bounds(method):
    def operator(v):
        assert (v >= 0).all()
        return v**1.5 + v + np.array([1, -2])

    vi = vm.VI()
    x = vi.variable("x", 2, lower=0)
    vi.operator(x, operator)
    np.testing.assert_allclose(vi.solve(method, start={x: 5})[x], [0, 1], atol=1e-5)


@pytest.mark.parametrize("step", [0, -1, np.inf, np.nan, "0.1", True])
def test_a_bad_step_is_refused(step):
    with pytest.raises(vm.ModelError, match="Extragradient: step must be a number above 0"):
        methods.Extragradient(step=step)


@pytest.mark.parametrize("minutes", [10, 20, 25])
def test_the_default_start_heeds_a_constraint_that_needs_more(minutes):
    # Alone, this operator suggests flows of about exp(−minutes).
    times, vi = minutes + np.arange(3.0), vm.VI()
    x = vi.variable("x", 3, lower=0)
    vi.operator(x, times + cp.log(x))
    vi.subject_to(cp.sum(x) == 1000)
    shares = np.exp(-times) / np.exp(-times).sum()
    assert vi.solve("extragradient", max_iter=300)[x] == pytest.approx(1000 * shares, rel=3e-5)
