"""Which member of a family each entry belongs to, where the entries name their members."""

from collections.abc import Sequence

import numpy as np

from vimodel.declaration.records import Axis, PlayerRecord
from vimodel.labels.index_sets import keys_of, names_of, positions
from vimodel.labels.matching import require_found
from vimodel.numerics.arrays import Ints


def naming_axis(family: PlayerRecord, axes: Sequence[Axis | None]) -> int | None:
    """The first axis whose rows go to the family's members by label."""
    named = (k for k, a in enumerate(axes) if a and a.by_label and family.name in names_of(a))
    return next(named, None) if family.axis else None


def members_of(
    family: PlayerRecord, axes: Sequence[Axis | None], shape: Sequence[int], what: str
) -> Ints | None:
    """The member that each entry names, in an array of this shape; None if they name none."""
    k = naming_axis(family, axes)
    if k is None or (axis := axes[k]) is None or family.axis is None:
        return None
    rows, members = keys_of(axis), keys_of(family.axis)
    rows = rows.select([rows.names.index(family.name)])
    found = positions(rows, members)
    require_found(rows, members, found, what, f"the family '{family.name}'")
    along = found.astype(np.int32).reshape([-1 if j == k else 1 for j in range(len(shape))])
    return np.broadcast_to(along, shape)
