"""Conditions that only seem to hold, because a term has become too small for floating point."""

import numpy as np

from vimodel.arrays import Floats
from vimodel.compile.instance import Instance
from vimodel.complementarity.drift import gives_way
from vimodel.complementarity.scale import Scale
from vimodel.tape.functions import ABS, DIRECTION, HUBER, MAX, NORM, SIGN
from vimodel.tape.graph import Tape
from vimodel.tape.operations import Apply, Call

# A row this far below its scale counts as zero.
UNSEEN = 1e-10

_FLAT = (ABS, MAX, NORM, SIGN, HUBER, DIRECTION)


def _may_be_flat(tape: Tape) -> bool:
    return any(
        isinstance(op, Call) or (isinstance(op, Apply) and op.function in _FLAT) for op in tape.ops
    )


def on_a_plateau(instance: Instance, w: Floats, scale: Scale) -> bool:
    """Whether the point is free to run on where a term has merely become too small to see.

    A formula with no kinks that is zero on the outer part of a ray is zero all along it. If it is
    not zero at the ray's start, it only tends to zero.
    """
    system, n = instance.conditions, instance.layout.size
    domain = system.domain
    origin = domain.clip(np.zeros(len(w)))
    ray = np.where(np.isinf(np.where(w > origin, domain.upper, domain.lower)), w - origin, 0.0)
    if system.affine or not ray[:n].any() or _may_be_flat(system.compiled.tape):
        return False
    outer = np.maximum(np.abs(system.value(w)), np.abs(system.value(w + ray)))
    inner = np.abs(system.value(np.where(ray == 0, w, origin + 1e-40 * ray)))
    unseen = UNSEEN * scale.rows
    vanished = (outer <= unseen) & (inner > 1e3 * np.maximum(outer, unseen))
    return bool(vanished.any()) and gives_way(system, w, scale, ray[:n])


def lost_to_rounding(instance: Instance, w: Floats, scale: Scale) -> bool:
    """Whether some condition only seems to hold, as exp(−x) = 0 does for a large enough x."""
    faded, system = scale.faded, instance.conditions
    if faded is None or not len(faded):
        return False
    tape = system.compiled.tape
    try:
        with np.errstate(under="raise"):
            tape.run(w=w, p=instance.p)
    except FloatingPointError:
        return True
    # A formula with no kinks cannot be constant at the origin, fade away, and then stay zero.
    if _may_be_flat(tape):
        return False
    origin = system.domain.clip(np.zeros(len(w)))
    at, beside = (system.value(origin + share * (w - origin))[faded] for share in (1e-40, 1e-20))
    return bool(((at != 0) & (np.abs(at - beside) < 1e-3 * np.abs(at))).any())
