"""The names and signatures that users rely on. Changing a line here breaks their code."""

import dataclasses
import inspect

import pandas as pd
import pytest

import vimodel as vm

# A name maps to its signature, or to None if users do not call it.
VARIABLE = "(name, shape=(), *, lower=None, upper=None, symmetric=False, psd=False)"
OPERATOR = "(variable, F, *, of=None, jacobian=None)"
DECLARING = {"name": None, "variable": VARIABLE, "subject_to": "(constraint, name=None)"}
MODEL = {
    **DECLARING,
    **dict.fromkeys(("variables", "constraints", "parameters")),
    "solve": "(method='auto', *, solver=None, solver_options=None, tol=1e-06, max_iter=None, "
    "time_limit=None, start=None, callback=None, verbose=False, record=None, parameters=None)",
    "oracle": "(solver=None)",
    "check": "(point, tol=1e-06)",
    "equilibria": "(limit=None, time_limit=None)",
    "sweep": "(values, outputs, *, executor=None, tidy=False, **solve_options)",
}
STEPPED = (
    "Projection Extragradient AdaptiveExtragradient DCProximal Optimistic ForwardBackwardForward "
    "ForwardReflected Reflected GoldenRatio Anchored"
)


def plain(names):
    return dict.fromkeys(names.split())


PUBLIC = {
    "vm": {
        **dict.fromkeys(("Game", "VI", "EquilibriumProblem"), "(name=None)"),
        **plain("Solution Certificate Status methods networks plot problems"),
        "align": "(values, like, *, rename=None, fill=None)",
        "load": "(path)",
        "sum_by": "(expr, by, *, rename=None)",
        "compare": "(models, methods=None, solvers=None, **options)",
        "power": "(x, p)",
        **plain("VimodelError ModelError MethodError DataError ConvergenceWarning Interrupted"),
    },
    "vm.methods": {
        **dict.fromkeys(STEPPED.split(), "(step=None)"),
        "Splitting": "(beta=None, ergodic=True, restart=0.001, step_tol=None)",
        "GapPenalty": "(beta=0.1, gamma=0.7, eta=0.9, delta=0.001, p=inf, alpha=None, "
        "epsilon=None, regularizer=None, curvature=True, step_tol=None)",
        "BranchAndBound": "(gap_tol=None)",
        **dict.fromkeys(("Newton", "JosephyNewton", "Potential", "AcceleratedExtragradient"), "()"),
        **plain("Method Oracle Stalled"),
        "BestResponse": "(damping=1.0)",
        "available": "(model)",
    },
    "vm.networks": {
        "Network": "(links, demand=None, *, first_thru_node=1, nodes=None)",
        "read_tntp": "(net_path, trips_path=None)",
        "traffic_equilibrium": "(network, time=None)",
    },
    "vm.plot": {
        "best_responses": "(subject, *, limits=None, ax=None)",
        "boxes": "(solution, *, entries=(0, 1), ax=None)",
        "convergence": "(solutions, *, against='iteration', y='residual', ax=None)",
        "field": "(subject, *, limits=None, ax=None)",
        "network": "(network, flows, *, positions=None, ax=None)",
        "profile": "(table, by='seconds', *, ax=None)",
    },
    "vm.problems": {
        **dict.fromkeys(("small", "kojima_shindo", "river_basin", "braess"), "()"),
        "affine_bifunction": "()",
        "rotation": "(n=2)",
        "nonlinear_cournot": "(n=5)",
        **dict.fromkeys(("tridiagonal_lcp", "sun"), "(n=20)"),
        **dict.fromkeys(("matrix_game", "ball"), "(n=5, seed=0)"),
        **dict.fromkeys(("harker_pang", "mixed_l1"), "(n=10, seed=0)"),
    },
    "game": {
        **MODEL,
        "operator": OPERATOR,
        "player": "(name, *, weight=1)",
        "players": "(name, count_or_labels, *, weight=1)",
    },
    "vi": {**MODEL, "operator": OPERATOR, "mixed_term": "(phi)"},
    "problem": {**MODEL, "trial": "(x)", "bifunction": "(f, f2=None)"},
    "player": {**DECLARING, "minimize": "(expression)", "maximize": "(expression)"},
    "solution": {
        **plain("status solved method iterations residual message"),
        **plain("history stats subproblems certificate conflict"),
        "dual": "(constraint, player=None)",
        "bound_duals": "(variable)",
        "payoff": "(player)",
        "table": "(variable)",
        "frame": "(variable)",
        "sensitivity": "(expression, parameter, *, tidy=False)",
        "save": "(path)",
        "to_dict": "()",
        "plot": "(ax=None)",
    },
    "certificate": {
        **plain("residual violation holds gap convexity existence error_bound reason"),
        "worst": "(n=10)",
        "regret": "(player)",
        "best_response": "(player)",
    },
    "stats": plain("compilations subproblem_solves solver seconds counts linear_algebra timing"),
    "oracle": {
        **plain("n kind parts bounds sizes multipliers"),
        **dict.fromkeys(("operator", "jacobian", "unflatten"), "(x)"),
        "flatten": "(point)",
        "subgradient": "(x, part=None)",
        "contains": "(x, linear_only=False)",
        "project": "(v)",
        "prox": "(v, step, at=None)",
        "resolvent": "(at, centre, step, part=None)",
        "linearized_gap": "(x, alpha, regularizer=None, curvature=None)",
        "count": "(event, times=1)",
    },
    "state": plain("iteration residual"),
    "equilibria": plain("complete message count index"),
    "network": {**plain("links demand incidence nodes first_thru_node"), "travel_time": "(flow)"},
}


BUILT_IN = [name for name, call in PUBLIC["vm.methods"].items() if call and name != "available"]


@pytest.fixture(scope="module")
def owners():
    game, states = vm.Game(), []
    player = game.player("one")
    player.minimize((player.variable("x") - 1) ** 2)
    solution = game.solve(callback=states.append)
    road = dict.fromkeys(("init_node", "free_flow_time", "capacity", "b", "power"), 1)
    return {
        "vm": vm,
        "vm.methods": vm.methods,
        "vm.networks": vm.networks,
        "vm.plot": vm.plot,
        "vm.problems": vm.problems,
        "game": game,
        "vi": vm.VI(),
        "problem": vm.EquilibriumProblem(),
        "player": player,
        "solution": solution,
        "certificate": solution.certificate,
        "stats": solution.stats,
        "oracle": game.oracle(),
        "state": states[0],
        "equilibria": game.equilibria(limit=1),
        "network": vm.networks.Network(pd.DataFrame([{**road, "term_node": 2}])),
    }


def signature(function):
    """Without annotations, or the ``**unknown`` that only turns a stray option into an error."""
    kept = [p for p in inspect.signature(function).parameters.values() if p.name != "unknown"]
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in kept]))


@pytest.mark.parametrize("name", PUBLIC)
def test_names_and_signatures(name, owners):
    owner, expected = owners[name], PUBLIC[name]
    visible = {key for key in dir(owner) if not key.startswith("_")}
    if inspect.ismodule(owner):
        assert sorted(owner.__all__) == sorted(expected)
        # Python binds every imported submodule in its package.
        visible -= {key for key in visible - set(expected) if inspect.ismodule(vars(owner)[key])}
    assert visible == set(expected)
    called = {key: text for key, text in expected.items() if text}
    assert {key: signature(getattr(owner, key)) for key in called} == called


@pytest.mark.parametrize("name", BUILT_IN)
def test_settings_objects_are_frozen_and_show_only_their_settings(name):
    method = getattr(vm.methods, name)()
    settings = {field.name for field in dataclasses.fields(method)}
    assert {key for key in dir(method) if not key.startswith("_")} == {"name", "iterate", *settings}
    with pytest.raises(dataclasses.FrozenInstanceError):
        method.name = "other"


def test_the_names_of_the_methods():
    classes = [getattr(vm.methods, name) for name in BUILT_IN]
    assert {method.name for method in classes} == {
        *("projection", "extragradient", "adaptive-extragradient", "splitting", "gap-penalty"),
        *("branch-and-bound", "dc-proximal", "newton", "best-response", "optimistic"),
        *("forward-backward-forward", "forward-reflected", "reflected", "golden-ratio", "anchored"),
        *("accelerated-extragradient", "potential", "josephy-newton"),
    }


def test_the_statuses():
    assert {status.name.lower() for status in vm.Status} == set(vm.Status)
    assert set(vm.Status) == {
        *("solved", "stationary", "no_equilibrium", "infeasible"),
        *("iteration_limit", "time_limit", "stalled", "diverged", "interrupted"),
    }


def test_what_catches_each_error():
    assert all(
        issubclass(e, vm.VimodelError) for e in (vm.ModelError, vm.MethodError, vm.DataError)
    )
    assert issubclass(vm.ModelError, ValueError) and issubclass(vm.DataError, ValueError)
    assert issubclass(vm.ConvergenceWarning, UserWarning)
    assert issubclass(vm.Interrupted, KeyboardInterrupt)
    assert not issubclass(vm.Interrupted, Exception)
