"""Nash and generalized Nash games."""

from __future__ import annotations

from typing import Any, Never, NoReturn

import numpy as np

from vimodel.compile.layout import as_expression
from vimodel.declaration.records import Axis, PlayerHandle, PlayerRecord, Variable
from vimodel.dsl import arguments, shapes
from vimodel.dsl.model import WithOperators
from vimodel.errors import ModelError, UsageError
from vimodel.labels.operations import summed
from vimodel.labels.ownership import members_of


class Game(WithOperators):
    """Each player optimizes its own variables, and takes all others as given.

    With shared constraints, the solution is the variational equilibrium: all face one price.

    >>> import cvxpy as cp
    >>> import vimodel as vm
    >>> game = vm.Game("Cournot")
    >>> firms = game.players("firm", ["Ash", "Birch"])
    >>> q = firms.variable("q", lower=0)
    >>> firms.maximize(cp.multiply(100 - cp.sum(q) - [10, 40], q))
    >>> game.solve()[q].round(6)
    array([40., 10.])
    """

    _kind = "Game"

    def __init__(self, name: str | None = None) -> None:
        super().__init__(name)
        self._player_names: set[str] = set()

    def player(self, name: str, *, weight: Any = 1) -> Player:
        """One player. ``weight`` is Rosen's: it pays 1/weight of each shared constraint's price."""
        return self._player(name, None, weight)

    def players(self, name: str, count_or_labels: Any, *, weight: Any = 1) -> Player:
        """A family, declared once. Its variables gain a first axis, whose row i is member i's."""
        axis = shapes.axis_of(name, count_or_labels, f"the family '{name}'")
        return self._player(name, axis, weight)

    def _player(self, name: str, axis: Axis | None, weight: Any) -> Player:
        if arguments.name_of(name, "player") in self._player_names:
            raise ModelError(f"The name '{name}' is used by two players; give each its own.")
        weight = arguments.data_of(weight, (axis,) if axis else (), f"the weight of '{name}'")
        if isinstance(weight, np.ndarray) and not ((weight > 0) & (weight < np.inf)).all():
            raise ModelError(f"The weight of '{name}' must be positive and finite.")
        record = PlayerRecord(name, axis, weight)
        self._player_names.add(name)
        self._declaration.players.append(record)
        self._changed()
        return Player(self, record)


class Player(PlayerHandle):
    """A player or a family of a game; made by ``game.player`` and ``game.players``."""

    def __init__(self, game: Game, record: PlayerRecord) -> None:
        super().__init__(record)
        self._game = game

    @property
    def name(self) -> str:
        return self._record.name

    def variable(
        self,
        name: str,
        shape: Any = (),
        *,
        lower: Any = None,
        upper: Any = None,
        symmetric: bool = False,
        psd: bool = False,
        **unknown: Never,
    ) -> Variable:
        """A variable that this player chooses. For a family, ``shape`` is that of one member's,
        unless it has the family's name: then each row belongs to the member that it names.
        """
        arguments.refuse_options(name, unknown)
        return self._game._variable(self._record, name, shape, lower, upper, symmetric, psd)

    def subject_to(self, constraint: Any, name: str | None = None) -> Any:
        """A constraint on this player alone; it may mention rivals.

        A row binds the member that it names. If the rows name none, row i binds member i.
        """
        return self._game._constrain(self._record, constraint, name)

    def minimize(self, expression: Any) -> None:
        """The cost: a scalar, or for a family, one entry for each member."""
        self._objective(expression, maximizes=False)

    def maximize(self, expression: Any) -> None:
        """The payoff: a scalar, or for a family, one entry for each member."""
        self._objective(expression, maximizes=True)

    def __getitem__(self, key: Any) -> NoReturn:
        # Python iterates by this method too.
        if not self._record.axis:
            raise UsageError(f"'{self.name}' is one player, and has no members; use it as it is.")
        raise UsageError(
            f"The family '{self.name}' cannot be indexed or iterated: its members are declared "
            "together. Member i has row i of each variable, objective and constraint, as in q[i] "
            "or sol.payoff(family)[i]; sol.table(q)[label] reads a result by label. To declare "
            "members one by one, call game.player(name) in a loop."
        )

    def __repr__(self) -> str:
        if self._record.axis:
            return f"<family {self.name!r} of {self._record.count}>"
        return f"<player {self.name!r}>"

    def _objective(self, given: Any, maximizes: bool) -> None:
        record, what = self._record, f"The objective of '{self.name}'"
        if record.objective is not None:
            raise ModelError(f"The player '{self.name}' already has an objective.")
        expression = as_expression(given, what) if record.axis else arguments.scalar_of(given, what)
        axes = self._game._labels.axes(expression) if self._game._labels else ()
        members = members_of(record, axes, expression.shape, f"the objective of '{self.name}'")
        # Rows that name their members add up to each one's objective.
        if record.axis and members is not None and not np.array_equal(members, range(record.count)):
            expression = summed(expression, members.ravel(), [record.axis], f"'{self.name}'")
        if expression.size != record.count or max(expression.shape, default=1) != record.count:
            cure = " Use cp.multiply, and cp.sum over the other axes."
            raise ModelError(
                f"{what} needs one entry for each of its {record.count} members, but has shape "
                f"{expression.shape}.{arguments.STAR_HINT if expression.size == 1 else cure}"
            )
        record.objective, record.maximizes = expression, maximizes
        self._game._changed()
