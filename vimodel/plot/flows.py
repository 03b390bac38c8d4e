"""Flows on the links of a network."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from vimodel.compile.user_data import real_array
from vimodel.errors import ModelError
from vimodel.numerics.arrays import Floats, Ints
from vimodel.presentation import canvas

# Up to these many links get their flows written on them, and are drawn as arrows.
MOST_LABELLED, MOST_ARROWS = 24, 300
# The layout holds all distances between nodes at once.
MOST_LAID_OUT = 2000
# A link with less than this share of the largest flow counts as unused.
UNUSED = 1e-6
BEND = 0.14


def network(network: Any, flows: Any, *, positions: Any = None, ax: Any = None) -> Any:
    """A ``Network`` whose links are as wide and as dark as their flows; unused ones are dashed.

    ``flows`` has a number for each link, as ``solution[flow]`` has. ``positions`` maps node numbers
    to (x, y), or has a row for each node. Without it, nodes lie as far apart as the links between.
    """
    if not hasattr(network, "links"):
        raise ModelError(f"Expected a vm.networks.Network, not {type(network).__name__}.")
    ends = network.links[["init_node", "term_node"]].to_numpy()
    amounts = real_array(flows)
    if amounts is None or amounts.shape != (len(ends),) or not np.isfinite(amounts).all():
        raise ModelError(
            f"flows must be {len(ends)} finite numbers, one for each link, such as solution[flow]."
        )
    nodes = np.unique(ends)
    pairs = np.searchsorted(nodes, ends)
    ax = canvas.axes(ax, (7.0, 5.5))
    at = _laid_out(pairs, len(nodes)) if positions is None else _placed(positions, nodes)
    from matplotlib import cm, collections, colormaps, colors

    shades = colors.ListedColormap(colormaps["YlOrRd"](np.linspace(0.25, 1, 128)))
    scale: Any = cm.ScalarMappable(colors.Normalize(0, np.abs(amounts).max() or 1.0), shades)
    if len(ends) <= MOST_ARROWS:
        _arrows(ax, at, pairs, amounts, scale)
    else:
        order = np.argsort(np.abs(amounts))
        sizes = np.abs(amounts)[order]
        style = {"colors": scale.to_rgba(sizes), "linewidths": 0.3 + 3 * scale.norm(sizes)}
        ax.add_collection(collections.LineCollection(at[pairs[order]], **style))
    if len(ends) <= MOST_ARROWS:
        ax.scatter(*at.T, s=260, color="white", edgecolor="0.2", zorder=3)
        for node, place in zip(nodes, at, strict=True):
            ax.text(*place, str(node), ha="center", va="center_baseline", fontsize=8, zorder=4)
    border = 0.08 * (np.ptp(at, axis=0).max() or 1.0)
    ax.update_datalim([at.min(axis=0) - border, at.max(axis=0) + border])
    ax.set_aspect("equal", adjustable="datalim")
    ax.autoscale_view()
    ax.set_axis_off()
    ax.figure.colorbar(scale, ax=ax, label="flow", shrink=0.7)
    return ax.figure


def _arrows(ax: Any, at: Floats, pairs: Ints, amounts: Floats, scale: Any) -> None:
    from matplotlib.patches import FancyArrowPatch

    total, seen = Counter(map(tuple, pairs.tolist())), Counter[tuple[int, int]]()
    labelled = len(pairs) <= MOST_LABELLED
    for (tail, head), amount in zip(pairs.tolist(), amounts, strict=True):
        # Links between the same two nodes bend apart; opposite ones each keep to their right.
        middle = -0.7 if (head, tail) in total else (total[tail, head] - 1) / 2
        bend = BEND * (seen[tail, head] - middle) * (1 if (head, tail) in total else 2)
        seen[tail, head] += 1
        share = float(scale.norm(abs(amount)))
        used = share > UNUSED
        arrow = FancyArrowPatch(
            at[tail],
            at[head],
            arrowstyle="-|>",
            connectionstyle=f"arc3,rad={bend}",
            mutation_scale=13 if labelled else 7,
            shrinkA=10,
            shrinkB=10,
            linewidth=0.8 + (4 if labelled else 2.5) * share,
            linestyle="-" if used else "--",
            color=scale.to_rgba(abs(amount)) if used else "0.6",
        )
        ax.add_patch(arrow)
        if labelled:
            along = at[head] - at[tail]
            place = at[tail] + along / 2 + bend / 2 * np.array([along[1], -along[0]])
            frame = {"boxstyle": "round,pad=0.2", "facecolor": "white", "edgecolor": "none"}
            text = f"{amount:,.0f}" if abs(amount) >= 1000 else f"{amount:.3g}" if used else "0"
            ax.text(*place, text, ha="center", va="center", fontsize=9, bbox=frame)
            ax.update_datalim([place])


def _placed(positions: Any, nodes: Ints) -> Floats:
    if hasattr(positions, "loc"):
        positions = dict(zip(positions.index, positions.to_numpy(), strict=True))
    elif not isinstance(positions, Mapping):
        rows = real_array(positions)
        positions = {} if rows is None or rows.ndim == 0 else dict(enumerate(rows, start=1))
    places = [real_array(positions.get(node)) for node in nodes.tolist()]
    for node, place in zip(nodes, places, strict=True):
        if place is None or place.shape != (2,) or not np.isfinite(place).all():
            raise ModelError(f"positions has no (x, y) for node {node}; nodes count from 1.")
    return np.array(places, dtype=float)


def _laid_out(pairs: Ints, count: int) -> Floats:
    """Classical scaling of the numbers of links between nodes, improved by stress majorization."""
    from scipy.sparse.csgraph import shortest_path

    if count > MOST_LAID_OUT:
        raise ModelError(f"Give positions: {count} nodes are more than {MOST_LAID_OUT} to lay out.")
    if count <= 2:
        return np.array([[0.0, 0.0], [1.0, 0.0]])[:count]
    links = sp.csr_array((np.ones(len(pairs)), tuple(pairs.T.astype(np.int32))), (count, count))
    apart = shortest_path(links, directed=False, unweighted=True)
    apart[np.isinf(apart)] = apart[np.isfinite(apart)].max() + 1
    squares = apart**2
    gram = (squares.mean(axis=0) + squares.mean(axis=1)[:, None] - squares - squares.mean()) / 2
    sizes, directions = np.linalg.eigh(gram)
    at = directions[:, [-1, -2]] * np.sqrt(np.maximum(sizes[[-1, -2]], 0.0))
    # Nodes with the same neighbours start at the same place, and must be told apart.
    at += np.random.default_rng(0).normal(scale=0.01, size=at.shape)
    weights = np.divide(1.0, squares, out=np.zeros_like(squares), where=apart > 0)
    inverse = np.linalg.inv(np.diag(weights.sum(axis=1)) - weights + 1 / count)
    for _ in range(150 if count <= MOST_ARROWS else 20):
        distances = np.hypot(*(at[:, None] - at).T)
        pull = weights * apart / np.maximum(distances, 1e-9)
        at = inverse @ (pull.sum(axis=1)[:, None] * at - pull @ at)
    # The longest direction runs across the page, with the first node at the upper left.
    at = at @ np.linalg.svd(at, full_matrices=False)[2].T
    return np.asarray(at * np.where(at[0] * [1, -1] > 0, -1, 1))
