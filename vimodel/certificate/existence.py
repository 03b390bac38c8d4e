"""Whether an exact solution stands behind a point at which the conditions hold to rounding.

A tiny residual is not enough. A condition may only fade, as exp(−x) does, until rounding hides it,
or the point may sit at a pole. ``TESTS`` are tried in turn, and the first that applies decides.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from vimodel.certificate.fading import fading_step
from vimodel.certificate.refinement import Limit
from vimodel.certificate.root import Root
from vimodel.compile.instance import Instance
from vimodel.linalg.factors import Singular
from vimodel.numerics.arrays import Floats, finite, largest, scatter
from vimodel.numerics.tolerances import (
    CONVERGED_RESIDUAL,
    EXACT_RESIDUAL,
    MOST_NOISE,
    SLOPE_TEST_RADIUS,
    WITHIN_ROUNDING,
)
from vimodel.tape.enclosures import enclosures, sampled_ranges

# A function's own error is estimated from this many values, at this relative spacing.
NOISE_SAMPLES, NOISE_STEP = 16, 1e-11


class Finding(NamedTuple):
    """How well existence is known. Any ``doubt`` refuses the point, and says why."""

    level: Literal["proved", "estimated", "doubtful"]
    doubt: str = ""


PROVED, ESTIMATED = Finding("proved"), Finding("estimated")


def _doubt(reason: str) -> Finding:
    return Finding("doubtful", reason)


def _noisy(root: Root) -> Finding | None:
    """A function may have an error of its own, such as an inner solver's, that stops the steps."""
    if root.limit is not Limit.STALLS or not root.system.compiled.calls:
        return None
    at, domain = root.at, root.system.domain
    inward = np.where(domain.upper - at.w >= at.w - domain.lower, 1.0, -1.0)
    uneven = inward * np.abs(at.w) * (0.5 + scatter(len(at.w)))
    tiny = (at.w + NOISE_STEP * uneven) - at.w
    # Over so short a way, third differences hold nothing but the function's error. Their
    # median is blind to a kink or a jump.
    values = [root.system.value(domain.clip(at.w + k * tiny)) for k in range(NOISE_SAMPLES)]
    noise = np.median(np.abs(np.diff(values, 3, axis=0)), axis=0)
    missed = np.abs(at.scale.errors(at.w, at.g)) * at.scale.rows
    explained = missed <= WITHIN_ROUNDING * (noise + at.noise)
    return ESTIMATED if (explained & (noise < MOST_NOISE * at.scale.rows)).all() else None


def _no_limit(root: Root) -> Finding | None:
    if root.limit is Limit.RECEDES:
        return _doubt(
            f"Newton's steps from it do not shrink, but keep moving {root.name(root.step)}"
        )
    if root.limit is Limit.STALLS:
        return _doubt("Newton's steps from it reach no point at which the conditions hold exactly")
    return None


def _undefined(root: Root) -> Finding | None:
    """The payoffs and F must be defined at the solution itself, and not only beside it."""
    instance, x, tape = root.instance, root.x, root.instance.formulation.declared
    values = tape.run(
        p=instance.p, x=x, y=x if instance.formulation.declaration.parts else 1 + 0 * x
    )
    for name in ("costs", "mixed", "written", "rows", "paired"):
        own = values[tape.outputs[name]]
        # log(x) + 600 is −∞ at x = 0, but has a root before any x that can be told from 0.
        if not finite(own) and (name != "paired" or not _point_inward(root)):
            where = name == "costs" and instance.formulation.player_name(
                int(np.isfinite(own).argmin())
            )
            what = f"the payoff of {where}" if where else "the model"
            return _doubt(f"{what} is undefined at the point where the conditions would hold")
    return None


def _point_inward(root: Root) -> bool:
    g = root.system.compiled.tape("conditions", p=root.system.p, w=root.at.w)[root.own]
    inward = np.where(root.x == root.instance.lower, -np.inf, np.inf)
    return bool((np.isfinite(g) | (root.at.held[root.own] & (g == inward))).all())


def _affine(root: Root) -> Finding | None:
    """In an affine system nothing fades, unless the point is so large that it hides a constant."""
    return PROVED if root.system.linear and root.hides_no_constant else None


def _regular(root: Root) -> Finding | None:
    """The inverse function theorem, with its hypotheses sampled rather than enclosed."""
    determined = largest(root.uncertainty / root.sizes) < EXACT_RESIDUAL / (100 * root.flat)
    isolated = largest((root.inward / root.sizes)[root.own]) < SLOPE_TEST_RADIUS
    return ESTIMATED if determined and isolated and not root.nonlinear.any() else None


def _singularity(root: Root) -> Finding | None:
    """Beside a pole or a jump, a steep slope makes a large G look small."""
    at, reach = root.at, np.abs(root.uncertainty) + 10 * np.abs(root.step)
    around = np.fmax(*(np.abs(g) for _, g in root.beside))
    steep = ~root.fixed & ~(
        np.abs(at.g) <= np.maximum(around / 100, CONVERGED_RESIDUAL * root.rows)
    )
    steep &= ~root.in_cone
    box = (root.instance.clip(root.x + sign * reach[root.own]) for sign in (-1, 1))
    if (steep.any() and root.system.compiled.calls) or not _is_bounded(
        sampled_ranges, root.instance, *box
    ):
        return _doubt(
            f"the model has a pole or a jump beside {root.name(reach + root.fixed * root.sizes)}"
        )
    return None


def _is_bounded(ranges: Callable[..., Any], instance: Instance, low: Floats, high: Floats) -> bool:
    """Whether the model's expressions are bounded on a box, and so have no pole in it."""
    tape = instance.formulation.declared
    trial = (low, high) if instance.formulation.declaration.parts else np.ones(len(low))
    ends = ranges(tape, p=instance.p, x=(low, high), y=trial)
    return all(finite(end[slots]) for end in ends for slots in tape.outputs.values())


def compact(root: Root) -> Finding | None:
    """Hartman and Stampacchia: a continuous F on a compact convex set has a solution."""
    instance, formulation = root.instance, root.instance.formulation
    low, high = instance.implied_box
    applies = finite(high - low) and not (formulation.callbacks or formulation.quasi.any())
    return PROVED if applies and _is_bounded(enclosures, instance, low, high) else None


def _fading(root: Root) -> Finding:
    """What is left is a multiple root, a set of solutions, or a plateau."""
    if (step := fading_step(root)) is None:
        return ESTIMATED
    return _doubt(f"the conditions only tend to zero as {root.name(step)} moves on")


# A test that returns None passes the point on. The last one never does, so add yours before it.
TESTS: tuple[Callable[[Root], Finding | None], ...] = (
    _noisy,
    _no_limit,
    _undefined,
    _affine,
    _regular,
    _singularity,
    compact,
    _fading,
)


def existence(root: Root) -> Finding:
    try:
        return next(finding for test in TESTS if (finding := test(root)))
    except Singular:
        return _doubt("the model's slopes are infinite where the conditions would hold")
