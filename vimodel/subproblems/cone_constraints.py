"""Second-order and semidefinite cones as CVXPY constraints."""

from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from vimodel.complementarity.cones import Cone, SecondOrder, order_of, triangle
from vimodel.declaration.records import Constraint, Expression


def cone_constraints(v: Any, cones: Iterable[Cone]) -> list[Constraint]:
    """The constraints that put each row of ``v[cone.index]`` in its cone."""
    made = []
    for cone in cones:
        at = cone.index
        if not isinstance(cone, SecondOrder):
            order = order_of(at.shape[1])
            smat = _smat(order)
            made += [cp.reshape(smat @ v[own], (order, order), order="C") >> 0 for own in at]
        elif at.shape[1] == 1:
            made.append(v[at[:, 0]] >= 0)
        elif len(at) == 1:
            made.append(cp.SOC(v[at[0, 0]], v[at[0, 1:]]))
        else:
            made.append(cp.SOC(v[at[:, 0]], v[at[:, 1:]], axis=1))
    return made


def _smat(order: int) -> Expression:
    """The sparse matrix that takes a symmetric matrix's stored form to all of its entries."""
    rows, columns, weights = triangle(order)
    places = np.empty((order, order), dtype=int)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    stored = places.ravel()
    matrix = sp.csr_array((1 / weights[stored], (np.arange(order**2), stored)))
    return cp.Constant(matrix, name="smat")
