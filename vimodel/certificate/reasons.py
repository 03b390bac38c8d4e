"""Why a point does not hold, in the model's own names."""

from typing import Any

import numpy as np

from vimodel.certificate.point import CertifiedPoint
from vimodel.compile.instance import Instance
from vimodel.labels.naming import Entry
from vimodel.numerics.arrays import largest
from vimodel.presentation.spelling import capitalized


def reason(point: CertifiedPoint) -> str:
    """A sentence that names the row or the player; empty if the point holds."""
    instance, tol = point.instance, point.tol
    if point.holds:
        return ""
    if point.violation > tol:
        row = int(point.violations.argmax())
        what = (
            f"A bound of '{instance.layout.entry(row)}'"
            if row < len(point.x)
            else capitalized(condition_name(instance, row))
        )
        return f"{what} is broken, by a relative {point.violation:.1e}."
    if largest(point.errors) > tol:
        what = condition_name(instance, int(point.errors.argmax()))
        return f"The largest error is in {what}: a relative {largest(point.errors):.1e}."
    if point.finding.doubt:
        return f"No exact solution seems to stand behind this point: {point.finding.doubt}."
    if point.residual > tol:
        return "A payoff is undefined at this point."
    if not point.stationary and point.root is not None:
        k = int(point.distances.argmax())
        return (
            f"The conditions nearly hold, but '{instance.layout.entry(k)}' is {point.x[k]:.6g}, "
            f"and is {point.root.x[k]:.6g} in the exact solution."
        )
    return f"{capitalized(str(point.optimality.objection))}."


def worst(point: CertifiedPoint, count: int) -> Any:
    """A DataFrame of the conditions with the largest errors."""
    import pandas as pd

    errors = np.maximum(point.errors, point.violations)
    chosen = np.argsort(-errors, kind="stable")[:count]
    entries = {k: condition_at(point.instance, int(k)) for k in chosen}
    rows = [(entry.name, entry.label, point.g[k], errors[k]) for k, entry in entries.items()]
    return pd.DataFrame(rows, columns=["name", "label", "value", "error"])


def condition_name(instance: Instance, k: int) -> str:
    """How messages name a row of G."""
    row = k - instance.kkt.slices.multipliers.start
    if k < instance.layout.size:
        return f"the condition for '{instance.layout.entry(k)}'"
    if 0 <= row < len(instance.formulation.rows):
        return f"the constraint {instance.formulation.row_name(row)}"
    return "the condition for a nonsmooth term"


def condition_at(instance: Instance, k: int) -> Entry:
    """The variable or constraint that a coordinate of w belongs to, and its labels there."""
    row = k - instance.kkt.slices.multipliers.start
    if k < instance.layout.size:
        return instance.layout.located(k)
    if 0 <= row < len(instance.formulation.rows):
        return instance.formulation.located(row)
    return Entry("nonsmooth term")
