"""Every model as one bifunction on one set.

With the parameters p, the current point x and a trial point y, the tape gives:

- ``parts``: scalars that add up to c(x, y), where the bifunction is f(x, y) = c(x, y) − c(x, x);
- ``costs``: what each player, moving alone to its entries of y, would pay, unweighted;
- ``rows``: the constraints on y, in which only a player's own may mention x.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import cvxpy as cp
import numpy as np

from vimodel.compile import matrices
from vimodel.compile.callbacks import Callback
from vimodel.compile.constraints import Block, lower_constraint, stacked
from vimodel.compile.layout import Layout, Leaves
from vimodel.compile.lowering import Lowering, UnusableData
from vimodel.complementarity.cones import Semidefinite
from vimodel.complementarity.system import Rows
from vimodel.declaration.records import ConstraintRecord, Declaration, FunctionOperator
from vimodel.declaration.serialization import dumps_for_results, loads_for_results
from vimodel.errors import ModelError
from vimodel.labels.constraints import constraint_axes
from vimodel.labels.index_sets import is_labelled
from vimodel.labels.naming import Entry, entry_at
from vimodel.numerics.arrays import Ints, span
from vimodel.presentation.notation import brief
from vimodel.tape.deviation import NOBODY, deviate
from vimodel.tape.functions import MUL
from vimodel.tape.graph import Graph, Tape, joined
from vimodel.tape.operations import ONE
from vimodel.tape.simplify import simplify

T = TypeVar("T")


class Cache:
    """Things derived from an object that are built once, on first use."""

    def __init__(self) -> None:
        self._built: dict[Any, Any] = {}

    def __contains__(self, key: Any) -> bool:
        return key in self._built

    def __call__(self, key: Any, build: Callable[[], T]) -> T:
        if key not in self._built:
            self._built[key] = build()
        return self._built[key]

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickled cache is empty."""
        return Cache, ()


@dataclass(eq=False)
class Bifunction:
    """A tape with the inputs p, x and y and the outputs ``parts`` and ``rows``."""

    tape: Tape
    rows: Rows


class Formulation(Bifunction):
    """A compiled model, and the home of all that is cached for it."""

    def __init__(self, declaration: Declaration) -> None:
        self.declaration = declaration = declaration.snapshot()
        _require_complete(declaration)
        self.layout = layout = Layout(declaration)
        self.cached = Cache()
        # Tapes keep their buffers, so one thread at a time may use a compiled model.
        self.lock = threading.RLock()
        graph = Graph()
        leaves = Leaves(graph, layout)
        y = graph.input("y", layout.size)
        plain, conic = Lowering(graph, leaves), Lowering(graph, leaves, conic=True)

        blocks = self._blocks(conic, leaves)
        slots, rows = stacked(blocks)
        costs, weights = [], []
        for player in declaration.players:
            cost = self._within(f"the objective of '{player.name}'", plain, player.objective)
            costs.append(graph.combine((-1.0, cost)) if player.maximizes else cost)
            if isinstance(player.weight, cp.Expression):
                weights.append(np.broadcast_to(plain(player.weight), player.shape))
            elif (player.weight == 1).all():
                weights.append(np.full(player.count, ONE, dtype=np.int32))
            else:
                weights.append(graph.constant(player.weight))
        paired = self._paired(plain, y)
        mixed = [] if declaration.mixed_term is None else [declaration.mixed_term]
        mixed = [self._within("the mixed term", plain, term) for term in mixed]
        for record in layout.records:
            if record.trial is not None:
                leaves.placed[id(record.trial)] = layout.slots(graph, record, y)
        written = [self._within("the bifunction", plain, part) for part in declaration.parts]

        bounds = Lowering(graph, leaves, infinite=True)
        self.symbolic_bounds = [
            (record, side)
            for record in layout.records
            for side in ("lower", "upper")
            if isinstance(getattr(record, side), cp.Expression)
        ]
        limits = [
            np.broadcast_to(bounds(getattr(r, side)), r.shape) for r, side in self.symbolic_bounds
        ]
        self.parameters = leaves.parameters
        # What depends on the parameters alone.
        self.data = graph.tape(bounds=joined(limits), weights=joined(weights))
        # The model as declared, before any player moves.
        self.declared = simplify(
            graph.tape(
                costs=joined(costs),
                weights=joined(weights),
                rows=slots,
                paired=joined(paired),
                mixed=joined(mixed),
                written=joined(written),
            )
        )
        del graph, plain, conic, bounds, leaves
        super().__init__(self._deviated(), rows)
        self._require_own_variables()

    def __reduce__(self) -> tuple[Any, ...]:
        """Tapes hold closures and buffers, so a pickled solution compiles its model again."""
        return _recompiled, (dumps_for_results(self.declaration),)

    def _within(self, where: str, lower: Callable[[Any], T], item: Any) -> T:
        """Lower something, saying in any error where it was declared."""
        try:
            return lower(item)
        except UnusableData as error:
            raise ModelError(f"In {where}: {error.located(self.declaration)}") from None
        except ModelError as error:
            raise ModelError(f"In {where}: {error}") from None

    def _blocks(self, low: Lowering, leaves: Leaves) -> list[Block]:
        """Lower the constraints, and note where each one's rows lie and whom they bind."""
        layout, blocks, owners = self.layout, [], []
        self.placed: dict[ConstraintRecord, Ints] = {}
        count = 0
        for record in self.declaration.constraints:
            where = f"the constraint '{record.name}'"
            blocks.append(
                self._within(where, lambda c: lower_constraint(low, c), record.constraint)
            )
            owners.append(layout.owners(record, blocks[-1].slots.size))
            self.placed[record] = span(count, blocks[-1].slots.size).reshape(blocks[-1].slots.shape)
            count += blocks[-1].slots.size
        for variable in layout.records:
            if variable.psd:
                stored = leaves.x[layout.where[variable]].reshape(*variable.shape[:-2], -1)
                blocks.append(Block(stored, cone=Semidefinite))
                owners.append(layout.owner[layout.where[variable]])
        # The player that each row binds; NOBODY for shared rows.
        self.row_owner = joined(owners)
        return blocks

    def _paired(self, low: Lowering, y: Ints) -> list[Ints]:
        """⟨F(x), y⟩ for each variable that has an operator."""
        graph, terms = low.graph, []
        self.callbacks: list[Callback] = []
        for record in self.layout.records:
            operator, where = record.operator, f"the operator of '{record.name}'"
            if isinstance(operator, FunctionOperator):
                self.callbacks.append(Callback(record))
                args = joined(self._within(where, low, leaf) for leaf in operator.of)
                values = graph.call(self.callbacks[-1], args, record.variable.size)
            elif operator is not None:
                values = self._within(where, low, operator)
            else:
                continue
            values = values.reshape(record.shape)
            flat = (matrices.stored(graph, values) if record.symmetric else values).ravel()
            terms.append(graph.apply(MUL, flat, y[self.layout.where[record]]))
        return terms

    def _deviated(self) -> Tape:
        declared, layout = self.declared, self.layout
        graph, outputs, y = Graph(declared), declared.outputs, declared.slots("y")
        own = self.row_owner != NOBODY
        costs, rows = outputs["costs"], outputs["rows"].copy()
        if layout.players:
            seen = np.concatenate([costs, rows[own]])
            viewers = np.concatenate([span(0, layout.players), self.row_owner[own]])
            moved = deviate(graph, declared, declared.slots("x"), y, layout.owner, seen, viewers)
            costs, rows[own] = moved[: layout.players], moved[layout.players :]
        joint = Graph(declared).tape(rows=rows[~own], mixed=outputs["mixed"])
        place = graph.replay(joint, p=declared.slots("p"), x=y, y=y)
        rows[~own], mixed = place[joint.outputs["rows"]], place[joint.outputs["mixed"]]

        if self.declaration.parts:
            parts = outputs["written"]
        else:
            unweighted = (outputs["weights"] == ONE).all()
            weighted = costs if unweighted else graph.apply(MUL, outputs["weights"], costs)
            parts = joined([graph.total(joined([weighted, outputs["paired"]])), mixed])
        if not layout.players:
            costs = graph.total(parts).reshape(1)
        return graph.tape(parts=parts, costs=costs, rows=rows)

    def _require_own_variables(self) -> None:
        if (self.row_owner == NOBODY).all():
            self.quasi = np.zeros(len(self.row_owner), dtype=bool)
            return
        slots = self.tape.outputs["rows"]
        # The rows that depend on the rivals' variables, and make the problem quasi-variational.
        self.quasi = self.tape.depends(self.tape.slots("x"))[slots]
        movable = self.tape.depends(self.tape.slots("y"))[slots]
        for record, index in self.placed.items():
            if record.owner:
                member = self.row_owner[index] - self.layout.first_member[record.owner]
                stuck = np.setdiff1d(member[self.quasi[index]], member[movable[index]])
                if len(stuck):
                    raise ModelError(
                        f"The constraint '{record.name}', {brief(record.constraint)}, binds "
                        f"'{record.owner.member(stuck[0])}' but holds none of its variables. For a "
                        "family, row i binds member i; for a limit on all, use game.subject_to."
                    )

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Hold the lock, and let values outside a function's domain be NaN without a warning."""
        with self.lock, np.errstate(all="ignore"):
            yield

    def _constraint_at(self, row: int) -> ConstraintRecord | None:
        """The constraint that a row belongs to; None for the rows that psd=True adds."""
        for record, index in self.placed.items():
            if index.size and index.flat[0] <= row <= index.flat[-1]:
                return record
        return None

    def located(self, row: int) -> Entry:
        """The constraint that a row belongs to, and its labels there."""
        if (record := self._constraint_at(row)) is None:
            return Entry("psd=True")
        index = self.placed[record]
        return entry_at(record.name, constraint_axes(record, index.shape), row - index.flat[0])

    def row_name(self, row: int) -> str:
        """How messages name a row: by its constraint, and by its labels if it has any."""
        if (record := self._constraint_at(row)) is None:
            return "psd=True"
        labelled = any(map(is_labelled, constraint_axes(record, self.placed[record].shape)))
        return f"'{self.located(row) if labelled else record.name}' ({brief(record.constraint)})"

    def player_name(self, number: int) -> str:
        """How messages name a player, counting each member of a family."""
        for player, first in self.layout.first_member.items():
            if number < first + player.count:
                return f"'{player.member(number - first)}'"
        return "the bifunction" if self.declaration.parts else "the mixed term"


def _recompiled(data: bytes) -> Formulation:
    formulation = Formulation(loads_for_results(data))
    variables = [record.variable for record in formulation.layout.records]
    constraints = [record.constraint for record in formulation.placed]
    for item in (*variables, *formulation.parameters, *constraints):
        formulation.layout.copies.setdefault(item.id, []).append(item)
    return formulation


def _require_complete(declaration: Declaration) -> None:
    if not declaration.variables:
        raise ModelError("The model has no variables; declare some with .variable(...).")
    owners = {record.owner for record in declaration.variables}
    for player in declaration.players:
        if player.objective is None:
            raise ModelError(
                f"The player '{player.name}' has no objective; call its minimize or maximize."
            )
        if player not in owners:
            raise ModelError(
                f"The player '{player.name}' has no variables; call its .variable(...)."
            )
    if declaration.kind == "EquilibriumProblem":
        if not declaration.parts:
            raise ModelError("The equilibrium problem has no bifunction; call .bifunction(f).")
        return
    for record in declaration.variables:
        if record.owner is None and record.operator is None:
            raise ModelError(
                f"The variable '{record.name}' has no operator"
                + (" and belongs to no player" if declaration.kind == "Game" else "")
                + f"; pair it with one by .operator({record.name}, F)."
            )
