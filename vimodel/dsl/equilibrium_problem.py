"""Equilibrium problems given by a bifunction."""

from typing import Any

import cvxpy as cp

from vimodel.declaration.records import Variable
from vimodel.dsl import arguments
from vimodel.dsl.model import Model
from vimodel.errors import ModelError
from vimodel.labels.inference import carry


class EquilibriumProblem(Model):
    """Find x in C with f(x, y) ≥ 0 for all y in C. Constraints are written in x.

    >>> import vimodel as vm
    >>> problem = vm.EquilibriumProblem()
    >>> x = problem.variable("x", lower=0)
    >>> y = problem.trial(x)
    >>> problem.bifunction((x + y - 4) * (y - x))
    >>> round(problem.solve()[x], 9)
    2.0
    """

    _kind = "EquilibriumProblem"

    def trial(self, x: Variable) -> Variable:
        """The variable y that goes with x."""
        record = self._record_of(x, "trial")
        if record.trial is None:
            attributes = {"symmetric": True} if record.symmetric else {}
            record.trial = cp.Variable(x.shape, name=f"trial({record.name})", **attributes)
            carry(record.trial, record.axes, f"'{record.trial.name()}'")
        return record.trial

    def bifunction(self, f: Any, f2: Any = None) -> None:
        """f, with f(x, x) = 0; or the two parts of f that ``splitting`` keeps apart."""
        if self._declaration.parts:
            raise ModelError("The problem already has a bifunction.")
        parts = (f,) if f2 is None else (f, f2)
        self._declaration.parts = tuple(
            arguments.scalar_of(part, "The bifunction") for part in parts
        )
        for part in self._declaration.parts:
            self._check_orders(part)
        self._changed()
