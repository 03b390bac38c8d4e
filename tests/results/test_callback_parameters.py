"""A slope never leaves out what a parameter does through a CallbackParam."""

import pickle

import cvxpy as cp
import pytest

import vimodel as vm


def solved(right_side):
    vi = vm.VI()
    x = vi.variable("x")
    vi.operator(x, 2 * x - right_side)
    return vi.solve(), x


CALLBACKS = {
    "value": lambda a: lambda: a.value**2,
    "expression": lambda a: lambda: (3 * a + 1).value,
    "another callback": lambda a: lambda: cp.CallbackParam(lambda: a.value).value,
}


@pytest.mark.parametrize("direct", [False, True])
@pytest.mark.parametrize("way", CALLBACKS)
def test_no_slope_by_a_parameter_that_a_callback_reads(way, direct):
    a = cp.Parameter(name="a", value=3.0)
    b = cp.CallbackParam(CALLBACKS[way](a), name="b")
    sol, x = solved(a + b if direct else b)
    with pytest.raises(vm.ModelError, match="CallbackParam 'b' reads 'a'"):
        sol.sensitivity(x, a)
    assert (type(a), a.value) == (cp.Parameter, 3)


def test_a_callback_in_the_expression_alone_counts():
    a = cp.Parameter(name="a", value=3.0)
    sol, x = solved(a)
    with pytest.raises(vm.ModelError, match="CallbackParam 'b' reads 'a'"):
        sol.sensitivity(x * cp.CallbackParam(lambda: a.value, name="b"), a)


def test_slopes_by_the_callback_and_by_other_parameters():
    a, c = cp.Parameter(value=3.0), cp.Parameter(value=5.0)
    b = cp.CallbackParam(lambda: a.value**2)
    sol, x = solved(b * c)
    a.value = 1.0
    assert sol.sensitivity(x, b) == pytest.approx(5 / 2)
    assert sol.sensitivity(x, c) == pytest.approx(9 / 2)


def test_a_pickled_solution_cannot_tell_what_its_callback_read():
    a = cp.Parameter(name="a", value=3.0)
    b = cp.CallbackParam(lambda: a.value**2, name="b")
    sol, x = solved(a + b)
    copy = pickle.loads(pickle.dumps(sol))
    assert copy[x] == pytest.approx(6)
    with pytest.raises(vm.ModelError, match="callback of 'b'"):
        copy.sensitivity(x, a)
