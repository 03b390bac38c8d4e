"""Variational inequalities and complementarity problems."""

from typing import Any

from vimodel.dsl import arguments
from vimodel.dsl.model import WithOperators
from vimodel.errors import ModelError


class VI(WithOperators):
    """Find x in C with ⟨F(x), y − x⟩ + φ(y) − φ(x) ≥ 0 for all y in C.

    With bounds alone, this is the mixed complementarity problem.

    >>> import vimodel as vm
    >>> market = vm.VI("supply and demand")
    >>> price = market.variable("price", lower=0)
    >>> market.operator(price, 2 * price - (12 - price))
    >>> round(market.solve()[price], 9)
    4.0
    """

    _kind = "VI"

    def mixed_term(self, phi: Any) -> None:
        """φ: a scalar expression, which need not be smooth."""
        if self._declaration.mixed_term is not None:
            raise ModelError(
                "The VI already has a mixed term; add the terms up, and give their sum."
            )
        self._declaration.mixed_term = arguments.scalar_of(phi, "The mixed term")
        self._check_orders(self._declaration.mixed_term)
        self._changed()
