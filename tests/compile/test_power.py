"""vm.power against closed forms, and against scalar ``**``."""

import pickle
from concurrent.futures import ProcessPoolExecutor
from decimal import Decimal
from multiprocessing import get_context

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vimodel as vm
from tests.compile.derivatives import conditions_of
from tests.compile.test_meaning import parameter, projection
from vimodel.presentation.latex import LATEX
from vimodel.presentation.notation import brief, written
from vimodel.tape.derivatives import gradient
from vimodel.tape.enclosures import enclosures
from vimodel.tape.functions import POWER
from vimodel.tape.graph import Graph
from vimodel.tape.operations import ONE

WRITINGS = {
    "array": lambda x, p: vm.power(x, p),
    "parameter": lambda x, p: vm.power(x, parameter(p)),
    "expression": lambda x, p: vm.power(x, 1 - parameter(2 - 2 * p) / 2),
    "scalars": lambda x, p: cp.hstack([x[k] ** own for k, own in enumerate(p)]),
    "scalar parameters": lambda x, p: cp.hstack([x[k] ** parameter(e) for k, e in enumerate(p)]),
}
each_writing = pytest.mark.parametrize("power", WRITINGS.values(), ids=WRITINGS)
INF, NAN = np.inf, np.nan


@each_writing
@pytest.mark.parametrize(
    ("at", "p", "value", "slope", "curvature"),
    [
        (
            4,
            [-1, 0, 0.5, 1.5],
            [1 / 4, 1, 2, 8],
            [-1 / 16, 0, 1 / 4, 3],
            [1 / 32, 0, -1 / 32, 3 / 8],
        ),
        (0, [0, 1, 2, 2.5, 3], [1, 0, 0, 0, 0], [0, 1, 0, 0, 0], [0, 0, 2, 0, 0]),
        (0, [0.5, 1.5], [0, 0], [INF, 0], [-INF, INF]),
        (-2, [0, 1, 2, 3], [1, -2, 4, -8], [0, 1, -4, 12], [0, 0, 2, -12]),
        (-2, [-1, 0.5], [NAN, NAN], [NAN, NAN], [NAN, NAN]),
    ],
)
def test_values_and_two_derivatives(power, at, p, value, slope, curvature):
    p, game = np.array(p, float), vm.Game()
    players = game.players("player", len(p))
    x = players.variable("x")
    players.minimize(power(x, p))
    system, point = conditions_of(game), np.full(len(p), float(at))
    vi = vm.VI()
    y = vi.variable("y", len(p))
    vi.operator(y, power(y, p))
    with np.errstate(all="ignore"):
        assert_allclose(conditions_of(vi).value(point), value)
        assert_allclose(system.value(point), slope)
        assert_allclose(system.jacobian(point).matrix.diagonal(), curvature)


def test_mixed_derivatives_in_the_base_and_the_exponent():
    """∂³(xᵖ)/∂x∂p² is xᵖ⁻¹ (p log²x + 2 log x), in whichever order it is taken."""
    for order in ("xpp", "pxp", "ppx"):
        graph = Graph()
        tape = graph.tape(f=graph.apply(POWER, graph.input("x", 2), graph.input("p", 2)))
        for name in order:
            graph = Graph(tape)
            ones = np.full(2, ONE, dtype=np.int32)
            tape = graph.tape(f=gradient(graph, tape, tape.outputs["f"], ones, tape.slots(name)))
        x, p = np.array([3.0, 0.5]), np.array([2.5, 0.0])
        expected = x ** (p - 1) * (p * np.log(x) ** 2 + 2 * np.log(x))
        assert_allclose(tape("f", x=x, p=p), expected)
        low, high = enclosures(tape, x=(0.99 * x, 1.01 * x), p=p)
        ends = low[tape.outputs["f"]], high[tape.outputs["f"]]
        assert (ends[0] < expected).all()
        assert (expected < ends[1]).all()
        assert_allclose(ends, [expected, expected], rtol=0.1)


def test_an_enclosure_allows_for_the_rounding_of_its_exponent():
    graph = Graph()
    exponent = graph.combine((1.0, graph.input("p", 1)), (0.1, ONE))
    tape = graph.tape(f=graph.apply(POWER, graph.input("x", 1), exponent))
    low, high = (end[tape.outputs["f"]][0] for end in enclosures(tape, x=1e100, p=0.7))
    x, p, shift = map(Decimal, (1e100, 0.7, 0.1))
    assert Decimal(low) < x ** (p + shift) < Decimal(high)


@pytest.mark.parametrize(
    ("base", "exponent"),
    [((2, 3), (3,)), ((2, 1), (3,)), ((), (2, 3)), ((3,), ()), ((3,), (2, 2, 1))],
)
@pytest.mark.parametrize("kind", [np.asarray, parameter])
def test_broadcasting(base, exponent, kind):
    random = np.random.default_rng(0)
    target, p = random.uniform(1, 3, base), random.uniform(-2, 2, exponent)
    vi, x = projection(target)
    raised = vm.power(x, kind(p))
    assert_allclose(vi.solve()[raised], target**p)
    assert_allclose(raised.value, target**p)


@each_writing
def test_an_isoelastic_price(power):
    vi, x = projection([4, -2, 2])
    assert_allclose(
        vi.solve()[power(np.array([16, 4, 0]) / x, np.array([0.5, 3, 1.5]))], [2, -8, 0]
    )


def producers(p):
    """Each maximizes 2x − xᵖ / p, so x = 2 ** (1 / (p − 1))."""
    game = vm.Game()
    firms = game.players("firm", 3)
    x = firms.variable("x", lower=0)
    firms.maximize(2 * x - vm.power(x, p) / p)
    return game, x


def test_a_solution_with_its_proofs_and_its_slopes():
    values = np.array([1.5, 2, 4])
    game, x = producers(p := parameter(values))
    sol, exact = game.solve(), 2 ** (1 / (values - 1))
    assert (sol.certificate.convexity, sol.certificate.existence) == ("proved", "proved")
    assert np.abs(sol[x] - exact).max() <= sol.certificate.error_bound < 1e-6
    slopes = np.diag(-exact * np.log(2) / (values - 1) ** 2)
    assert_allclose(sol.sensitivity(x, p), slopes, atol=1e-9)
    assert_allclose(pickle.loads(pickle.dumps(sol)).sensitivity(x, p), slopes, atol=1e-9)


def test_slopes_by_the_exponent_where_the_base_is_zero():
    """A CES share of 0 stays 0, and so does a good that is not bought."""
    sigma, shares, vi = parameter(2), np.array([0, 0.5]), vm.VI()
    x = vi.variable("x", 2)
    vi.operator(x, x - vm.power(shares, sigma))
    sol = vi.solve()
    assert_allclose(sol.sensitivity(x, sigma), [0, np.log(0.5) / 4])
    # x ** σ is share ** σ².
    assert_allclose(sol.sensitivity(vm.power(x, sigma), sigma), [0, np.log(0.5) / 4])


def test_no_slope_by_the_exponent_of_a_negative_base():
    p, (vi, x) = parameter(2), projection(-3)
    with pytest.raises(vm.ModelError, match="no derivative"):
        vi.solve().sensitivity(vm.power(x, p), p)


def test_convexity_follows_the_exponents_with_no_new_compilation():
    game, p = vm.Game(), parameter([2, 3])
    player = game.player("player")
    x = player.variable("x", 2, lower=0, upper=4)
    player.minimize(cp.sum(vm.power(x, p) - x))
    compiled = game._compiled()
    assert game.check({x: 1}).convexity == "proved"
    p.value = np.array([2, 0.5])
    assert game.check({x: 1}).convexity == "nonconvex"
    # √x − x is least at the end of [0, 4].
    assert_allclose(game.solve()[x], [0.5, 4], atol=1e-6)
    assert game._compiled() is compiled


@pytest.mark.parametrize("solver", [None, "CLARABEL"])
def test_in_a_constraint(solver):
    vi, x = projection([9, 9, 9])
    vi.subject_to([x >= 0, vm.power(x, p := parameter([2, 3, 1.5])) <= 8])
    assert_allclose(vi.solve(solver=solver)[x], [8**0.5, 2, 4], rtol=1e-5)
    p.value = np.array([3, 1.5, 2])
    assert_allclose(vi.solve(solver=solver)[x], [2, 4, 8**0.5], rtol=1e-5)


def test_a_sweep_of_the_exponent_in_another_process():
    sigma = cp.Parameter(name="sigma")
    game, x = producers(sigma + np.arange(3))
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        table = game.sweep({sigma: [1.5, 2]}, {"x": x}, executor=pool)
    assert_allclose(list(table["x"]), 2 ** (1 / (np.c_[[0.5, 1]] + np.arange(3))), rtol=1e-6)


def test_printing():
    x, sigma = cp.Variable(2, name="x"), cp.Parameter(2, name="s")
    assert brief(vm.power(x + 1, 1 - sigma)) == "(x + 1) ** (1 - s)"
    assert brief(vm.power(x, [0.5, 2])) == "x ** [0.5, 2]"
    assert written(vm.power(x, 1 - sigma), LATEX, 99) == "{x}^{1 - s}"
    assert written(vm.power(x, [0.5, 0.5]), LATEX, 99).startswith("{x}^{")


@pytest.mark.parametrize(
    ("exponent", "message"),
    [
        (lambda x: 1 + x, "has variables"),
        (lambda x: [1, 2, 3], r"shape \(2,\) and the exponent has \(3,\)"),
        (lambda x: "2", "must be a CVXPY expression or real numbers"),
        (lambda x: cp.Parameter(complex=True), "must be real"),
        (lambda x: [1, NAN], "NaN"),
        (lambda x: cp.Parameter(name="s"), "'s'"),
    ],
)
def test_mistakes(exponent, message):
    vi, x = projection([1, 2])
    with pytest.raises(vm.ModelError, match=message):
        vi.solve()[vm.power(x, exponent(x))]
