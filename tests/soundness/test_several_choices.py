"""Players with several variables, whose convexity can be neither proved nor searched in full."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import vimodel as vm

pytestmark = pytest.mark.filterwarnings("ignore::vimodel.ConvergenceWarning")

# A firm's profit from its output q and its other choice r, given its rival's output.
PROFITS = {
    "research": lambda m, s, q, r, rival: (100 - q - rival - 95 * m.exp(-r / (700 * s))) * q - r,
    "learning curve": lambda m, s, q, r, rival: (100 - q - rival - 95 / (1 + r / 500 / s)) * q - r,
    "advertising": lambda m, s, q, r, rival: (
        (10 + 80 * r**2 / (200 * s + r**2) - q - rival) * q - 25 * r
    ),
    "quality": lambda m, s, q, r, rival: (
        q * (35 + 2 * r - q - rival) - 2 * r**2 - 400 * s * r / (1 + r)
    ),
    "returns to scale": lambda m, s, q, r, rival: (
        4 * s * q**0.85 * r**0.35 / (1 + rival / 50) - 2 * (q + r) - 0.05 * (q**2 + r**2)
    ),
}


def duopoly(name, size):
    game = vm.Game()
    firms = [game.player(label) for label in "AB"]
    choices = [[firm.variable(f"{v}{firm.name}", lower=0) for v in "qr"] for firm in firms]
    for firm, own, other in zip(firms, choices, choices[::-1], strict=True):
        firm.maximize(PROFITS[name](cp, size, *own, other[0]))
    return game, firms, choices


def gain(name, size, own, rival):
    """What a firm gains at the best point of a grid, refined by SciPy."""
    axis = np.r_[0, np.geomspace(1e-2, 5e3, 200)]
    grid = np.reshape(np.meshgrid(axis, axis), (2, -1))

    def loss(choice):
        return -PROFITS[name](np, size, *choice, rival)

    best = minimize(loss, grid[:, loss(grid).argmin()], bounds=[(0, None)] * 2)
    return loss(own) - best.fun


@pytest.mark.parametrize("size", [0.5, 0.7, 0.85, 1.0, 1.2])
@pytest.mark.parametrize("name", PROFITS)
def test_a_local_optimum_is_not_called_solved(name, size):
    game, _, choices = duopoly(name, size)
    solution = game.solve("newton")
    a, b = ([solution[v] for v in own] for own in choices)
    gains = gain(name, size, a, b[0]), gain(name, size, b, a[0])
    assert not solution.solved or max(gains) < 1e-5


@pytest.mark.parametrize("margin", [1e-1, 1e-3])
def test_a_slight_gain_from_giving_up_one_choice_is_found(margin):
    # At r = 0 the best profit is 25, at q = 5. At r = 10 it is 25 − margin, at q = 15.
    game = vm.Game()
    firm = game.player("firm")
    q, r = firm.variable("q", lower=0), firm.variable("r", lower=0)
    fixed_cost = (100 + margin) * (1 - cp.exp(-50 * r))
    firm.maximize(125 - (q - 5 - r) ** 2 - (r - 10) ** 2 - fixed_cost)
    certificate = game.check({q: 15, r: 10})
    assert certificate.residual < 1e-12
    assert not certificate.holds
    assert certificate.regret(firm) == pytest.approx(margin, rel=1e-4)


def test_firms_that_lose_money_are_seen_to_leave_and_auto_goes_on():
    game, firms, choices = duopoly("research", 5 / 7)
    stuck = game.solve(
        "newton", start={v: at for own in choices for v, at in zip(own, (27, 820), strict=True)}
    )
    assert stuck.status == "stationary"
    assert "gains 81.1" in stuck.message
    assert stuck.certificate.regret(firms[0]) == pytest.approx(-stuck.payoff(firms[0]))
    assert_allclose(list(stuck.certificate.best_response(firms[0]).values()), 0, atol=1e-6)
    onward = game.solve(start=stuck)
    a, b = ([onward[v] for v in own] for own in choices)
    assert max(gain("research", 5 / 7, a, b[0]), gain("research", 5 / 7, b, a[0])) < 1e-5


def test_a_far_move_that_the_constraints_forbid_is_no_gain():
    game, firms, choices = duopoly("research", 5 / 7)
    for firm, (q, _) in zip(firms, choices, strict=True):
        firm.subject_to(2 * q >= 40)
    solution = game.solve()
    assert solution.payoff(firms[0]) < -80
    assert "gains" not in solution.message
    assert solution.certificate.regret(firms[0]) == pytest.approx(0, abs=1e-6)


def technology(x, shares, elasticity):
    """Cobb-Douglas at an elasticity of 1, else CES: concave, with constant returns."""
    if elasticity == 1:
        return x[0] ** shares[0] * x[1] ** shares[1]
    power = 1 - 1 / elasticity
    return (shares @ x**power) ** (1 / power)


SHARES = np.array([0.3, 0.7])


@pytest.mark.parametrize("stock", [[10.0, 5.0], [3e3, 2e3]])
@pytest.mark.parametrize("elasticity", [0.15, 0.5, 1, 2])
def test_rounding_at_zero_profit_is_no_sign_of_nonconvexity(elasticity, stock):
    game, stock = vm.Game(), np.array(stock)
    firm = game.player("firm")
    x, wage = firm.variable("x", 2, lower=0), game.variable("wage", 2, lower=0)
    firm.maximize(technology(x, SHARES, elasticity) - wage @ x)
    game.operator(wage, stock - x)
    solution = game.solve()
    assert solution.solved
    output = technology(stock, SHARES, elasticity)
    assert_allclose(solution[wage], SHARES * (output / stock) ** (1 / elasticity), rtol=1e-7)


@pytest.mark.parametrize("output", [1, 100])
@pytest.mark.parametrize("elasticity", [0.1, 0.3, 0.5, 1])
def test_least_cost_on_a_technology_with_no_conic_form(elasticity, output):
    game, prices = vm.Game(), np.array([0.1, 30])
    firm = game.player("firm")
    x = firm.variable("x", 2, lower=0)
    firm.minimize(prices @ x)
    firm.subject_to(technology(x, SHARES, elasticity) >= output)
    best = (SHARES / prices) ** elasticity
    best *= output / technology(best, SHARES, elasticity)
    solution = game.solve()
    assert solution.solved
    assert_allclose(solution[x], best, rtol=1e-7)
    wasteful = game.check({x: 2 * best})
    assert wasteful.regret(firm) == pytest.approx(prices @ best)
    assert wasteful.gap == pytest.approx(prices @ best)
    assert_allclose(wasteful.best_response(firm)[x], best, rtol=1e-6)


def test_best_responses_need_a_conic_form_only_on_a_named_solver():
    game = vm.Game()
    firm = game.player("firm")
    x = firm.variable("x", 2, lower=0.1)
    firm.minimize(cp.sum(x))
    firm.subject_to(technology(x, SHARES, 1) >= 1)
    best = SHARES / technology(SHARES, SHARES, 1)
    assert_allclose(game.solve("best-response")[x], best, rtol=1e-6)
    with pytest.raises(vm.MethodError, match="conic"):
        game.solve("best-response", solver="CLARABEL")
