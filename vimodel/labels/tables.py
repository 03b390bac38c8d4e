"""Arrays with labelled axes, and the pandas tables that show them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from vimodel.declaration.records import Axis
from vimodel.labels.index_sets import as_index, entries, pandas_index


class LabelledArray(NamedTuple):
    """The values of a variable, an expression or a dual."""

    name: str
    axes: tuple[Axis, ...]
    values: Any

    def series(self) -> Any:
        """A row for each entry. A scalar's one row is labelled by its name."""
        import pandas as pd

        index = pandas_index(self.axes) if self.axes else pd.Index([self.name])
        return pd.Series(np.ravel(self.values), index=index, name=self.name, copy=True)


def label_columns(axes: Sequence[Axis]) -> list[tuple[Any, Any]]:
    """Each name of the axes, with its label for every entry. One with no name is "axis k"."""
    if not axes:
        return []
    keys = entries(axes)
    return [
        (f"axis {k}" if name is None else name, as_index(keys.levels[k])[keys.codes[k]])
        for k, name in enumerate(keys.names)
    ]
