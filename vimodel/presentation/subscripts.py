"""The subscript of an expression as it was written, whatever has happened to its arrays since."""

from typing import Any

import numpy as np


def declared_key(node: Any) -> tuple[Any, ...]:
    """The key of a ``special_index``, with each list, array or mask as the positions it chose.

    The node keeps the user's own arrays, which may have been refilled. So only the key's layout is
    read, and the positions come from the node's table of the entries that it selected.
    """
    key = node.key if isinstance(node.key, tuple) else (node.key,)
    shape, selected = node.args[0].shape, np.asarray(node._select_mat)
    widths = [_axes_taken(part) for part in key]
    # An ellipsis stands for the axes that the other parts leave.
    widths = [len(shape) - sum(widths) if p is ... else w for p, w in zip(key, widths, strict=True)]
    # How many axes of the result each part makes by itself. The arrays make the rest together.
    made = [1 if p is None else w * _is_slicing(p) for p, w in zip(key, widths, strict=True)]
    joint = selected.ndim - sum(made) - (len(shape) - sum(widths))
    # NumPy puts those where the arrays stand, or first if a slice stands between two.
    arrays = [k for k, part in enumerate(key) if not _is_slicing(part)]
    if not arrays:
        return key
    first = sum(made[: arrays[0]]) if arrays[-1] - arrays[0] < len(arrays) else 0
    corner = tuple(
        slice(None) if first <= axis < first + joint else 0 for axis in range(selected.ndim)
    )
    chosen = selected[corner] if selected.size else np.zeros(0, dtype=int)
    positions, axis, parts = np.unravel_index(chosen, shape, order="F"), 0, list[Any]()
    for part, width in zip(key, widths, strict=True):
        parts += positions[axis : axis + width] if np.ndim(part) else [part]
        axis += width
    return tuple(parts)


def _is_slicing(part: Any) -> bool:
    return part is None or part is ... or isinstance(part, slice)


def _axes_taken(part: Any) -> int:
    if part is None or part is ...:
        return 0
    return np.ndim(part) if np.asarray(part).dtype == bool else 1
