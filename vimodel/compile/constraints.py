"""The table of CVXPY constraints: each becomes rows h that must be zero, nonnegative or in a cone.

The Lagrangian subtracts multiplier × h, which makes the multipliers CVXPY's duals.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from vimodel.compile import matrices
from vimodel.compile.lowering import Lowering
from vimodel.compile.reductions import geometric_mean
from vimodel.complementarity.cones import Cone, SecondOrder, Semidefinite, packed, unpacked
from vimodel.complementarity.system import Rows
from vimodel.declaration.records import Constraint
from vimodel.errors import ModelError
from vimodel.numerics.arrays import Floats, Ints, span
from vimodel.presentation.notation import brief
from vimodel.tape.functions import REL_ENTR
from vimodel.tape.graph import joined


@dataclass(frozen=True, eq=False)
class Block:
    """The rows of one constraint. A cone's entries lie along the last axis."""

    slots: Ints
    equality: bool = False
    cone: type[Cone] | None = None


def stacked(blocks: list[Block]) -> tuple[Ints, Rows]:
    """The blocks' slots end to end, and what is asked of each."""
    sizes = [block.slots.size for block in blocks]
    batches: dict[tuple[type[Cone], int], list[Ints]] = {}
    for block, end in zip(blocks, np.cumsum(sizes), strict=True):
        if block.cone:
            width = block.slots.shape[-1]
            index = span(end - block.slots.size, block.slots.size).reshape(-1, width)
            batches.setdefault((block.cone, width), []).append(index)
    equality = np.array([block.equality for block in blocks], dtype=bool).repeat(sizes)
    cones = [kind(np.concatenate(parts)) for (kind, _), parts in batches.items()]
    return joined(block.slots for block in blocks), Rows(equality, cones)


def lower_constraint(low: Lowering, constraint: Constraint) -> Block:
    """A constraint's rows."""
    kind = type(constraint).__name__
    if kind not in _RULES:
        raise ModelError(
            f"vimodel does not know constraints of type {kind}, as in {brief(constraint)}. Use <=, "
            ">=, ==, >>, or CVXPY's SOC, ExpCone, PowCone3D or PowConeND."
        )
    return _RULES[kind](low, constraint, *(low(arg) for arg in constraint.args))


def shaped_dual(constraint: Constraint, multipliers: Floats, value_of: Callable[[Any], Any]) -> Any:
    """The multipliers of a constraint's block, as CVXPY shapes its dual."""
    kind = type(constraint).__name__
    if kind in _DUALS:
        with np.errstate(all="ignore"):
            return _DUALS[kind](constraint, multipliers, value_of)
    return float(multipliers) if multipliers.ndim == 0 else multipliers


def multipliers_from(constraint: Constraint, dual: Any) -> Floats:
    """The inverse of ``shaped_dual``, up to the shape of the block."""
    return _MULTIPLIERS.get(type(constraint).__name__, lambda c, own: own)(constraint, dual)


def has_parts(constraint: Constraint) -> bool:
    """Whether the constraint's dual is a list of arrays."""
    return type(constraint).__name__ in _DUALS.keys() - {"PSD"}


def _second_order(low: Lowering, constraint: Constraint, t: Ints, x: Ints) -> Block:
    tails = x.reshape(1, -1) if x.ndim < 2 else x if constraint.axis else x.T
    return Block(np.hstack([t.reshape(-1, 1), tails]), cone=SecondOrder)


def _second_order_dual(constraint: Constraint, multipliers: Floats, value_of: Any) -> list[Floats]:
    heads, tails = multipliers[:, 0], multipliers[:, 1:]
    if constraint.args[1].ndim == 0:
        return [heads, tails[0, 0]]
    return [heads, tails if constraint.axis else tails.T]


def _exponential(low: Lowering, constraint: Constraint, x: Ints, y: Ints, z: Ints) -> Block:
    return Block(low.graph.combine((-1.0, x), (-1.0, low.graph.apply(REL_ENTR, y, z))))


def _exponential_dual(constraint: Constraint, multipliers: Floats, value_of: Any) -> list[Floats]:
    _, y, z = map(value_of, constraint.args)
    return [-multipliers, -multipliers * (np.log(y / z) + 1), multipliers * y / z]


def _mean_above(low: Lowering, bases: Ints, shares: Floats, z: Ints) -> Block:
    mean = geometric_mean(low.graph, bases, shares).reshape(z.shape)
    return Block(low.graph.combine((1.0, mean[..., None]), ([-1.0, 1.0], z[..., None])))


def _shares(constraint: Constraint) -> Floats:
    """The exponents of a power cone, in the shape of its first argument."""
    if constraint.alpha.parameters():
        raise ModelError(
            f"The exponent of {brief(constraint)}, {brief(constraint.alpha)}, holds a parameter; "
            "a power cone's must be numbers."
        )
    return np.reshape(constraint.alpha.value, constraint.args[0].shape)


def _power_3d(low: Lowering, constraint: Constraint, x: Ints, y: Ints, z: Ints) -> Block:
    share = _shares(constraint)
    return _mean_above(low, np.stack([x, y], axis=-1), np.stack([share, 1 - share], axis=-1), z)


def _power_3d_dual(constraint: Constraint, multipliers: Floats, value_of: Any) -> list[Floats]:
    (x, y, _), share = map(value_of, constraint.args), _shares(constraint)
    weighted = multipliers.sum(axis=-1) * x**share * y ** (1 - share)
    return [weighted * share / x, weighted * (1 - share) / y, multipliers @ [-1.0, 1.0]]


def _power_nd(low: Lowering, constraint: Constraint, bases: Ints, z: Ints) -> Block:
    shares = _shares(constraint)
    if constraint.axis == 0:
        bases, shares = bases.T, shares.T
    return _mean_above(low, bases, shares, z)


def _power_nd_dual(constraint: Constraint, multipliers: Floats, value_of: Any) -> list[Floats]:
    (bases, _), shares = map(value_of, constraint.args), _shares(constraint)
    weighted = multipliers.sum(axis=-1) * np.prod(bases**shares, axis=constraint.axis)
    on_bases = np.expand_dims(weighted, constraint.axis) * shares / bases
    return [on_bases.squeeze() if weighted.size == 1 else on_bases, multipliers @ [-1.0, 1.0]]


_RULES: dict[str, Callable[..., Block]] = {
    "Inequality": lambda low, c, a, b: Block(low.graph.combine((1.0, b), (-1.0, a))),
    "Equality": lambda low, c, a, b: Block(low.graph.combine((1.0, b), (-1.0, a)), equality=True),
    "NonNeg": lambda low, c, a: Block(a),
    "NonPos": lambda low, c, a: Block(low.graph.combine((-1.0, a))),
    "Zero": lambda low, c, a: Block(low.graph.combine((-1.0, a)), equality=True),
    "PSD": lambda low, c, a: Block(matrices.stored(low.graph, a), cone=Semidefinite),
    "SOC": _second_order,
    "ExpCone": _exponential,
    "PowCone3D": _power_3d,
    "PowConeND": _power_nd,
}


def _second_order_multipliers(constraint: Constraint, dual: list[Floats]) -> Floats:
    heads, tails = dual[0].reshape(-1, 1), dual[1]
    return np.hstack([heads, (tails if constraint.axis else tails.T).reshape(len(heads), -1)])


def _power_multipliers(constraint: Constraint, dual: list[Floats]) -> Floats:
    """Of mean ≥ z and mean ≥ −z, only one binds."""
    return np.maximum(dual[-1][..., None] * [-1.0, 1.0], 0.0)


_MULTIPLIERS: dict[str, Callable[..., Floats]] = {
    "PSD": lambda constraint, dual: packed(dual),
    "SOC": _second_order_multipliers,
    "ExpCone": lambda constraint, dual: -dual[0],
    "PowCone3D": _power_multipliers,
    "PowConeND": _power_multipliers,
}

_DUALS: dict[str, Callable[..., Any]] = {
    "PSD": lambda constraint, multipliers, value_of: unpacked(multipliers),
    "SOC": _second_order_dual,
    "ExpCone": _exponential_dual,
    "PowCone3D": _power_3d_dual,
    "PowConeND": _power_nd_dual,
}
