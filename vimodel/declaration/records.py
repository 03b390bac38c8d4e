"""The record of what a user declared: written by the DSL, read by the compiler."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from vimodel.numerics.arrays import Ints

# CVXPY ships no usable types; these names say which of its objects is meant.
Expression = Any
Variable = Any
Parameter = Any
Constraint = Any


@dataclass(frozen=True)
class Axis:
    """One axis of a variable. Without labels of its own it is labelled 0, 1, …"""

    name: str | None
    labels: Sequence[Hashable]
    # Whether rows that carry a family's name go to the members that they name, and not by position.
    by_label: bool = False
    # For rows that indexing picked: the axis as it was declared.
    origin: Axis | None = field(default=None, compare=False)

    def __len__(self) -> int:
        return len(self.labels)


@dataclass(eq=False)
class PlayerRecord:
    """A player, or a family of them along ``axis``."""

    name: str
    axis: Axis | None
    weight: Any
    objective: Expression | None = None
    maximizes: bool = False

    @property
    def axes(self) -> tuple[Axis, ...]:
        return (self.axis,) if self.axis else ()

    @property
    def count(self) -> int:
        return 1 if self.axis is None else len(self.axis)

    @property
    def shape(self) -> tuple[int, ...]:
        return () if self.axis is None else (self.count,)

    def member(self, index: int) -> str:
        """How messages name one member."""
        return self.name if self.axis is None else f"{self.name}[{self.axis.labels[index]}]"


@dataclass(frozen=True, eq=False)
class FunctionOperator:
    """A block of F given as a NumPy function of the values of ``of``."""

    function: Callable[..., Any]
    of: tuple[Expression, ...]
    jacobian: Callable[..., Any] | None


@dataclass(eq=False)
class VariableRecord:
    """A variable. Its bounds are arrays of its shape, or expressions in parameters."""

    variable: Variable
    name: str
    axes: tuple[Axis, ...]
    lower: Any
    upper: Any
    symmetric: bool
    psd: bool
    owner: PlayerRecord | None
    operator: Expression | FunctionOperator | None = None
    trial: Variable | None = None
    # The member of the owning family that each entry names; None if row i is member i's.
    members: Ints | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in self.axes)


@dataclass(frozen=True, eq=False)
class ConstraintRecord:
    """A constraint of one player or family, or a shared one."""

    constraint: Constraint
    name: str
    owner: PlayerRecord | None
    # As for a variable, with one entry for each row or whole cone.
    members: Ints | None = None


@dataclass(eq=False)
class Declaration:
    """A whole model. ``kind`` is the name of its class."""

    kind: str
    name: str | None
    players: list[PlayerRecord] = field(default_factory=list)
    variables: list[VariableRecord] = field(default_factory=list)
    constraints: list[ConstraintRecord] = field(default_factory=list)
    mixed_term: Expression | None = None
    parts: tuple[Expression, ...] = ()

    def snapshot(self) -> Declaration:
        """A copy to which later declarations add nothing."""
        return replace(
            self,
            players=list(self.players),
            variables=list(self.variables),
            constraints=list(self.constraints),
        )


class PlayerHandle:
    """What a user holds for a player or a family."""

    def __init__(self, record: PlayerRecord) -> None:
        self._record = record


def player_record(player: Any) -> PlayerRecord | None:
    """The record behind a handle; None for anything else."""
    return player._record if isinstance(player, PlayerHandle) else None
