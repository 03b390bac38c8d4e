"""A model with two unknowns: its feasible set, its vector field, and the paths of runs."""

from __future__ import annotations

from typing import Any

import numpy as np

from vimodel.compile.instance import Instance, Point
from vimodel.compile.source import Source, formulation_of
from vimodel.compile.user_data import real_array
from vimodel.errors import ModelError
from vimodel.methods.oracle import Oracle
from vimodel.methods.problem import Problem
from vimodel.numerics.arrays import Floats
from vimodel.plot.runs import named_solutions
from vimodel.presentation import canvas
from vimodel.results.solution import point_of, trace_of
from vimodel.subproblems.session import Session

ARROWS, SAMPLES = 17, 101
# The blank border, as a share of the window.
BORDER = 0.04
# Of a run that did not solve, the window holds only this many iterates: the rest may be far off.
FIRST_ITERATES = 12
# Bounds further than this many times the spread of the points are left out of the window.
FAR_BOUND = 20
FILL, EDGE = "#e6eef7", "#6b8cb3"

Runs = list[tuple[str, Any]]


def field(subject: Any, *, limits: Any = None, ax: Any = None) -> Any:
    """The direction of −F, the feasible set and the iterates, for a model with two unknowns.

    ``subject`` is a model, a solution, or a list or a dict of solutions. ``limits`` is
    ((left, right), (bottom, top)).
    """
    instance, runs = scene(subject)
    paths = [np.array(trace_of(solution).path or [point_of(solution).x]) for _, solution in runs]
    shown = [p if s.solved else p[:FIRST_ITERATES] for p, (_, s) in zip(paths, runs, strict=True)]
    low, high = window(instance, shown, limits)
    ax = canvas.axes(ax, (6.0, 6.0))
    with instance.formulation.lock, np.errstate(all="ignore"):
        keys = [*feasible_set(ax, instance, low, high), _arrows(ax, instance, low, high)]
    for number, ((name, _), path) in enumerate(zip(runs, paths, strict=True)):
        style = canvas.line_style(number)
        (line,) = ax.plot(*path.T, marker="o", markersize=2.5, linewidth=1.2, zorder=4, **style)
        keys.append((line, name))
    if runs:
        starts = np.array([path[0] for path in paths])
        keys.append(
            (ax.plot(*starts.T, "s", color="black", fillstyle="none", zorder=5)[0], "start")
        )
    return framed(ax, instance, low, high, keys + equilibria(ax, runs))


def scene(subject: Any) -> tuple[Instance, Runs]:
    """The instance to draw, and the solutions to draw on it."""
    if isinstance(subject, Source):
        with (formulation := formulation_of(subject)).lock:
            instance, runs = Instance(formulation), []
    else:
        runs = named_solutions(subject)
        instance = point_of(runs[0][1]).instance
    for _, solution in runs:
        other = point_of(solution).instance
        if other.formulation is not instance.formulation or (other.p != instance.p).any():
            raise ModelError(
                "The solutions must be of one model at the same parameter values, since they "
                "share one picture of it. Draw each on its own ax."
            )
    if instance.layout.size != 2:
        raise ModelError(
            f"This plot needs a model with two unknowns, but this one has {instance.layout.size}."
        )
    return instance, runs


def window(instance: Instance, points: list[Floats], limits: Any) -> tuple[Floats, Floats]:
    """The lower and upper corners of what is shown."""
    if limits is not None:
        given = real_array(limits)
        if (
            given is None
            or given.shape != (2, 2)
            or not (np.diff(given) > 0).all()
            or np.isinf(given).any()
        ):
            raise ModelError(
                f"limits must be ((left, right), (bottom, top)), finite and rising, not {limits!r}."
            )
        return given[:, 0].astype(float), given[:, 1].astype(float)
    with instance.formulation.lock, np.errstate(all="ignore"):
        low, high = instance.implied_box
    if points:
        seen = np.vstack(points)
        seen = seen[np.isfinite(seen).all(axis=1)]
        least, most = seen.min(axis=0), seen.max(axis=0)
        size = np.maximum(most - least, np.abs(seen).max(axis=0))
        size = np.where(size > 1e-6 * size.max(), size, size.max() or 1.0)
        room = np.where(most - least > size / 2, 0.15 * (most - least), 1.5 * size)
        low = np.where(least - low < FAR_BOUND * size, np.minimum(low, least), least - room)
        high = np.where(high - most < FAR_BOUND * size, np.maximum(high, most), most + room)
    if not np.isfinite([low, high]).all():
        raise ModelError(
            "The variables are unbounded, so the plot has no natural window. Pass a solution in "
            "place of the model, or give limits=((left, right), (bottom, top))."
        )
    border = np.where(high > low, BORDER * (high - low), np.maximum(np.abs(low), 1.0) / 2)
    return low - border, high + border


def feasible_set(ax: Any, instance: Instance, low: Floats, high: Floats) -> list[tuple[Any, str]]:
    """Shade what the bounds and inequalities allow, and draw equalities as lines."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    formulation, kinds = instance.formulation, instance.formulation.rows
    if not len(kinds) and np.isinf(instance.box).all():
        return []
    low, high = np.maximum(low, instance.lower), np.minimum(high, instance.upper)
    if (low > high).any():
        return []
    grid = _grid(low, high, SAMPLES if len(kinds) else 2)
    rows = np.array([formulation.declared("rows", p=instance.p, x=x, y=x) for x in grid])
    side = SAMPLES if len(kinds) else 2
    u, v = grid.T.reshape(2, side, side)
    # Rows are compared in units of their own range, so that corners come out sharp.
    reach = np.abs(np.where(np.isfinite(rows), rows, 0.0)).max(axis=0)
    scaled = rows / np.where(reach > 0, reach, 1.0)
    margin = scaled[:, kinds.inequality].min(axis=1, initial=1.0)
    if kinds.cones:
        conic = ~(kinds.equality | kinds.inequality)
        outside = np.array([kinds.shortfall(row)[conic].any() for row in rows])
        margin = np.minimum(margin, np.where(outside, -1.0, 1.0) / SAMPLES)
    margin = np.nan_to_num(margin, nan=-1.0, neginf=-1.0).reshape(side, side)
    region = ax.contourf(u, v, margin, levels=[-1e-12, 2.0], colors=[FILL], zorder=0)
    region.set(edgecolor=EDGE, linewidth=1.0)
    if not kinds.equality.any():
        return [(Patch(facecolor=FILL, edgecolor=EDGE), "feasible set")]
    for row in scaled[:, kinds.equality].T:
        if (row < 0).any() and (row > 0).any():
            ax.contour(u, v, row.reshape(side, side), [0.0], colors=[EDGE], linewidths=3, zorder=1)
    return [
        (Patch(facecolor=FILL, edgecolor=EDGE), "bounds and inequalities"),
        (Line2D([], [], color=EDGE, linewidth=3), "equalities"),
    ]


def equilibria(ax: Any, runs: Runs) -> list[tuple[Any, str]]:
    points = np.array([point_of(solution).x for _, solution in runs if solution.solved])
    if not len(points):
        return []
    return [(ax.plot(*points.T, linestyle="", **canvas.STAR)[0], "equilibrium")]


def framed(ax: Any, instance: Instance, low: Floats, high: Floats, keys: list[Any]) -> Any:
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    # Right angles matter in these pictures, so the scales are equal unless that squeezes one.
    if 0.5 < (high[0] - low[0]) / (high[1] - low[1]) < 2:
        ax.set_aspect("equal")
    names = [instance.layout.entry(k) for k in (0, 1)]
    return canvas.finish(ax, instance.formulation.declaration.name, names, keys, below=True)


def _grid(low: Floats, high: Floats, count: int) -> Floats:
    return np.stack(np.meshgrid(*np.linspace(low, high, count).T), axis=-1).reshape(-1, 2)


def _arrows(ax: Any, instance: Instance, low: Floats, high: Floats) -> tuple[Any, str]:
    from matplotlib.lines import Line2D

    # A function operator need not be defined outside the bounds.
    first, last = instance.clip(low), instance.clip(high)
    half = (last - first) / (2 * ARROWS)
    grid = _grid(first + half, last - half, ARROWS)
    oracle = Oracle(Problem(instance, Session(), Point(instance.default_point)))
    descent = -np.array([sum(oracle.subgradient(x, k) for k in range(oracle.parts)) for x in grid])
    length = np.hypot(*(descent / (high - low)).T)
    drawn = np.isfinite(length) & (length > 0)
    if drawn.any():
        arrows = descent[drawn] / length[drawn, None] * (0.65 / ARROWS)
        style = {"angles": "xy", "scale_units": "xy", "scale": 1, "pivot": "mid", "width": 0.003}
        ax.quiver(*grid[drawn].T, *arrows.T, color="0.6", headwidth=4, zorder=2, **style)
    return Line2D([], [], color="0.6", marker=">", markersize=4), "direction of −F"
