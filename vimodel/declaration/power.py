"""The CVXPY atom behind ``vm.power``. CVXPY's own power takes a single exponent."""

from typing import Any

import numpy as np
from cvxpy.atoms.elementwise.elementwise import Elementwise

from vimodel.declaration.records import Expression


class EntrywisePower(Elementwise):
    """Its arguments are the base and the exponent.

    Curvature depends on each exponent's value, so CVXPY is told of none. The tape finds it.
    """

    @property
    def p(self) -> Expression:
        """The exponent, under the name that it has in CVXPY's power."""
        return self.args[1]

    def numeric(self, values: list[Any]) -> Any:
        dense = (value.toarray() if hasattr(value, "toarray") else value for value in values)
        return np.power(*dense, dtype=float)

    def sign_from_args(self) -> tuple[bool, bool]:
        return self.args[0].is_nonneg(), False

    def is_atom_convex(self) -> bool:
        return False

    def is_atom_concave(self) -> bool:
        return False

    def is_incr(self, idx: int) -> bool:
        return False

    def is_decr(self, idx: int) -> bool:
        return False

    def _grad(self, values: list[Any]) -> list[None]:
        return [None, None]
