"""One member of a set of constraints, bounds and conditions that cannot all hold."""

from typing import Any, NamedTuple


class Clash(NamedTuple):
    """A row of ``Solution.conflict``."""

    name: str
    label: Any
    # "constraint", "lower bound", "upper bound", or a variable's first-order "condition".
    kind: str
