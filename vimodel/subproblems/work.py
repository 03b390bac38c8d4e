"""The account of one call to solve(): what was done, and where the time went."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from vimodel.numerics.arrays import Floats


@dataclass(eq=False)
class Work:
    """Tallies that methods and subproblems add to."""

    compilations: int = 0
    # Calls of a conic solver, and the solver of the latest.
    solves: int = 0
    solver: str | None = None
    # What the methods asked for. A subproblem may take no call of a solver, or several.
    operator_calls: int = 0
    subproblems: int = 0
    # Events such as restarts, and factorizations by route.
    counts: Counter[str] = field(default_factory=Counter)
    factorizations: Counter[str] = field(default_factory=Counter)
    seconds: dict[str, float] = field(default_factory=lambda: {"compiling": 0.0, "certifying": 0.0})
    # The latest program and data of each subproblem that went to the solver, by name.
    programs: dict[str, Any] = field(default_factory=dict)
    # The boxes that branch and bound has bounded: lower corner, upper corner and bound.
    boxes: list[tuple[Floats, Floats, float]] = field(default_factory=list)
