"""Each way of factoring a Newton matrix, against a dense solve."""

import numpy as np
import pytest
import scipy.sparse as sp

from vimodel.complementarity.cones import SecondOrder, Semidefinite
from vimodel.complementarity.linear import LinearSolver, condensed


def blocks_and_hubs(count, size, hubs, random):
    """Banded blocks whose entries all feed, and read, one of several aggregates."""
    n = count * size
    bands = random.uniform(-1, 1, (2, n)) * (np.arange(n) % size != 0)
    interior = sp.diags_array([bands[0, 1:], bands[1, 1:]], offsets=[-1, 1], shape=(n, n)).tocsr()
    interior.eliminate_zeros()
    if not hubs:
        return interior, n
    link = sp.csr_array((random.uniform(0.5, 1, n), (np.arange(n) % hubs, np.arange(n))))
    return sp.block_array([[interior, link.T], [link, -sp.eye_array(hubs)]], format="csr"), n


@pytest.mark.parametrize(
    ("count", "size", "hubs", "way"),
    [
        (10, 5, 3, "dense"),
        (900, 1, 2, "bordered"),
        (100, 9, 60, "bordered"),
        (1, 900, 2, "bordered"),
        (1, 900, 0, "sparse"),
        (14, 300, 300, "iterative"),
    ],
)
def test_every_factorization_solves_the_same_system(count, size, hubs, way):
    random = np.random.default_rng(0)
    jacobian, n = blocks_and_hubs(count, size, hubs, random)
    shift, right = random.uniform(2.5, 9, n), random.normal(size=n)
    fixed = random.random(n) < 0.2
    solver = LinearSolver(random.uniform(0.1, 10, n), random.uniform(0.1, 10, n), n)
    step = solver.factor(jacobian, shift, fixed)(right)

    full = jacobian[:n, :n] + sp.diags_array(shift) + jacobian[:n, n:] @ jacobian[n:, :n]
    assert np.abs((full @ step - right)[~fixed]).max() < 1e-6
    assert not step[fixed].any()
    pattern = solver._pattern
    bordered = pattern and pattern.bordered
    used = "iterative" if bordered and bordered.iterative else "bordered" if bordered else "sparse"
    assert (used if pattern else "dense") == way


@pytest.mark.parametrize("cone", [SecondOrder, Semidefinite])
def test_projections_on_cones(cone):
    cones, random = cone(np.arange(180).reshape(30, 6)), np.random.default_rng(0)
    v, direction = random.normal(size=(2, 30, 6)) + random.normal(size=(30, 1)) * cones.identity()
    inside = cones.project(v)
    # Moreau: v is the difference of two orthogonal points of the cone.
    assert min(cones.least(inside).min(), cones.least(inside - v).min()) > -1e-12
    assert np.abs(cones.product(inside, inside - v)).max() < 1e-12
    change = (cones.project(v + 1e-6 * direction) - cones.project(v - 1e-6 * direction)) / 2e-6
    assert np.einsum("kij,kj->ki", cones.derivative(v), direction) == pytest.approx(
        change, abs=1e-7
    )


def test_many_nested_hubs_are_multiplied_out():
    n, hubs, random = 20, 1200, np.random.default_rng(0)
    full = random.normal(size=(n + hubs, n + hubs))
    full[n:, n:] = np.tril(full[n:, n:] * (random.random((hubs, hubs)) < 2e-3), -1) - np.eye(hubs)
    expected = full[:n, :n] - full[:n, n:] @ np.linalg.solve(full[n:, n:], full[n:, :n])
    np.testing.assert_allclose(condensed(sp.csr_array(full), n), expected, atol=1e-9)
