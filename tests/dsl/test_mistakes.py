"""Each slip gets a ModelError that names the culprit, and where there is one, the cure."""

import warnings

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import vimodel as vm

NAMES = ["Ash", "Birch", "Cedar"]
COST = np.array([30.0, 35.0, 40.0])


class Cournot:
    """A game that lacks only its objective."""

    def __init__(self, **bounds):
        self.game = vm.Game()
        self.firms = self.game.players("firm", NAMES)
        self.q = self.firms.variable("q", **(bounds or {"lower": 0}))
        self.price = 120 - cp.sum(self.q)

    def profit(self, cost=COST):
        return cp.multiply(self.price - cost, self.q)

    def solve(self, payoff=None, **options):
        self.firms.maximize(self.profit() if payoff is None else payoff)
        return self.game.solve(**options)

    def shared(self, constraint):
        self.game.subject_to(constraint, name="limit")
        return self.solve()

    def own(self, constraint):
        self.firms.subject_to(constraint, name="limit")
        return self.solve()

    def rival(self, cost=None, variable=True):
        player = self.game.player("rival")
        if variable:
            player.variable("r")
        if cost is not None:
            player.minimize(cost)
        return self.solve()


def star(a, b):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*This use of ``\*``")
        return a * b


def foreign():
    return vm.VI().variable("stranger")


def tax(value=None):
    return cp.Parameter(name="tax", value=value)


def twice(call):
    call()
    call()


GAME = {
    "* as the objective": (lambda m: m.solve(star(m.price - COST, m.q)), "'firm'.*cp.multiply"),
    "* in an own constraint": (lambda m: m.own(star(COST, m.q) <= 9), "'firm'.*cp.multiply"),
    "a matrix of payoffs": (lambda m: m.solve(cp.outer(m.q, m.q)), r"'firm'.*\(3, 3\)"),
    "a vector for one player": (lambda m: m.rival(m.q), "'rival' must be a scalar.*cp.sum"),
    "cp.Maximize": (lambda m: m.solve(cp.Maximize(m.price)), "'firm'.*without cp.Maximize"),
    "a constraint as objective": (lambda m: m.solve(m.q <= 1), "'firm' must be a CVXPY expression"),
    "a list of payoffs": (lambda m: m.solve([m.q[0], m.q[1], m.q[2]]), "'firm'.*cp.hstack"),
    "ragged numbers": (lambda m: m.solve([1, [2, 3], 4]), "'firm' must be a CVXPY expression"),
    "NaN": (lambda m: m.solve(m.profit(np.array([1, np.nan, 2]))), "objective of 'firm'.*NaN"),
    "NaN in a sparse matrix": (
        lambda m: m.shared(sp.csr_array([[np.nan, 0, 1]]) @ m.q <= 1),
        "'limit'.*NaN",
    ),
    "NaN from constants": (lambda m: m.solve(m.profit(cp.log(-1.0))), r"log\(-1\).*NaN"),
    "infinite cost": (lambda m: m.solve(m.profit(np.inf)), "'firm'.*infinity"),
    "infinite limit": (lambda m: m.shared(m.q <= np.inf), "'limit'.*infinity.*bounds"),
    "infinite parameter": (lambda m: m.solve(m.profit(tax(np.inf))), "'tax' is infinite"),
    "complex data": (lambda m: m.solve(m.profit(1j)), "'firm'.*complex"),
    "division by zero": (lambda m: m.solve(m.q / np.array([1.0, 0, 2])), "q / .*divides by zero"),
    "quad_over_lin by zero": (lambda m: m.solve(m.q - cp.quad_over_lin(m.q, 0)), "by zero"),
    "a bare cp.Variable": (
        lambda m: m.solve(m.profit(cp.Variable(name="loose"))),
        "'firm'.*'loose' does not belong",
    ),
    "another model's variable": (lambda m: m.shared(m.q <= foreign()), "'limit'.*'stranger'"),
    "a variable of no player": (
        lambda m: (m.game.variable("orphan"), m.solve()),
        "'orphan'.*no player",
    ),
    "an integer cp.Variable": (
        lambda m: m.solve(m.profit(cp.Variable(name="units", integer=True))),
        "'units'.*integer.*continuous",
    ),
    "integer=True": (lambda m: m.firms.variable("n", integer=True), "'n'.*integer.*continuous"),
    "boolean=True": (lambda m: m.game.variable("n", boolean=True), "'n'.*integer.*continuous"),
    "nonneg=True": (lambda m: m.firms.variable("n", nonneg=True), "'n'.*lower=0"),
    "a misspelt option": (lambda m: m.firms.variable("n", uper=1), "'n'.*'uper'.*upper"),
    "a parameter with no value": (lambda m: m.solve(m.profit(tax())), "'tax' has no value"),
    "a bound with no value": (lambda m: Cournot(upper=tax()).solve(), "'tax' has no value"),
    "no objective": (lambda m: m.game.solve(), "'firm' has no objective.*maximize"),
    "a rival with no objective": (lambda m: m.rival(), "'rival' has no objective"),
    "no variables": (lambda m: m.rival(m.price, variable=False), "'rival' has no variables"),
    "an empty game": (lambda m: vm.Game().solve(), "no variables"),
    "two objectives": (lambda m: twice(lambda: m.firms.minimize(m.q)), "'firm' already has"),
    "a player's name twice": (lambda m: m.game.player("firm"), "'firm' is used by two players"),
    "a variable's name twice": (lambda m: m.game.variable("q"), "'q' is used by two variables"),
    "a constraint's name twice": (
        lambda m: twice(lambda: m.game.subject_to(m.q <= 1, name="cap")),
        "'cap' is used by two constraints",
    ),
    "a label twice": (lambda m: m.game.players("bank", ["A", "B", "A"]), "'bank' repeat 'A'"),
    "an axis twice": (lambda m: m.firms.variable("z", {"firm": 3}), "'z'.*'firm'.*already"),
    "an empty family": (lambda m: m.game.players("bank", 0), "'bank' must have at least one"),
    "a fractional family": (lambda m: m.game.players("bank", 2.5), "'bank' needs a count"),
    "a shape for a name": (lambda m: m.firms.variable(3), "name of a variable.*not 3"),
    "labels for a shape": (lambda m: m.firms.variable("z", ["a", "b"]), "shape of 'z'.*dict"),
    "a negative shape": (lambda m: m.firms.variable("z", -1), "'z' must have at least one"),
    "True for a shape": (lambda m: m.firms.variable("z", True), "'z'"),
    "crossed bounds": (lambda m: Cournot(lower=[0, 5, 0], upper=4), r"'q' cross at \[Birch\]"),
    "bounds crossed by a parameter": (
        lambda m: Cournot(lower=0, upper=tax(-1.0)).solve(),
        r"'q\[Ash\]' admit no value",
    ),
    "an infinite lower bound": (lambda m: Cournot(lower=np.inf).solve(), r"'q\[Ash\]' admit no"),
    "a NaN bound": (lambda m: Cournot(upper=[1, np.nan, 1]), "upper bound of 'q' contains NaN"),
    "None in a bound": (lambda m: Cournot(upper=[1, None, 1]), "upper bound of 'q'"),
    "a bound's shape": (lambda m: Cournot(upper=[1, 2]), r"upper bound of 'q' has shape \(2,\)"),
    "a parameter bound's shape": (
        lambda m: Cournot(upper=cp.Parameter(2)),
        r"upper bound of 'q' has shape \(2,\)",
    ),
    "a list of parameters as a bound": (
        lambda m: Cournot(upper=[tax(1.0), 2, 3]),
        "upper bound of 'q'.*cp.hstack",
    ),
    "text as a bound": (lambda m: Cournot(lower="0"), "lower bound of 'q' must be real"),
    "a variable as a bound": (lambda m: m.firms.variable("z", upper=m.q), "'z'.*subject_to"),
    "a zero weight": (lambda m: m.game.player("bank", weight=0), "weight of 'bank'.*positive"),
    "a weight's shape": (lambda m: m.game.players("bank", 3, weight=[1, 2]), "weight of 'bank'"),
    "a Series of expressions": (
        lambda m: m.solve(pd.Series(COST, NAMES) - m.q),
        "'firm' is a pandas Series of expressions.*to_numpy",
    ),
    "an array of expressions": (
        lambda m: m.solve((pd.Series(COST, NAMES) - m.q[0]).to_numpy()),
        "'firm'.*cp.hstack",
    ),
    "other labels": (
        lambda m: Cournot(upper=pd.Series(COST, ["Ash", "Birch", "Elm"])),
        "upper bound of 'q'.*'Elm'.*'Cedar'",
    ),
    "no labels": (lambda m: Cournot(upper=pd.Series(COST)), "upper bound of 'q'.*to_numpy"),
    "repeated labels": (
        lambda m: Cournot(upper=pd.Series(COST, ["Ash", "Ash", "Birch"])),
        "upper bound of 'q' repeat",
    ),
    "a nonconvex shared constraint": (
        lambda m: m.shared(cp.sum_squares(m.q) >= 1),
        r"'limit' \(sum_squares\(q\) >= 1\) is not convex",
    ),
    "a curved shared equality": (lambda m: m.shared(cp.sum_squares(m.q) == 1), "'limit'.*convex"),
    "a family's scalar constraint": (lambda m: m.own(cp.sum(m.q) <= 9), "'firm'.*game.subject_to"),
    "a row for the wrong member": (lambda m: m.own(m.q[::-1] <= 9), r"'limit'.*'firm\[Ash\]'"),
    "True as a constraint": (lambda m: m.shared(COST.sum() <= 200), "no CVXPY expression"),
    "an expression as a constraint": (lambda m: m.shared(m.price), r"not 120 - sum\(q\)"),
    "a start's shape": (lambda m: m.solve(start={m.q: [1, 2]}), r"start for 'q' has shape \(2,\)"),
    "a start as a column": (lambda m: m.solve(start={m.q: np.ones((3, 1))}), "start for 'q'"),
    "a NaN start": (lambda m: m.solve(start={m.q: np.nan}), "start for 'q' contains NaN"),
    "an infinite start": (lambda m: m.solve(start={m.q: np.inf}), "start for 'q' is infinite"),
    "a misspelt start": (lambda m: m.solve(start={"qq": 1}), "named 'qq'. Did you mean 'q'"),
    "a start for an entry": (lambda m: m.solve(start={m.q[0]: 1}), r"got q\[0\]"),
    "a start for a stranger": (lambda m: m.solve(start={foreign(): 1}), "'stranger'"),
    "a bare start": (lambda m: m.solve(start=[1, 2, 3]), "start must map variables"),
    "an operator for a player": (lambda m: m.game.operator(m.q, m.q), "'q' belongs to 'firm'"),
    "an oblong psd variable": (
        lambda m: m.firms.variable("S", 3, psd=True),
        "'S' must be a square",
    ),
}


@pytest.mark.parametrize("slip", GAME)
def test_a_slip_in_a_game(slip):
    make, message = GAME[slip]
    with pytest.raises(vm.ModelError, match=message):
        make(Cournot())


def paired(F, **how):
    def make(vi, x):
        vi.operator(x, F, **how)
        vi.solve("newton")

    return make


VI = {
    "no operator": (lambda vi, x: vi.solve(), "'x' has no operator"),
    "two operators": (lambda vi, x: twice(lambda: vi.operator(x, x)), "'x' already has"),
    "* as the operator": (lambda vi, x: vi.operator(x, star(COST, x)), "'x'.*cp.multiply"),
    "an operator's shape": (lambda vi, x: vi.operator(x, x[:2]), r"'x' has shape \(2,\)"),
    "an operator for an entry": (lambda vi, x: vi.operator(x[0], x[0]), r"x\[0\] is not one"),
    "an operator for a stranger": (lambda vi, x: vi.operator(foreign(), 1), "stranger is not one"),
    "of with an expression": (lambda vi, x: vi.operator(x, x, of=[x]), "'x'.*for functions"),
    "of an entry": (lambda vi, x: vi.operator(x, np.exp, of=[x[0]]), "'x'.*whole variables"),
    "of a stranger": (paired(np.exp, of=[foreign()]), "operator of 'x'.*'stranger'"),
    "too few in of": (paired(lambda x, tax: x), "'x'.*1 argument.*`of`"),
    "a matrix as jacobian": (paired(np.exp, jacobian=np.eye(3)), "'x'.*must be a function"),
    "a function's shape": (paired(lambda x: x[:2]), r"'x' returned shape \(2,\).*\(3,\)"),
    "a function's column": (paired(lambda x: x[:, None]), r"'x' returned shape \(3, 1\)"),
    "a function's scalar": (paired(np.sum), r"'x' returned shape \(\)"),
    "a function's ragged list": (paired(lambda x: [x[0], x[1:]]), "'x' returned list"),
    "a function with no result": (paired(lambda x: None), "'x' returned NoneType"),
    "a function's complex result": (paired(lambda x: x + 1j), "'x' returned.*complex"),
    "a function's expression": (paired(cp.exp), "'x' returned exp"),
    "a jacobian's shape": (
        paired(lambda x: x - 5, jacobian=lambda x: np.eye(2)),
        r"jacobian of 'x' returned shape \(2, 2\).*\(3, 3\)",
    ),
    "a jacobian's text": (
        paired(lambda x: x - 5, jacobian=lambda x: "one"),
        "jacobian of 'x' returned str",
    ),
    "a vector mixed term": (lambda vi, x: vi.mixed_term(cp.abs(x)), "mixed term must be a scalar"),
    "two mixed terms": (lambda vi, x: twice(lambda: vi.mixed_term(x[0])), "already has a mixed"),
}


@pytest.mark.parametrize("slip", VI)
def test_a_slip_in_a_vi(slip):
    make, message = VI[slip]
    vi = vm.VI()
    with pytest.raises(vm.ModelError, match=message):
        make(vi, vi.variable("x", 3, lower=0))


EQUILIBRIUM = {
    "no bifunction": (lambda ep, x, y: None, "no bifunction"),
    "two bifunctions": (lambda ep, x, y: twice(lambda: ep.bifunction(x @ (y - x))), "already has"),
    "a vector": (lambda ep, x, y: ep.bifunction(y - x), "bifunction must be a scalar"),
    "not zero at y = x": (lambda ep, x, y: ep.bifunction(x @ y), r"f\(x, x\) = 0"),
    "a trial of a trial": (lambda ep, x, y: ep.trial(y), r"trial\(x\) is not one"),
    "a constraint in y": (
        lambda ep, x, y: (ep.bifunction(x @ (y - x)), ep.subject_to(y <= 1, name="cap")),
        r"'cap'.*'trial\(x\)'.*in 'x'",
    ),
}


@pytest.mark.parametrize("slip", EQUILIBRIUM)
def test_a_slip_in_an_equilibrium_problem(slip):
    make, message = EQUILIBRIUM[slip]
    problem = vm.EquilibriumProblem()
    x = problem.variable("x", 3, lower=0)
    with pytest.raises(vm.ModelError, match=message):
        make(problem, x, problem.trial(x))
        problem.solve()


def test_a_refused_declaration_leaves_nothing_behind():
    m = Cournot()
    for refused in (
        lambda: m.firms.variable("z", lower=1, upper=0),
        lambda: m.game.player("bank", weight=-1),
        lambda: m.firms.subject_to([m.q <= 1, cp.sum(m.q) <= 1], name="cap"),
        lambda: m.firms.maximize(m.price),
    ):
        with pytest.raises(vm.ModelError):
            refused()
    assert m.solve()[m.q] == pytest.approx([26.25, 21.25, 16.25])


def test_a_model_solves_once_its_parameter_has_a_value():
    m, cost = Cournot(), tax()
    with pytest.raises(vm.ModelError):
        m.solve(m.profit(cost))
    cost.value = 20
    assert m.game.solve()[m.q] == pytest.approx([25, 25, 25])


@pytest.mark.parametrize(
    ("call", "cure"),
    [
        (lambda m: m.solve(step=0.1), r"no option 'step'.*method=vm.methods.\w+\(step=...\)"),
        (lambda m: m.solve(maxiter=5), "Did you mean 'max_iter'"),
        (lambda m: m.solve(eps_abs=1e-3), "go in solver_options"),
        (lambda m: m.game.sweep({}, {}, damping=0.5), r"BestResponse\(damping=...\)"),
        (lambda m: m.game.check({}, tolerance=1), "check has no option.* point, tol"),
        (lambda m: m.game.equilibria(tol=1), "limit, time_limit"),
        (lambda m: m.game.oracle(method="newton"), "options are solver"),
        (lambda m: m.firms["Ash"], r"'firm' cannot be indexed.*q\[i\]"),
        (lambda m: list(m.firms), r"iterated.*game.player\(name\) in a loop"),
        (lambda m: m.game.player("state")[0], "one player"),
    ],
)
def test_a_call_that_python_would_refuse_is_still_a_type_error(call, cure):
    with pytest.raises(vm.ModelError, match=cure) as caught:
        call(Cournot())
    assert isinstance(caught.value, TypeError)
