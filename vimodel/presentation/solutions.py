"""Solutions, lists of them and certificates, as text and HTML. Long arrays show only their ends."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from vimodel.declaration.records import Axis, ConstraintRecord, Declaration, PlayerRecord, Variable
from vimodel.errors import Status
from vimodel.labels.constraints import dual_parts
from vimodel.labels.naming import entry_at
from vimodel.presentation.markup import escaped, framed, table, verdict

# The most entries shown of one array, and the most arrays shown in one section.
MOST_ROWS, MOST_ARRAYS = 40, 24
GAP = ("…", "")

MOST_EQUILIBRIA = 12

Row = tuple[str, str]


class Summary(NamedTuple):
    """What there is to show of a solution. The functions give the numbers of each record."""

    declaration: Declaration
    status: Status
    method: str
    iterations: int
    residual: float
    violation: float
    message: str
    value: Callable[[Variable], Any]
    payoff: Callable[[PlayerRecord], Any]
    dual: Callable[[ConstraintRecord], Any]


def headline(solution: Summary) -> str:
    count = solution.iterations
    steps = f"{count} iteration{'s' * (count != 1)}"
    how = (
        f"by {solution.method} in {steps}"
        if solution.status == Status.SOLVED
        else f"after {steps} of {solution.method}"
    )
    return f"{solution.status.value} {how}, residual {solution.residual:.1e}"


def sections(solution: Summary) -> Iterator[tuple[str, list[Row]]]:
    """Each section's title, and its rows of label and value."""
    if solution.status == "infeasible":
        return
    declaration = solution.declaration

    def duals(record: ConstraintRecord) -> list[Row]:
        return [row for part in dual_parts(record, solution.dual(record)) for row in _rows(*part)]

    tables: list[tuple[str, Sequence[Any], Any]] = [
        (
            "Variables",
            declaration.variables,
            lambda r: _rows(r.name, r.axes, solution.value(r.variable)),
        ),
        (
            "Payoffs",
            declaration.players,
            lambda r: _rows(r.name, [r.axis] if r.axis else [], solution.payoff(r)),
        ),
        ("Prices of constraints", declaration.constraints, duals),
    ]
    for title, records, rows_of in tables:
        rows = [
            row
            for k in _ends(len(records), MOST_ARRAYS)
            for row in ([GAP] if k is None else rows_of(records[k]))
        ]
        if rows:
            yield title, rows


def solution_text(solution: Summary) -> str:
    name = solution.declaration.name
    lines = [f"{name}: {headline(solution)}" if name else headline(solution)]
    if solution.status != Status.SOLVED:
        lines.append(solution.message)
    for title, rows in sections(solution):
        left, right = (max(len(row[k]) for row in rows) for k in (0, 1))
        lines += ["", title, *(f"  {a:<{left}}  {b:>{right}}".rstrip() for a, b in rows)]
    return "\n".join(lines)


def solution_html(solution: Summary) -> str:
    name, status = solution.declaration.name, solution.status.value
    solved, rest = solution.status == Status.SOLVED, headline(solution).removeprefix(status)
    title = f"<b>{escaped(name)}</b>: " if name else ""
    parts = [f"<p>{title}{verdict(status, solved)}{escaped(rest)}</p>"]
    if not solved:
        parts.append(f"<p>{escaped(solution.message)}</p>")
    tables = "".join(table([heading, ""], rows) for heading, rows in sections(solution))
    layout = "display:flex;flex-wrap:wrap;gap:0 2em;align-items:flex-start"
    return framed(*parts, f'<div style="{layout}">{tables}</div>')


def equilibria_text(solutions: Sequence[Summary], message: str) -> str:
    more = [f"… and {len(solutions) - MOST_EQUILIBRIA} more"] * (len(solutions) > MOST_EQUILIBRIA)
    return "\n\n".join([message, *map(solution_text, solutions[:MOST_EQUILIBRIA]), *more])


def equilibria_html(solutions: Sequence[Summary], message: str) -> str:
    """One table, with a column for each equilibrium."""
    shown = solutions[:MOST_EQUILIBRIA]
    parts = [f"<p>{escaped(message)}</p>"]
    if shown:
        rows: list[Sequence[str]] = []
        for same in zip(*map(sections, shown), strict=True):
            rows.append([same[0][0]])
            for line in zip(*(section for _, section in same), strict=True):
                rows.append([line[0][0], *(value for _, value in line)])
        parts.append(table(["", *map(str, range(len(shown)))], rows))
    if len(solutions) > len(shown):
        parts.append(f"<p>… and {len(solutions) - len(shown)} more</p>")
    return framed(*parts)


def certificate_html(holds: bool, tol: float, reason: str | None, rows: Sequence[Row]) -> str:
    word = verdict("holds" if holds else "does not hold", holds)
    parts = [f"<p><b>Certificate</b>: {word} at tol {tol:g}</p>"]
    if reason:
        parts.append(f"<p>{escaped(reason)}</p>")
    return framed(*parts, table([], rows))


def _ends(count: int, most: int) -> list[int | None]:
    """All positions, or the first and last few around a None."""
    if count <= most:
        return list(range(count))
    return [*range(most // 4), None, *range(count - most // 4, count)]


def _rows(name: str, axes: Sequence[Axis], value: Any) -> list[Row]:
    array = np.asarray(value)
    # What is rounding beside the array's largest entry prints as 0.
    floor = 1e-12 * np.abs(array[np.isfinite(array)]).max(initial=0.0)
    rows = []
    for k in _ends(array.size, MOST_ROWS):
        if k is None:
            rows.append((f"… {array.size - MOST_ROWS // 2:,} more", ""))
            continue
        number = 0.0 if abs(array.flat[k]) <= floor else array.flat[k]
        rows.append((str(entry_at(name, axes, k)), f"{number:.6g}"))
    return rows
