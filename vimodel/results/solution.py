"""The result of a solve."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from vimodel.certificate.certificate import Certificate, certified_point
from vimodel.certificate.point import CertifiedPoint
from vimodel.compile.constraints import shaped_dual
from vimodel.compile.layout import as_expression
from vimodel.declaration.records import (
    Constraint,
    ConstraintRecord,
    Expression,
    PlayerRecord,
    Variable,
    player_record,
)
from vimodel.errors import ModelError, Status
from vimodel.labels.constraints import dual_parts
from vimodel.labels.inference import Inference, filled
from vimodel.labels.tables import LabelledArray
from vimodel.numerics.arrays import Floats
from vimodel.presentation.curves import Curve, draw_convergence, run_name
from vimodel.presentation.solutions import Summary, headline, solution_html, solution_text
from vimodel.results import export
from vimodel.results.conflict import Clash
from vimodel.results.duals import bound_multipliers, multipliers_of, records_of
from vimodel.results.sensitivity import sensitivity
from vimodel.results.stats import Stats
from vimodel.results.tables import arrays_of, named, slopes, whole
from vimodel.results.values import plain, value_at
from vimodel.subproblems.shown import shown

# The columns that every history has.
HISTORY_COLUMNS = ("residual", "seconds", "operator_calls", "subproblem_solves")


class Trace(NamedTuple):
    """What a solve left behind on its way."""

    # The rows of the history.
    rows: list[dict[str, Any]]
    # The start and the iterates, if the model has two unknowns.
    path: list[Floats]
    # As in ``Work``.
    programs: dict[str, Any]
    boxes: list[tuple[Floats, Floats, float]]
    conflict: list[Clash] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """The subproblems are caches of the compiled model, and are not pickled."""
        return Trace, (self.rows, self.path, {}, self.boxes, self.conflict)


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
    _trace: Trace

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

        index = pd.RangeIndex(1, len(self._trace.rows) + 1, name="iteration")
        return pd.DataFrame(self._trace.rows or {name: [] for name in HISTORY_COLUMNS}, index=index)

    @property
    def subproblems(self) -> Mapping[str, Any]:
        """The run's subproblems as CVXPY problems in the model's names, with its last data."""
        return _Subproblems(self._trace.programs)

    @property
    def conflict(self) -> Any:
        """A DataFrame (``name``, ``label``, ``kind``) of what cannot all hold, none of it needless.

        It is None unless the status is ``infeasible``, or ``no_equilibrium`` by linear conditions.
        """
        import pandas as pd

        return None if self._trace.conflict is None else pd.DataFrame(self._trace.conflict)

    def __getitem__(self, expression: Expression) -> Any:
        """The value of an expression in the model's variables and parameters."""
        point = point_of(self)
        return value_at(point.instance, point.x, expression)

    # Without this, Python would iterate by asking for sol[0], sol[1], … for ever.
    __iter__ = None

    def dual(self, constraint: Constraint, player: Any = None) -> Any:
        """A constraint's multiplier; with a player, what that player pays in its own payoff."""
        if isinstance(constraint, list | tuple):
            return [self.dual(item, player) for item in constraint]
        point = point_of(self)
        constraint = point.instance.layout.own(constraint)
        records = records_of(point.instance, constraint, player)
        multipliers = sum(multipliers_of(point, record, self.solved) for record in records)
        if player is not None and records[0].owner is None:
            layout = point.instance.layout
            family = layout.player(player)
            weights = point.instance.weights[layout.members(family)].reshape(family.shape)
            if weights.ndim:
                shaped = (
                    shaped_dual(constraint, multipliers / w, self.__getitem__) for w in weights
                )
                return np.array(list(shaped))
            multipliers = multipliers / weights
        return shaped_dual(constraint, np.asarray(multipliers), self.__getitem__)

    def bound_duals(self, variable: Variable) -> tuple[Any, Any]:
        """The multipliers of a variable's lower and upper bounds, unweighted."""
        layout = point_of(self).instance.layout
        record, (lower, upper) = layout.record(variable), bound_multipliers(point_of(self))
        return plain(layout.value(record, lower)), plain(layout.value(record, upper))

    def payoff(self, player: Any) -> Any:
        """A player's objective as declared; an array for a family."""
        return _payoff(point_of(self), point_of(self).instance.layout.player(player))

    def table(self, variable: Any) -> Any:
        """A pandas Series by label: of any expression, a constraint's duals or a player's payoffs.

        A variable or a constraint may be given by its name.
        """
        return _labelled(self, variable).series()

    def frame(self, variable: Any) -> Any:
        """A DataFrame of a variable's ``value``, ``lower`` and ``upper`` bounds, and ``marginal``.

        The marginal is the lower bound's multiplier less the upper bound's: what one more unit
        would cost the variable's owner, or the value of its operator.
        """
        instance, layout = point_of(self).instance, point_of(self).instance.layout
        record = layout.named(variable) if isinstance(variable, str) else layout.record(variable)
        below, above = self.bound_duals(record.variable)
        return (
            self.table(record.variable)
            .to_frame("value")
            .assign(
                lower=layout.value(record, instance.lower).ravel(),
                upper=layout.value(record, instance.upper).ravel(),
                marginal=np.ravel(below - above),
            )
        )

    def sensitivity(self, expression: Any, parameter: Any, *, tidy: bool = False) -> Any:
        """d expression / d parameter at the equilibrium; a constraint stands for its dual.

        The shape is the expression's followed by the parameter's; with ``tidy`` it is a Series
        under their labels. Where the derivative does not exist, ``ModelError`` says why.
        """
        if not self.solved:
            raise ModelError(
                f"There is no equilibrium to differentiate: the status is {self.status}."
            )
        instance = point_of(self).instance
        expression, parameter = map(instance.layout.own, (expression, parameter))
        values = sensitivity(point_of(self), expression, parameter)
        if not tidy:
            return values
        declaration = instance.formulation.declaration
        return slopes(_labelled(self, expression), parameter, declaration, values).series()

    def to_dict(self) -> dict[str, Any]:
        """The solution as strict JSON data; see docs/results.md for the format."""
        return export.to_dict(summary_of(self))

    def save(self, path: Any) -> None:
        """Write ``to_dict()`` as a JSON file, whole or not at all. ``vm.load`` reads it."""
        export.save(self.to_dict(), path)

    def plot(self, ax: Any = None) -> Any:
        """A Matplotlib figure of the residual at each iteration; ``vm.plot`` has others."""
        return draw_convergence([curve_of(self, run_name(self.method, self.status))], ax=ax)

    def _repr_html_(self) -> str:
        return solution_html(summary_of(self))

    def __str__(self) -> str:
        return solution_text(summary_of(self))

    def __repr__(self) -> str:
        return f"<Solution: {headline(summary_of(self))}>"


def point_of(solution: Solution) -> CertifiedPoint:
    return certified_point(solution.certificate)


def trace_of(solution: Solution) -> Trace:
    return solution._trace


def summary_of(solution: Solution) -> Summary:
    point = point_of(solution)

    def dual(record: ConstraintRecord) -> Any:
        multipliers = multipliers_of(point, record, solution.solved)
        return shaped_dual(record.constraint, multipliers, solution.__getitem__)

    return Summary(
        point.instance.formulation.declaration,
        *(solution.status, solution.method, solution.iterations),
        *(point.residual, point.violation, solution.message),
        *(solution.__getitem__, partial(_payoff, point), dual),
    )


def curve_of(solution: Solution, name: str) -> Curve:
    point = point_of(solution)
    last = {"residual": point.residual, "seconds": solution.stats.seconds}
    title = point.instance.formulation.declaration.name
    return Curve(name, title, solution.history, last, point.tol)


def _labelled(solution: Solution, item: Any) -> LabelledArray:
    """The numbers behind ``table``."""
    instance = point_of(solution).instance
    if isinstance(item, str):
        return named(arrays_of(summary_of(solution)), item)
    if isinstance(item, cp.Constraint):
        record = records_of(instance, instance.layout.own(item), None)[0]
        return whole(dual_parts(record, solution.dual(item)))
    if player := player_record(item):
        # A family's name is its index's already.
        name = "payoff" if player.axis else player.name
        return LabelledArray(name, player.axes, solution.payoff(item))
    expression = as_expression(item, "What a table shows")
    name = expression.name() if isinstance(expression, cp.Variable | cp.Parameter) else "value"
    axes = filled(Inference().axes(expression), expression.shape)
    return LabelledArray(name, axes, solution[expression])


def _payoff(point: CertifiedPoint, player: PlayerRecord) -> Any:
    instance = point.instance

    def costs() -> Floats:
        formulation = instance.formulation
        with formulation.in_use():
            # Payoffs need no function operator, which an unpickled solution may not have.
            tape = formulation.declared
            tape = tape.only("costs") if formulation.callbacks else tape
            return tape("costs", p=instance.p, x=point.x, y=point.x)

    own = point.cached("costs", costs)[instance.layout.members(player)]
    return plain((0.0 - own if player.maximizes else own).reshape(player.shape))


class _Subproblems(Mapping[str, Any]):
    """Builds each problem when it is first looked at: the solvers do not need it."""

    def __init__(self, used: dict[str, Any]) -> None:
        self._used = used

    def __getitem__(self, name: str) -> Any:
        return shown(*self._used[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._used)

    def __len__(self) -> int:
        return len(self._used)

    def __repr__(self) -> str:
        return f"<subproblems: {', '.join(self._used) or 'none'}>"
