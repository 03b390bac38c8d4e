"""A model as text."""

from typing import Any

import numpy as np

from vimodel.declaration.records import (
    Axis,
    Declaration,
    FunctionOperator,
    PlayerRecord,
    VariableRecord,
)
from vimodel.labels.index_sets import names_of
from vimodel.labels.matching import listed_names
from vimodel.presentation.notation import brief

MOST_LINES = 30
WIDTH = 160


def describe(declaration: Declaration) -> str:
    kind, name = declaration.kind, declaration.name
    blocks = [[f"{kind}: {name}" if name else kind]]
    blocks += [_player(declaration, player) for player in declaration.players[:MOST_LINES]]
    if len(declaration.players) > MOST_LINES:
        blocks.append([f"… and {len(declaration.players) - MOST_LINES} more players"])
    unowned = _variables(declaration, None)
    if declaration.mixed_term is not None:
        unowned.append(f"mixed term {brief(declaration.mixed_term, WIDTH)}")
    unowned += [f"bifunction {brief(part, WIDTH)}" for part in declaration.parts]
    in_game = bool(declaration.players)
    blocks.append(_block("Markets" if in_game else "Unknowns", unowned))
    shared = _constraints(declaration, None)
    blocks.append(_block("Shared constraints" if in_game else "Constraints", shared))
    return "\n\n".join("\n".join(block) for block in blocks if block)


def _player(declaration: Declaration, player: PlayerRecord) -> list[str]:
    title = f"Player {player.name}"
    if player.axis:
        title = f"Family {player.name} ({_labels(player.axis.labels)})"
    if not (isinstance(player.weight, np.ndarray) and (player.weight == 1).all()):
        title += f", weight {_numbers(player.weight)}"
    goal = "no objective yet"
    if player.objective is not None:
        goal = f"{'maximize' if player.maximizes else 'minimize'} {brief(player.objective, WIDTH)}"
    lines = [*_variables(declaration, player), goal, *_constraints(declaration, player)]
    return _block(title, lines)


def _block(title: str, lines: list[str]) -> list[str]:
    return [title, *(f"  {line}" for line in lines)] if lines else []


def _abridged(records: list[Any], line: Any) -> list[str]:
    more = [f"… and {len(records) - MOST_LINES} more"] * (len(records) > MOST_LINES)
    return [*map(line, records[:MOST_LINES]), *more]


def _variables(declaration: Declaration, owner: PlayerRecord | None) -> list[str]:
    records = [record for record in declaration.variables if record.owner is owner]
    return _abridged(records, _variable)


def _constraints(declaration: Declaration, owner: PlayerRecord | None) -> list[str]:
    records = [record for record in declaration.constraints if record.owner is owner]
    return _abridged(records, lambda record: f"{record.name}: {brief(record.constraint, WIDTH)}")


def _axis(axis: Axis) -> str:
    if len(names := names_of(axis)) > 1:
        return f"{listed_names(names)}: {len(axis)}"
    return f"{axis.name}: {len(axis)}" if axis.name else str(len(axis))


def _variable(record: VariableRecord) -> str:
    axes = ", ".join(map(_axis, record.axes))
    text = f"{record.name}[{axes}]" if axes else record.name
    lower, upper = _numbers(record.lower), _numbers(record.upper)
    text = f"{lower} <= {text}" if lower != "-inf" else text
    text = f"{text} <= {upper}" if upper != "inf" else text
    text += ", positive semidefinite" if record.psd else ", symmetric" if record.symmetric else ""
    if isinstance(record.operator, FunctionOperator):
        function = getattr(record.operator.function, "__name__", "function")
        names = ", ".join(leaf.name() for leaf in record.operator.of)
        return f"{text}, paired with {function}({names})"
    if record.operator is not None:
        return f"{text}, paired with {brief(record.operator, WIDTH)}"
    return f"choose {text}" if record.owner else text


def _numbers(value: Any) -> str:
    if not isinstance(value, np.ndarray):
        return brief(value)
    if (value == value.flat[0]).all():
        return f"{value.flat[0]:g}"
    return f"[{_labels([f'{number:g}' for number in value.flat[:7]])}]"


def _labels(labels: Any) -> str:
    return ", ".join(map(str, labels[:6])) + ", …" * (len(labels) > 6)
