"""Labels follow expressions; ``sum_by`` and ``align`` are held against pandas."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import vimodel as vm

FIRMS, TOWNS = ["Ash", "Birch", "Cedar"], ["north", "south"]
WIDE = pd.DataFrame([[1.0, 2], [3, 4], [5, 7]], FIRMS, TOWNS).rename_axis(
    index="firm", columns="town"
)
LONG = WIDE.stack()
SPARSE = LONG.iloc[[5, 0, 2, 1]]


@pytest.fixture(scope="module")
def solved():
    vi = vm.VI()
    x, s = vi.variable("x", {"firm": FIRMS, "town": TOWNS}), vi.variable("s", SPARSE.index)
    vi.operator(x, x - vm.align(WIDE, x))
    vi.operator(s, s - vm.align(LONG, s))
    return vi.solve(), x, s


def by(table, name):
    return table.groupby(name, sort=False).sum()


FOLLOWED = {
    "elementwise": (lambda x, s: cp.exp(-x) / 2 + 1, np.exp(-LONG) / 2 + 1),
    "sum": (lambda x, s: cp.sum(x, axis=0), WIDE.sum()),
    "max": (lambda x, s: cp.max(x, axis=1), WIDE.max(axis=1)),
    "broadcast": (lambda x, s: np.ones((3, 2)) * 0 + x[0] + x, (WIDE + WIDE.iloc[0]).stack()),
    "kept axis": (lambda x, s: x / cp.sum(x, axis=1, keepdims=True), LONG / by(LONG, "firm")),
    "transpose": (lambda x, s: x.T, WIDE.T.stack()),
    "row": (lambda x, s: x[1], WIDE.iloc[1]),
    "slice": (lambda x, s: x[1:] - x[:-1], WIDE.diff()[1:].stack()),
    "list": (lambda x, s: x[[2, 0]], WIDE.iloc[[2, 0]].stack()),
    "mask": (lambda x, s: x[WIDE.to_numpy() > 3], LONG[LONG > 3]),
    "reversed": (lambda x, s: s - s[::-1], SPARSE - SPARSE.to_numpy()[::-1]),
    "product": (lambda x, s: x @ np.array([1, 10]), WIDE @ np.array([1, 10])),
    "flattened": (lambda x, s: cp.vec(x, order="F"), WIDE.T.stack().swaplevel()),
    "sum_by a name": (lambda x, s: vm.sum_by(s, "town"), by(SPARSE, "town")),
    "sum_by names": (lambda x, s: vm.sum_by(x, ["town", "firm"]), LONG.swaplevel()),
    "sum_by an array": (lambda x, s: vm.sum_by(s, x), SPARSE.reindex(LONG.index, fill_value=0)),
    "sum_by renamed": (
        lambda x, s: vm.sum_by(s, pd.Index(["west", *TOWNS], name="to"), rename={"town": "to"}),
        pd.Series({"west": 0.0, "north": 4, "south": 9}).rename_axis("to"),
    ),
    "align": (lambda x, s: vm.align(x.T, s), SPARSE),
    "align repeats": (lambda x, s: vm.align(x[:, 1], s), pd.Series([7.0, 2, 4, 2], SPARSE.index)),
    "align fills": (
        lambda x, s: vm.align(s, x, fill=-1),
        SPARSE.reindex(LONG.index, fill_value=-1),
    ),
}


@pytest.mark.parametrize("case", FOLLOWED)
def test_an_expression_has_the_table_that_pandas_gives(solved, case):
    (solution, x, s), (build, expected) = solved, FOLLOWED[case]
    table = solution.table(build(x, s))
    assert (table.index.names, list(table.index)) == (expected.index.names, list(expected.index))
    assert_allclose(table, expected, atol=1e-9)


def test_a_series_is_looked_up_whatever_its_order(solved):
    _, x, s = solved
    assert_allclose(vm.align(LONG.swaplevel()[::-1], s), SPARSE)
    assert_allclose(vm.align(SPARSE, x, fill=0), [[1, 2], [3, 0], [0, 7]])
    assert_allclose(
        vm.align(WIDE.north.rename_axis("who"), s, rename={"who": "firm"}), [5, 1, 3, 1]
    )
    assert_allclose(vm.sum_by(SPARSE, "town"), [9, 4])


MISTAKES = {
    "Missing: 'Cedar'": lambda x, s: vm.align(WIDE.north[:2], s),
    "nearest: 'ash'": lambda x, s: vm.align(WIDE.north.rename({"Ash": "ash"}), s, fill=0),
    "repeat 'Ash' in rows 0, 3": lambda x, s: vm.align(WIDE.north.iloc[[0, 1, 2, 0]], s),
    "Did you mean 'town'": lambda x, s: vm.sum_by(s, "towns"),
    "'south'.*rows 0, 3": lambda x, s: vm.sum_by(s, pd.Index(["north"], name="town")),
    "rename has 'city'": lambda x, s: vm.sum_by(s, "town", rename={"city": "town"}),
    "has no labels": lambda x, s: vm.sum_by(np.ones((2, 4)) @ s, "town"),
    "'town'.*not among": lambda x, s: vm.align(LONG, x[:, 0]),
    r"pd\.Series": lambda x, s: vm.align({"Ash": 1}, s),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(solved, message):
    with pytest.raises(vm.ModelError, match=message):
        MISTAKES[message](*solved[1:])


def test_fill_does_not_hide_a_misspelt_key(solved):
    s, contracts = solved[2], pd.Series({"Brich": 50.0, "Ash": 5.0}).rename_axis("firm")
    with pytest.warns(UserWarning, match=r"'Brich' \(nearest: 'Birch'\)") as caught:
        vm.align(contracts, s, fill=0)
    assert caught[0].filename == __file__
    # A spare key that is like no filled one is another firm's.
    assert_allclose(vm.align(contracts.rename({"Brich": "Yew"}), s, fill=0), [0, 5, 0, 5])


def test_the_cell_that_made_a_column_text_comes_first():
    towns = pd.Index([7, 9, 23, 44, 58, 61, 101], name="town")
    as_read = pd.Index([*map(str, towns[:-1]), "1O1"], name="town")
    with pytest.raises(vm.ModelError, match=r"Missing: '1O1'.*as text") as error:
        vm.align(pd.Series(1.0, towns), as_read)
    assert "fill" not in str(error.value)


@pytest.mark.parametrize(
    "declare",
    [
        lambda vi, a, b: vi.operator(a, a - b),
        lambda vi, a, b: vi.operator(a, 2 * b),
        lambda vi, a, b: vi.subject_to(a <= b),
        lambda vi, a, b: vi.mixed_term(a @ b),
        lambda vi, a, b: vi.subject_to(cp.sum(cp.multiply(a, b)) <= 1),
    ],
)
def test_the_same_labels_in_two_orders_warn(declare):
    vi = vm.VI()
    a, b = vi.variable("a", SPARSE.index), vi.variable("b", SPARSE.index[::-1])
    with pytest.warns(UserWarning, match=r"different orders.*vm\.align") as caught:
        declare(vi, a, b)
    assert [warning.filename for warning in caught] == [__file__]


def test_labels_survive_depth_and_pickling():
    vi = vm.VI()
    x = deep = vi.variable("x", SPARSE.index)
    for _ in range(1200):
        deep = -deep
    vi.operator(x, deep - vm.align(LONG, x))
    assert list(vi.solve().table(deep).index) == list(SPARSE.index)
    copy = pickle.loads(pickle.dumps(vi))
    assert_allclose(copy.solve().table(vm.sum_by(copy.variables["x"], "town")), [9, 4])
