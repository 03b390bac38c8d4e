"""``vm.power``: checking its arguments."""

from typing import Any

import cvxpy as cp
import numpy as np

from vimodel.compile.layout import as_expression
from vimodel.declaration.power import EntrywisePower
from vimodel.declaration.records import Expression
from vimodel.declaration.serialization import leaves_first
from vimodel.errors import ModelError
from vimodel.presentation.notation import brief


def power(x: Any, p: Any) -> Expression:
    """x ** p entry by entry, where p is an array or an expression in parameters. They broadcast.

    >>> power([4, 2, 0], [0.5, 3, 0]).value
    array([2., 8., 1.])
    """
    base, exponent = as_expression(x, "The base of power"), as_expression(p, "The exponent")
    # CVXPY's own search for variables recurses, which a deep expression would not survive.
    if any(isinstance(node, cp.Variable) for node in leaves_first([exponent])):
        raise ModelError(
            f"The exponent {brief(exponent)} has variables; it must be numbers or an expression "
            "in parameters. For a positive base x, write cp.exp(cp.multiply(p, cp.log(x)))."
        )
    try:
        np.broadcast_shapes(base.shape, exponent.shape)
    except ValueError:
        raise ModelError(
            f"The base {brief(base)} has the shape {base.shape} and the exponent has "
            f"{exponent.shape}, which do not broadcast."
        ) from None
    if base.is_complex() or exponent.is_complex():
        raise ModelError("The base and the exponent of power must be real.")
    return EntrywisePower(base, exponent)
