"""The result of a solve."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from vimodel.arrays import Floats
from vimodel.certificate.certificate import Certificate
from vimodel.compile.constraints import shaped_dual
from vimodel.compile.instance import Instance
from vimodel.declaration import Constraint, ConstraintRecord, Expression, Variable, brief
from vimodel.errors import ModelError
from vimodel.labels import pandas_index
from vimodel.plot import convergence
from vimodel.results import export, html, text
from vimodel.results.sensitivity import sensitivity
from vimodel.results.status import Stats, Status
from vimodel.results.values import plain, value_at
from vimodel.subproblems.solvers import parameterized


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A point, its multipliers, and how it was found. Later solves do not change it.

    >>> import vimodel as vm
    >>> vi = vm.VI()
    >>> x = vi.variable("x")
    >>> vi.operator(x, x - 3)
    >>> cap = vi.subject_to(x <= 1)
    >>> solution = vi.solve()
    >>> solution.status, round(solution[2 * x], 9), round(solution.dual(cap), 9)
    ('solved', 2.0, 2.0)
    """

    status: Status
    method: str
    iterations: int
    message: str
    stats: Stats
    certificate: Certificate
    _rows: list[dict[str, Any]] = field(repr=False)
    _used: dict[str, Any] = field(repr=False)
    _boxes: list[tuple[Floats, Floats, float]] = field(repr=False)
    _path: list[Floats] = field(repr=False, default_factory=list)

    @property
    def solved(self) -> bool:
        return self.status == Status.SOLVED

    @property
    def residual(self) -> float:
        """The certificate's residual."""
        return self.certificate.residual

    @property
    def history(self) -> Any:
        """A DataFrame with a row for each iteration."""
        import pandas as pd

        index = pd.RangeIndex(1, len(self._rows) + 1, name="iteration")
        return pd.DataFrame(self._rows or {"residual": [], "seconds": []}, index=index)

    @property
    def subproblems(self) -> Mapping[str, Any]:
        """The cached, parameterized CVXPY problems behind the run, holding its last data."""
        return _Subproblems(self._used, self.stats.solver or "")

    def __getitem__(self, expression: Expression) -> Any:
        """The value of an expression in the model's variables and parameters."""
        return value_at(self._instance, self.certificate._x, expression)

    # Without this, Python would iterate by asking for sol[0], sol[1], … for ever.
    __iter__ = None

    def dual(self, constraint: Constraint, player: Any = None) -> Any:
        """A constraint's multiplier; with a player, what that player pays in its own payoff."""
        if isinstance(constraint, list | tuple):
            return [self.dual(item, player) for item in constraint]
        records = self._records(constraint, player)
        multipliers = sum(self._multipliers(record) for record in records)
        if player is not None and records[0].owner is None:
            weights = self._weights(self.certificate._record(player))
            if weights.ndim:
                shaped = (
                    shaped_dual(constraint, multipliers / w, self.__getitem__) for w in weights
                )
                return np.array(list(shaped))
            multipliers = multipliers / weights
        return shaped_dual(constraint, np.asarray(multipliers), self.__getitem__)

    def bound_duals(self, variable: Variable) -> tuple[Any, Any]:
        """The multipliers of a variable's lower and upper bounds, unweighted."""
        instance, first = self._instance, self.certificate._first
        layout, n = instance.layout, instance.layout.size
        record, x, force = layout.record(variable), self.certificate._x, first.g[:n]
        reach = np.abs(force) / first.scale.rows[:n] * first.scale.columns[:n]
        force = force / instance.weights_of(layout.owner)
        lower = np.where((force > 0) & (x - instance.lower <= reach), force, 0.0)
        upper = np.where((force < 0) & (instance.upper - x <= reach), -force, 0.0)
        return plain(layout.value(record, lower)), plain(layout.value(record, upper))

    def payoff(self, player: Any) -> Any:
        """A player's objective as declared; an array for a family."""
        return self._payoff(self.certificate._record(player))

    def table(self, variable: Variable) -> Any:
        """A variable's values as a pandas Series, indexed by its labels."""
        import pandas as pd

        record = self._instance.layout.record(variable)
        index = pandas_index(record.axes) if record.axes else pd.Index([record.name])
        return pd.Series(np.ravel(self[variable]), index=index, name=record.name)

    def sensitivity(self, expression: Any, parameter: Any) -> Any:
        """d expression / d parameter at the equilibrium; a constraint stands for its dual.

        The shape is the expression's followed by the parameter's. Where the derivative does not
        exist, ``ModelError`` says why.
        """
        return sensitivity(self, expression, parameter)

    def to_dict(self) -> dict[str, Any]:
        """The solution as strict JSON data; see docs/results.md for the format."""
        return export.to_dict(self)

    def plot(self, ax: Any = None) -> Any:
        """A Matplotlib figure of the residual at each iteration; ``vm.plot`` has others."""
        return convergence(self, ax=ax)

    def _repr_html_(self) -> str:
        return html.solution_html(self)

    def __str__(self) -> str:
        return text.solution_text(self)

    def __repr__(self) -> str:
        return f"<Solution: {text.headline(self)}>"

    @property
    def _instance(self) -> Instance:
        return self.certificate._instance

    def _weights(self, player: Any) -> Floats:
        return self._instance.weights[self._instance.layout.members(player)].reshape(player.shape)

    def _payoff(self, player: Any) -> Any:
        instance, x = self._instance, self.certificate._x

        def costs() -> Floats:
            with instance.formulation.lock, np.errstate(all="ignore"):
                return instance.formulation.declared("costs", p=instance.p, x=x, y=x)

        own = self.certificate._cached("costs", costs)[instance.layout.members(player)]
        return plain((0.0 - own if player.maximizes else own).reshape(player.shape))

    def _records(self, constraint: Constraint, player: Any) -> list[ConstraintRecord]:
        records = [r for r in self._instance.formulation.placed if r.constraint is constraint]
        if not records:
            raise ModelError(
                f"{brief(constraint)} is not one of this model's constraints. Keep the object that "
                "subject_to returns, and pass that."
            )
        if player is not None:
            record = self.certificate._record(player)
            records = [r for r in records if r.owner is record] or [
                r for r in records if not r.owner
            ]
            if not records:
                raise ModelError(
                    f"The constraint {brief(constraint)} does not bind '{record.name}'."
                )
        if len({r.owner for r in records}) > 1:
            names = ", ".join(r.owner.name if r.owner else "the game" for r in records)
            raise ModelError(
                f"The constraint {brief(constraint)} was declared by {names}, each with its own "
                "multiplier. Say whose you mean: dual(constraint, player)."
            )
        return records

    def _multipliers(self, record: ConstraintRecord) -> Floats:
        """The multipliers of one declaration of a constraint; unweighted if a player's own."""
        instance = self._instance
        rows = instance.formulation.placed[record]
        weights = instance.weights_of(instance.formulation.row_owner[rows])
        first, at = self.certificate._first, instance.lifted.size + rows
        multipliers = first.w[at]
        if self.solved:
            # What a solver leaves on a slack constraint is noise.
            slack = first.g[at] / first.scale.rows[at] > multipliers / first.scale.columns[at]
            multipliers = np.where(
                slack & instance.formulation.rows.inequality[rows], 0.0, multipliers
            )
        return np.asarray(multipliers / weights + 0.0)

    def _dual(self, record: ConstraintRecord) -> Any:
        return shaped_dual(record.constraint, self._multipliers(record), self.__getitem__)


class _Subproblems(Mapping[str, Any]):
    """Builds each problem when it is first looked at: the live solvers do not need it."""

    def __init__(self, used: dict[str, Any], solver: str) -> None:
        self._used, self._solver = used, solver

    def __getitem__(self, name: str) -> Any:
        program, data = self._used[name]
        form = parameterized(program, self._solver)
        form.load(data)
        return form.problem

    def __iter__(self) -> Iterator[str]:
        return iter(self._used)

    def __len__(self) -> int:
        return len(self._used)

    def __repr__(self) -> str:
        return f"<subproblems: {', '.join(self._used) or 'none'}>"
