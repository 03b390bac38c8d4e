"""A sweep's table in long form, with a row for each entry of each output at each point."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from vimodel.compile.constraints import has_parts
from vimodel.compile.formulation import Formulation
from vimodel.compile.layout import as_expression
from vimodel.declaration.records import Axis, Parameter, player_record
from vimodel.errors import ModelError
from vimodel.labels.constraints import constraint_axes
from vimodel.labels.inference import Inference, filled
from vimodel.labels.tables import label_columns


class LongForm:
    """Made before the sweep runs, so that a slip costs no solves."""

    def __init__(
        self, formulation: Formulation, parameters: Sequence[Parameter], outputs: Mapping[Any, Any]
    ) -> None:
        self.leading = [*(parameter.name() for parameter in parameters), "status"]
        self.labels: dict[Any, dict[Any, Any]] = {}
        if not outputs or {"output", "value"} & set(self.leading):
            raise ModelError(
                "tidy=True needs an output, and no parameter named 'output' or 'value'."
            )
        for name, output in outputs.items():
            columns = label_columns(_axes(formulation, name, output))
            names = [*self.leading, "output", "value", *(own for own, _ in columns)]
            for twice in (own for own in names if names.count(own) > 1):
                raise ModelError(
                    f"The labels of the output {name!r} would make a second column named {twice!r}."
                )
            self.labels[name] = dict(columns)

    def of(self, wide: Any) -> Any:
        """The long form of a table with a row for each point."""
        import pandas as pd

        names = list(dict.fromkeys(name for own in self.labels.values() for name in own))
        # Where other outputs leave gaps in a column, pandas would turn whole numbers into floats.
        gappy = [n for n in names if not all(n in own for own in self.labels.values())]
        blocks = []
        for output, own in self.labels.items():
            columns = {
                name: labels.astype(object) if name in gappy else labels
                for name, labels in own.items()
            }
            count = max(map(len, own.values()), default=1)
            blocks.append(pd.DataFrame({"output": [output] * count, **columns}))
        rows = pd.concat(blocks, ignore_index=True)[["output", *names]]
        long = wide[self.leading].merge(rows, how="cross")
        cells = wide[list(self.labels)].to_numpy().ravel()
        long["value"] = np.concatenate([np.zeros(0), *map(np.ravel, cells)])
        long.attrs = wide.attrs
        return long


def _axes(formulation: Formulation, name: Any, output: Any) -> tuple[Axis, ...]:
    record = next((r for r in formulation.placed if r.constraint is output), None)
    if isinstance(output, list | tuple) or (record and has_parts(output)):
        raise ModelError(
            f"The output {name!r} has several parts, and tidy=True takes one array under each name."
        )
    if player := player_record(output):
        return player.axes
    if record:
        return constraint_axes(record, output.shape)
    expression = as_expression(output, f"The output {name!r}")
    return filled(Inference().axes(expression), expression.shape)
