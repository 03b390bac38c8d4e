"""Why a model has no solution: constraints, bounds and conditions that cannot hold together."""

from collections import Counter
from itertools import count

import numpy as np

from vimodel.certificate.reasons import condition_at, condition_name
from vimodel.compile.instance import Instance
from vimodel.errors import OutOfTime, Status
from vimodel.methods.problem import Problem
from vimodel.numerics.arrays import Ints, span
from vimodel.results.conflict import Clash
from vimodel.subproblems.farkas import Conflict, conflict_among
from vimodel.subproblems.feasibility import proves_empty

# The message names this many of the constraints, conditions and bounds that were declared.
MOST_NAMED = 6
# A conflict among nonlinear constraints is narrowed by at most this many convex programs.
MOST_PROOFS = 200


class _TooLarge(Exception):
    pass


def diagnosis(problem: Problem, status: Status) -> tuple[list[Clash] | None, str]:
    """The conflict behind a status, if there is one, and a sentence about it."""
    instance = problem.instance
    found: Conflict | None
    try:
        if status == Status.INFEASIBLE:
            found = _among_linear(problem) or _among_all(problem)
        else:
            found = instance.cached("unmet", lambda: None)
    except OutOfTime:
        return None, "The time limit ended the search for the constraints at fault."
    except _TooLarge:
        return None, f"{MOST_PROOFS} trials did not narrow down the constraints at fault."
    if found is None:
        return None, ""
    members = _members(instance, found)
    verb = "These cannot hold together" if len(members) > 1 else "This cannot hold"
    return list(members), f"{verb}: {_summary(instance, members)}."


def _members(instance: Instance, found: Conflict) -> dict[Clash, int]:
    """What the user declared of a conflict, each with its coordinate.

    The rows and bounds of epigraph variables and multipliers go without saying, and the rows of
    one cone can share a name and a label.
    """
    layout, first = instance.layout, instance.lifted.size
    declared = (found.rows >= first) & (found.rows < first + len(instance.formulation.rows))
    members: dict[Clash, int] = {}
    for k in [*found.rows[declared], *found.rows[found.rows < layout.size]]:
        entry, kind = condition_at(instance, k), "constraint" if k >= first else "condition"
        members.setdefault(Clash(entry.name, entry.label, kind), k)
    for kind, chosen in (("lower bound", found.lower), ("upper bound", found.upper)):
        for k in chosen[chosen < layout.size]:
            entry = layout.located(k)
            members[Clash(entry.name, entry.label, kind)] = k
    return members


def _summary(instance: Instance, members: dict[Clash, int]) -> str:
    """A row of each declaration. Those with few rows come first, as the likelier slips."""
    counts = Counter((clash.name, clash.kind) for clash in members)
    first = {(clash.name, clash.kind): k for clash, k in reversed(members.items())}
    parts = []
    for key in sorted(counts, key=counts.__getitem__)[:MOST_NAMED]:
        kind, k, others = key[1], first[key], counts[key] - 1
        text = (
            f"the {kind} of '{instance.layout.located(k)}'"
            if kind.endswith("bound")
            else condition_name(instance, k)
        )
        parts.append(f"{text} and {others:,} more like it" if others else text)
    if len(counts) > MOST_NAMED:
        parts.append("and others")
    return "; ".join(parts) + " (see .conflict)" * (len(members) > len(parts))


def _among_linear(problem: Problem) -> Conflict | None:
    system = problem.instance.kkt
    chosen = system.affine_rows
    chosen[system.slices.primal] = False
    for cone in system.domain.cones:
        chosen[cone.index] = False
    return conflict_among(problem.instance, chosen, problem.session, problem.scale)


def _among_all(problem: Problem) -> Conflict:
    """Junker's QuickXplain, over the rows and then the finite bounds. A cone counts as one row."""
    instance, n, rows = problem.instance, problem.n, problem.instance.formulation.rows
    leader, proofs = span(0, len(rows)), count(1)
    for cone in rows.cones:
        leader[cone.index] = cone.index[:, :1]
    bounds = np.concatenate([instance.lower, instance.upper])
    loose = np.repeat([-np.inf, np.inf], n)

    def empty(members: Ints) -> bool:
        if next(proofs) > MOST_PROOFS:
            raise _TooLarge
        kept = np.isin(span(0, len(rows) + 2 * n), members)
        relaxed = instance.within(*np.where(kept[len(rows) :], bounds, loose).reshape(2, n))
        x, units = problem.start.x, problem.scale.typical_columns[:n]
        return proves_empty(relaxed, problem.session, x, units, kept[leader])

    def needed(given: Ints, grown: bool, open_: Ints) -> Ints:
        """The fewest of ``open_`` that leave no point, together with ``given``."""
        if grown and empty(given):
            return open_[:0]
        if len(open_) == 1:
            return open_
        early, late = np.array_split(open_, 2)
        second = needed(np.concatenate([given, early]), True, late)
        return np.concatenate(
            [needed(np.concatenate([given, second]), len(second) > 0, early), second]
        )

    candidates = np.concatenate(
        [np.unique(leader), len(rows) + np.flatnonzero(np.isfinite(bounds))]
    )
    members = needed(candidates[:0], False, candidates)
    own, lower, upper = np.split(members, members.searchsorted([len(rows), len(rows) + n]))
    return Conflict(instance.lifted.size + own, lower - len(rows), upper - len(rows) - n)
