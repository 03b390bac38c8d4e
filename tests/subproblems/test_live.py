"""Certificates, linear programs, cones and silence, on programs small enough to solve by hand."""

import sys
import threading
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest

from vimodel.complementarity.cones import SecondOrder, Semidefinite
from vimodel.subproblems.adapter import FAILED, INFEASIBLE, SOLVED, UNBOUNDED
from vimodel.subproblems.cone_constraints import cone_constraints
from vimodel.subproblems.program import Data, Program
from vimodel.subproblems.quiet import Quiet
from vimodel.subproblems.session import Session
from vimodel.subproblems.solvers import adapter_for

LIVE = ["CLARABEL", "OSQP", "SCS", "HIGHS"]


def dense(a, b, equality, linear, curvature=None, cones=()):
    """The program with the rows av + b, and a diagonal P if ``curvature`` is given."""
    a = np.array(a, float).reshape(len(b), len(linear))
    diagonal = np.arange(0 if curvature is None else len(linear))
    program = Program(
        len(linear),
        (diagonal, diagonal),
        np.nonzero(a),
        np.array(equality, bool),
        lambda v: cone_constraints(v, cones),
    )
    numbers = [] if curvature is None else curvature, linear, a[np.nonzero(a)], b
    return program, Data(*(np.array(own, float) for own in numbers))


def solve(name, *args, options=None, **keywords):
    program, data = dense(*args, **keywords)
    return adapter_for(program, Session(name, options)).solve(data)


# The rows of each, and the only certificate with bᵀλ = -1.
EMPTY = {
    "bounds cross": ([[2, 0], [-1, 0], [1, 1]], [-4, 1, 0], [0, 0, 0], [0.5, 1, 0]),
    "fixed below a bound": ([[1, 0], [2, 0]], [-3, -2], [0, 1], [0.5, -0.25]),
    "short of capacity": ([[-1, 0], [0, -2], [1, 1]], [1, 4, -5], [0, 0, 1], [0.5, 0.25, 0.5]),
    "rows disagree": ([[1, 1], [1, 1]], [-1, -3], [1, 0], [-0.5, 0.5]),
    "empty row": ([[1, 1], [0, 0]], [0, -2], [0, 0], [0, 0.5]),
    "empty equation": ([[1, 1], [0, 0]], [0, 2], [0, 1], [0, -0.5]),
}


@pytest.mark.parametrize("curvature", [None, [1, 2]], ids=["LP", "QP"])
@pytest.mark.parametrize("case", EMPTY)
@pytest.mark.parametrize("name", LIVE)
def test_an_infeasible_program_comes_with_its_certificate(name, case, curvature):
    a, b, equality, expected = EMPTY[case]
    outcome = solve(name, a, b, equality, [0, 0], curvature)
    assert (outcome.status, outcome.v) == (INFEASIBLE, None)
    assert outcome.multipliers @ b < 0
    np.testing.assert_allclose(
        outcome.multipliers / -(outcome.multipliers @ b), expected, atol=1e-5
    )


def test_no_path_passes_off_an_earlier_solves_multipliers_as_a_certificate(solver):
    a, b, equality, expected = EMPTY["short of capacity"]
    program, data = dense(a, b, equality, [0, 0], [1, 2])
    adapter = adapter_for(program, Session(solver))
    assert adapter.solve(data._replace(offsets=np.array([1.0, 4, -2]))).status == SOLVED
    outcome = adapter.solve(data)
    assert outcome.status == INFEASIBLE
    if outcome.multipliers is not None:
        found = outcome.multipliers / -(outcome.multipliers @ b)
        np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("curvature", [None, [0, 0], [1, 0]])
@pytest.mark.parametrize("slope", [1, 1e-3])
@pytest.mark.parametrize("rows", [([[0, 1]], [0], [0]), ([[1, 1]], [0], [0]), ([], [], [])])
@pytest.mark.parametrize("name", LIVE)
def test_an_unbounded_program_is_called_so(name, rows, slope, curvature):
    assert solve(name, *rows, [0, -slope], curvature).status == UNBOUNDED


@pytest.mark.parametrize("curvature", [None, [0, 0]])
def test_a_linear_program_follows_the_merit_order(solver, curvature):
    # Plants with costs 1 and 3 meet a demand. The first has two caps, 4 and 2.
    a = [[1, 1], [1, 0], [0, 1], [-1, 0], [-2, 0]]
    program, data = dense(a, [-5, 0, 0, 4, 4], [1, 0, 0, 0, 0], [1, 3], curvature)
    adapter = adapter_for(program, Session(solver))
    for demand, v, multipliers in [(5, [2, 3], [3, 0, 0, 0, 1]), (1, [1, 0], [1, 0, 2, 0, 0])]:
        outcome = adapter.solve(data._replace(offsets=np.array([-demand, 0.0, 0, 4, 4])))
        np.testing.assert_allclose(outcome.v, v, atol=1e-6)
        np.testing.assert_allclose(outcome.multipliers, multipliers, atol=1e-6)


@pytest.mark.parametrize("curvature", [None, [0, 0]])
def test_highs_is_given_bounds_and_no_hessian(curvature):
    program, data = dense([[1, 1], [2, 0], [0, -1]], [-5, -2, 3], [1, 0, 0], [3, 1], curvature)
    adapter = adapter_for(program, Session("HIGHS"))
    np.testing.assert_allclose(adapter.solve(data).v, [2, 3])
    model = adapter.solver.getLp()
    assert (model.num_row_, adapter.solver.getHessianNumNz()) == (1, 0)
    np.testing.assert_equal([model.col_lower_, model.col_upper_], [[1, -np.inf], [np.inf, 3]])


@pytest.mark.parametrize("name", ["CLARABEL", "SCS"])
def test_projections_on_cones(name):
    matrix = np.array([[1.0, 2, -1], [2, -1, 0.5], [-1, 0.5, 0.3]])
    values, vectors = np.linalg.eigh(matrix)
    nearest = vectors * np.maximum(values, 0) @ vectors.T
    at, weights = ([0, 0, 1, 0, 1, 2], [0, 1, 1, 2, 2, 2]), np.sqrt([1, 2, 1, 2, 2, 1])
    point = np.concatenate([matrix[at] * weights, [1, 3, 4], [0, 2], [-3, 1], [-1]])
    expected = np.concatenate([nearest[at] * weights, [3, 1.8, 2.4], [1, 1], [0, 0], [0]])
    cones = [
        Semidefinite(np.arange(6)[None]),
        SecondOrder(np.array([[6, 7, 8]])),
        SecondOrder(np.array([[9, 10], [11, 12]])),
        SecondOrder(np.array([[13]])),
    ]
    outcome = solve(name, [], [], [], -point, np.ones(14), cones)
    np.testing.assert_allclose(outcome.v, expected, atol=2e-5)


def test_a_large_semidefinite_cone_is_built_without_a_dense_matrix():
    v, cone = cp.Variable(5050), Semidefinite(np.arange(5050)[None])
    tracemalloc.start()
    try:
        [made] = cone_constraints(v, [cone])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    # The dense matrix would take 400 MB.
    assert made.shape == (100, 100)
    assert peak < 5e6


def test_a_solver_prints_only_when_asked(solver, capfd):
    rows = [[1, 1]], [-1], [0], [0, 0], [1, 1]
    assert solve(solver, *rows).status == SOLVED
    assert solve(solver, *EMPTY["short of capacity"][:3], [0, 0], [1, 1]).status == INFEASIBLE
    assert capfd.readouterr() == ("", "")
    assert solve(solver, *rows, options={"verbose": True}).status == SOLVED
    assert solver.lower() in capfd.readouterr().out.lower()


@pytest.mark.parametrize("name", ["OSQP", "SCS"])
def test_a_solver_that_cannot_factor_says_so_only_in_the_outcome(name, capfd):
    program, data = dense([[1, 1]], [-1], [0], [0, 0], [1, 1])
    adapter = adapter_for(program, Session(name))
    for _ in range(2):
        outcome = adapter.solve(data._replace(curvature=np.full(2, -1e3)))
        assert outcome.status == FAILED
        assert outcome.detail
        np.testing.assert_allclose(adapter.solve(data).v, [0.5, 0.5], atol=1e-6)
    assert capfd.readouterr() == ("", "")


def test_other_threads_still_print_while_a_solver_is_silenced(capsys):
    def solver():
        print("the solver's")
        other = threading.Thread(target=print, args=["another's"])
        other.start()
        other.join()

    quiet, stream = Quiet({}), sys.stdout
    quiet(solver)
    assert sys.stdout is stream
    assert (capsys.readouterr().out, quiet.complaint) == ("another's\n", "the solver's")


def test_a_far_answer_of_highs_is_not_taken_for_an_unbounded_one():
    outcome = solve("HIGHS", [[-1, -1]], [1e6], [0], [0, -1], [1, 0])
    np.testing.assert_allclose(outcome.v, [-1, 1e6 + 1], atol=1e-5)


def test_repeated_entries_add_up(solver):
    # Minimize v₀² + v₁² subject to 3 v₀ + v₁ = 10.
    diagonal, pattern = np.array([0, 1, 0]), (np.zeros(3, int), np.array([0, 1, 0]))
    program = Program(2, (diagonal, diagonal), pattern, np.ones(1, bool), lambda v: [])
    data = Data(np.array([0.5, 2, 1.5]), np.zeros(2), np.array([1.0, 1, 2]), np.array([-10.0]))
    outcome = adapter_for(program, Session(solver)).solve(data)
    np.testing.assert_allclose([*outcome.v, *outcome.multipliers], [3, 1, 2], atol=1e-6)
