"""Expressions, constraints and models as text."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import vimodel as vm
from vimodel.presentation.notation import brief

q, s = cp.Variable(3, name="q"), cp.Variable(name="s")
X, tax = cp.Variable((3, 3), name="X"), cp.Parameter(name="tax", nonneg=True)

TEXTS = [
    (cp.multiply(120 - cp.sum(q) - [30, 35, 40], q), "(120 - sum(q) - [30, 35, 40]) * q"),
    (cp.sum(q) <= 55, "sum(q) <= 55"),
    (q >= 0, "q >= 0"),
    (q >= tax, "q >= tax"),
    (s + 1 == tax, "s + 1 == tax"),
    (X >> 0, "X >> 0"),
    (X + X.T >> np.eye(3), "X + X.T >> <3×3 matrix>"),
    (cp.SOC(s, q), "SOC(s, q)"),
    (cp.NonNeg(q), "q >= 0"),
    (s - (tax - 1), "s - (tax - 1)"),
    (s + -2.5, "s - 2.5"),
    (-(s + 1) * 2, "-(s + 1) * 2"),
    (s / (2 * tax), "s / (2 * tax)"),
    ((-s) ** 2 - s**2, "(-s) ** 2 - s ** 2"),
    ((s**2) ** -0.9, "(s ** 2) ** -0.9"),
    (cp.power(s, tax), "s ** tax"),
    (cp.sqrt(s + 1), "sqrt(s + 1)"),
    (cp.sum_squares(q) + cp.norm(q) + cp.norm(q, 3), "sum_squares(q) + norm(q) + norm(q, 3)"),
    (cp.sum(X, axis=1, keepdims=True), "sum(X, axis=1, keepdims=True)"),
    (cp.huber(s, 2) + cp.sum_largest(q, 2), "huber(s, 2) + sum_largest(q, 2)"),
    (X[0, 1:] + q[::2] + (X @ q)[[0, 2]], "X[0, 1:] + q[::2] + (X @ q)[[0, 2]]"),
    (cp.hstack([q, 2 * q]), "hstack([q, 2 * q])"),
    (cp.concatenate([X, X], axis=1), "concatenate([X, X], axis=1)"),
    (np.array([[1, 2, 3], [4, 5, 6.5]]) @ q, "[[1, 2, 3], [4, 5, 6.5]] @ q"),
    (sp.eye_array(3) @ q, "<3×3 sparse matrix> @ q"),
    (s + np.arange(10.0**6), "s + [0, 1, 2, …, 999999]"),
    (X - X[:1] - cp.multiply(X[:, :1], X), "X - X[:1] - X[:, :1] * X"),
    (cp.sum(np.ones((2, 1)) @ X[:1]), "sum([[1], [1]] @ X[:1])"),
    (cp.ceil(s), "ceil(s)"),
]


@pytest.mark.parametrize(("item", "text"), TEXTS, ids=[text for _, text in TEXTS])
def test_text(item, text):
    assert brief(item) == text


@pytest.mark.parametrize("seed", range(20))
def test_python_reads_the_text_as_the_same_number(seed):
    random = np.random.default_rng(seed)
    a, b = cp.Variable(name="a", value=0.7), cp.Variable(name="b", value=1.9)
    moves = [
        *(lambda u, v: u + v, lambda u, v: u - v, lambda u, v: u * v, lambda u, v: u / (v + 0.375)),
        *(lambda u, v: -u, lambda u, v: u**2, lambda u, v: u / v**3 if v.value else v),
    ]

    def grown(depth):
        if depth == 0:
            return [a, b, cp.Constant(-2.0), cp.Constant(1.25)][random.integers(4)]
        return moves[random.integers(len(moves))](grown(depth - 1), grown(random.integers(depth)))

    expression = grown(5)
    assert eval(brief(expression, 10_000), {"a": 0.7, "b": 1.9}) == pytest.approx(expression.value)


def test_deep_and_long_trees_are_cut_to_the_line():
    deep = s
    for _ in range(3000):
        deep = cp.exp(deep)
    assert brief(deep, 13) == "exp(exp(exp(…"
    assert brief(sum([s] * 1000, s), 13) == "s + s + s + …"


def test_a_game():
    game = vm.Game("Cournot with a quota")
    firms = game.players("firm", ["Ash", "Birch", "Cedar"], weight=[1, 2, 3])
    q = firms.variable("q", lower=0, upper=50)
    firms.maximize(cp.multiply(120 - cp.sum(q) - [30, 35, 40], q))
    game.subject_to(cp.sum(q) <= 55, name="quota")
    assert str(game).splitlines() == [
        "Game: Cournot with a quota",
        "",
        "Family firm (Ash, Birch, Cedar), weight [1, 2, 3]",
        "  choose 0 <= q[firm: 3] <= 50",
        "  maximize (120 - sum(q) - [30, 35, 40]) * q",
        "",
        "Shared constraints",
        "  quota: sum(q) <= 55",
    ]


def test_a_vi():
    vi = vm.VI()
    x, y = vi.variable("x", 2, upper=tax), vi.variable("y")
    vi.operator(x, np.add, of=[x, y])
    vi.operator(y, y - 1)
    vi.mixed_term(cp.norm1(x))
    assert str(vi).splitlines()[3:] == [
        "  x[2] <= tax, paired with add(x, y)",
        "  y, paired with y - 1",
        "  mixed term norm1(x)",
    ]


def test_many_players_are_abridged():
    game = vm.Game()
    for k in range(100):
        game.player(f"player {k}")
    assert str(game).endswith("… and 70 more players")


def test_a_refilled_mask_is_printed_as_it_was_declared():
    vi, mask = vm.VI(), np.zeros(4, bool)
    x = vi.variable("x", 4)
    for zone in (0, 1):
        mask[:] = np.array([0, 0, 1, 1]) == zone
        vi.subject_to(cp.sum(x[mask]) <= zone)
    assert "sum(x[[0, 1]]) <= 0" in str(vi)
    assert "sum(x[[2, 3]]) <= 1" in str(vi)


@pytest.mark.parametrize(
    ("key", "text"),
    [
        (lambda k: k, "[1, 0]"),
        (lambda k: (slice(1, None), k), "1:, [1, 0]"),
        (lambda k: (..., k), "..., [1, 0]"),
        (lambda k: (None, k, 2), "None, [1, 0], 2"),
        (lambda k: (k, slice(None), [3, 2]), "[1, 0], :, [3, 2]"),
        (lambda k: (1, slice(None), k), "1, :, [1, 0]"),
        (lambda k: np.eye(2, 3, dtype=bool), "[0, 1], [0, 1]"),
        (lambda k: k[:0], "[]"),
    ],
)
def test_a_refilled_index_is_printed_as_it_was_declared(key, text):
    index = np.array([1, 0])
    picked = cp.Variable((2, 3, 4), name="x")[key(index)]
    index[:] = 0
    assert brief(picked) == f"x[{text}]"
