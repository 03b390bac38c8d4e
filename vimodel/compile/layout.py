"""Where each variable and parameter lies in the flat vectors x and p."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from vimodel.compile import matrices
from vimodel.compile.lowering import Lowering
from vimodel.compile.parameters import current_value
from vimodel.compile.user_data import fitted, holds_expressions, real_array
from vimodel.complementarity.cones import packed, triangle, unpacked
from vimodel.declaration.records import (
    ConstraintRecord,
    Declaration,
    Expression,
    Parameter,
    PlayerRecord,
    VariableRecord,
    player_record,
)
from vimodel.errors import ModelError
from vimodel.labels.index_sets import is_pandas
from vimodel.labels.naming import Entry, entry_at
from vimodel.numerics.arrays import Floats, Ints
from vimodel.numerics.tolerances import ASYMMETRY
from vimodel.presentation.notation import brief
from vimodel.presentation.spelling import capitalized, nearest
from vimodel.tape.deviation import NOBODY
from vimodel.tape.graph import Graph, joined

NO_INTEGERS = (
    "cannot be integer or boolean: variables are continuous. Relax it to an interval, or let the "
    "player choose probabilities over its options."
)


class Layout:
    """Variables in the order declared, each in C order; symmetric ones in their stored form."""

    def __init__(self, declaration: Declaration) -> None:
        self.records = declaration.variables
        self.where: dict[VariableRecord, slice] = {}
        self.first_member: dict[PlayerRecord, int] = {}
        self.players = 0
        for player in declaration.players:
            self.first_member[player] = self.players
            self.players += player.count
        self.size = 0
        for record in self.records:
            size = record.variable.size
            if record.symmetric:
                size = size // record.shape[-1] * (record.shape[-1] + 1) // 2
            self.where[record] = slice(self.size, self.size + size)
            self.size += size
        # The player, counting each member of a family, that owns each entry of x.
        self.owner = joined(self.owners(r, own.stop - own.start) for r, own in self.where.items())
        self._records = {id(record.variable): record for record in self.records}
        self._named = {record.name: record for record in self.records}
        # In an unpickled solution: its variables, parameters and constraints, by CVXPY's ids.
        self.copies: dict[int, list[Any]] = {}

    def own(self, item: Any) -> Any:
        """An unpickled solution's copy of a leaf or a constraint; otherwise the item itself.

        Ids may collide between processes, so the two must also be written alike.
        """
        if self.copies and isinstance(item, cp.Variable | cp.Parameter | cp.Constraint):
            for copy in self.copies.get(item.id, ()):
                if copy is item or (copy.shape == item.shape and brief(copy) == brief(item)):
                    return copy
        return item

    @cached_property
    def chooser(self) -> Ints:
        """``owner``, but in a model with no players every entry is player 0's."""
        return self.owner if self.players else np.zeros(self.size, dtype=np.int32)

    def members(self, player: PlayerRecord) -> Ints:
        """The numbers of a player's members."""
        return np.arange(player.count, dtype=np.int32) + self.first_member[player]

    def owners(self, record: VariableRecord | ConstraintRecord, size: int) -> Ints:
        """The player that owns each of a variable's or a constraint's ``size`` stored entries."""
        if record.owner is None:
            return np.full(size, NOBODY, dtype=np.int32)
        numbers = self.members(record.owner)
        if record.members is not None:
            # One member owns the whole of a symmetric matrix, of which only half is stored.
            halved = isinstance(record, VariableRecord) and record.symmetric
            numbers = numbers[record.members[..., 0, 0] if halved else record.members].ravel()
        return numbers.repeat(size // len(numbers))

    def player(self, player: Any) -> PlayerRecord:
        """The record of one of the game's players."""
        record = player_record(player)
        if record is not None and self.copies:
            alike = (r for r in self.first_member if (r.name, r.axis) == (record.name, record.axis))
            record = next(alike, None)
        if record is None or record not in self.first_member:
            raise ModelError(f"Expected a player of this game, but got {player!r}.")
        return record

    def has(self, variable: Any) -> bool:
        return id(self.own(variable)) in self._records

    def record(self, variable: Any) -> VariableRecord:
        """The record of one of the model's variables."""
        if record := self._records.get(id(self.own(variable))):
            return record
        raise ModelError(self._not_a_variable(variable))

    def named(self, name: str) -> VariableRecord:
        """The record of the variable with this name."""
        if name not in self._named:
            hint = nearest(name, list(self._named))
            raise ModelError(f"The model has no variable named {name!r}.{hint}")
        return self._named[name]

    def _not_a_variable(self, given: Any) -> str:
        if isinstance(given, str):
            return (
                f"Expected one of the model's variables, but got the text {given!r}; use "
                f"model.variables[{given!r}]."
            )
        if not isinstance(given, cp.Variable):
            return f"Expected one of the model's variables, but got {brief(given)}."
        subject = f"The variable '{given.name()}'"
        for record in self.records:
            if record.trial is given:
                return f"{subject} may stand only in the bifunction; write this in '{record.name}'."
        if given.attributes["integer"] or given.attributes["boolean"]:
            return f"{subject} is not of this model, and {NO_INTEGERS}"
        return (
            f"{subject} does not belong to this model. Declare it with the .variable(...) of this "
            "model or of one of its players."
        )

    def slots(self, graph: Graph, record: VariableRecord, flat: Ints) -> Ints:
        """A variable's slots in its own shape, given the slots of a flat vector."""
        own, shape = flat[self.where[record]], record.shape
        if record.symmetric:
            return matrices.symmetric(graph, own.reshape(*shape[:-2], -1), shape[-1])
        return own.reshape(shape)

    def value(self, record: VariableRecord, flat: Floats) -> Floats:
        """A copy of a variable's value in its own shape."""
        own, shape = flat[self.where[record]], record.shape
        if record.symmetric:
            return unpacked(own.reshape(*shape[:-2], -1))
        return own.reshape(shape).copy()

    def bounds(self, record: VariableRecord, values: Floats, tighter: Any) -> Floats:
        """A variable's lower or upper bounds in flat form."""
        if not record.symmetric:
            return values.ravel()
        rows, columns, weights = triangle(record.shape[-1])
        return (tighter(values[..., rows, columns], values[..., columns, rows]) * weights).ravel()

    def located(self, index: int) -> Entry:
        """The variable that an entry of x belongs to, and its labels there."""
        record = next(record for record, where in self.where.items() if index < where.stop)
        position = index - self.where[record].start
        if record.symmetric:
            side = record.shape[-1]
            rows, columns, _ = triangle(side)
            matrix, k = divmod(position, len(rows))
            position = (matrix * side + min(rows[k], columns[k])) * side + max(rows[k], columns[k])
        return entry_at(record.name, record.axes, position)

    def entry(self, index: int) -> str:
        """How messages name one entry of x."""
        return str(self.located(index))

    def flat(self, values: Any, what: str, default: Floats | None) -> Floats:
        """Values by variable or by name, as a flat vector; with no default they must be whole."""
        if not isinstance(values, Mapping):
            raise ModelError(
                f"The {what} must map variables to values, as in {{x: 0.5}}, or be an earlier "
                f"solution, such as vm.load(path) gives; got {type(values).__name__}."
            )
        given = {
            self.named(key) if isinstance(key, str) else self.record(key): value
            for key, value in values.items()
        }
        missing = [record.name for record in self.records if record not in given]
        if default is None and missing:
            raise ModelError(f"The {what} gives no value for {', '.join(missing[:8])}.")
        x = np.zeros(self.size) if default is None else default.copy()
        for record, value in given.items():
            label = f"the {what} for '{record.name}'"
            if default is None:
                array = fitted(value, record.axes, label)
            else:
                array = fitted(value, record.axes, label, "either", self.value(record, default))
            label = capitalized(label)
            if not is_pandas(value) and np.size(value) not in (1, array.size):
                raise ModelError(f"{label} has shape {np.shape(value)}, not {record.shape}.")
            if not np.isfinite(array).all():
                raise ModelError(f"{label} is infinite.")
            if record.symmetric:
                if np.abs(array - array.swapaxes(-1, -2)).max() > ASYMMETRY * np.abs(array).max():
                    raise ModelError(f"{label} is not symmetric, but the variable is.")
                array = packed(array)
            x[self.where[record]] = array.ravel()
        return x


class Leaves:
    """The slots of variables and parameters in one graph, whose inputs are p and x."""

    def __init__(self, graph: Graph, layout: Layout) -> None:
        self.graph, self.layout = graph, layout
        self.parameters: list[Parameter] = []
        graph.input("p", 0)
        self.x = graph.input("x", layout.size)
        self.placed: dict[int, Ints] = {}

    def __call__(self, leaf: Any) -> Ints:
        leaf = self.layout.own(leaf)
        if id(leaf) not in self.placed:
            if isinstance(leaf, cp.Parameter):
                self.parameters.append(leaf)
                slots = self.graph.input("p", leaf.size).reshape(leaf.shape)
            else:
                slots = self.layout.slots(self.graph, self.layout.record(leaf), self.x)
            self.placed[id(leaf)] = slots
        return self.placed[id(leaf)]


def parameter_value(parameter: Parameter) -> Floats:
    """A parameter's current value, as a fresh flat array."""
    value = current_value(parameter)
    if value is None:
        raise ModelError(f"The parameter '{parameter.name()}' has no value. Set its .value first.")
    array = value.toarray() if sp.issparse(value) else np.asarray(value)
    if array.dtype.kind == "c":
        raise ModelError(f"The parameter '{parameter.name()}' is complex; models must be real.")
    if np.isnan(array).any():
        raise ModelError(f"The parameter '{parameter.name()}' contains NaN.")
    return array.astype(float).ravel()


def as_expression(value: Any, what: str) -> Expression:
    """A CVXPY expression, from one or from numbers."""
    if isinstance(value, cp.Expression):
        return value
    if is_pandas(value) and holds_expressions(value.to_numpy()):
        raise ModelError(
            f"{what} is a pandas {type(value).__name__} of expressions, as `series - x` makes. "
            "Write `vm.align(series, x) - x`, or `series.to_numpy() - x` to go by position."
        )
    if holds_expressions(value):
        raise ModelError(
            f"{what} holds several expressions; join them with cp.hstack or cp.vstack."
        )
    kind = type(value).__name__
    if isinstance(value, cp.Minimize | cp.Maximize):
        raise ModelError(f"{what} must be the expression itself, without cp.{kind}.")
    array = real_array(value)
    if array is None:
        raise ModelError(f"{what} must be a CVXPY expression or real numbers, not {kind}.")
    return cp.Constant(array)


def lowered_alone(layout: Layout, expression: Expression) -> tuple[Any, list[Parameter]]:
    """A tape whose output "value" is the expression, and the parameters that make its input p."""
    graph = Graph()
    leaves = Leaves(graph, layout)
    return graph.tape(value=Lowering(graph, leaves, infinite=True)(expression)), leaves.parameters
