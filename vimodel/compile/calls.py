"""All the function operators on a tape of conditions G, and the chain rule through them.

Whatever passes over the tape is done once for them all, so the cost is linear in their number.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from vimodel.complementarity.system import Domain
from vimodel.numerics.arrays import Floats, Ints, span
from vimodel.tape.derivatives import Jacobian
from vimodel.tape.graph import Graph, Tape, joined
from vimodel.tape.intervals import Interval
from vimodel.tape.operations import Call


class Site(NamedTuple):
    """One function, and which of its arguments are ``moving`` with w."""

    callback: Any
    moving: Ints
    # Its share of all the functions' arguments, of the rows of ``inner``, and of their results.
    args: slice
    rows: slice
    results: slice


class Calls:
    """It is false if the tape calls no function."""

    def __init__(self, tape: Tape) -> None:
        self._tape, self._ops = tape, [op for op in tape.ops if isinstance(op, Call)]
        self.slots, self.sites = joined(op.args for op in self._ops), list[Site]()
        moves = tape.depends(tape.slots("w")) if self._ops else np.zeros(0, dtype=bool)
        self._moving, shares = self.slots[moves[self.slots]], [slice(0, 0)] * 3
        for op in self._ops:
            moving = np.flatnonzero(moves[op.args])
            sizes = len(op.args), len(moving), op.size
            shares = [slice(s.stop, s.stop + size) for s, size in zip(shares, sizes, strict=True)]
            self.sites.append(Site(op.function, moving, *shares))

    def __len__(self) -> int:
        return len(self.sites)

    @cached_property
    def outer(self) -> Any:
        """The constant derivative of G by the functions' results."""
        results = joined(span(op.start, op.size) for op in self._ops)
        jacobian = Jacobian(self._tape, self._tape.outputs["conditions"], results)
        return sp.csc_array(jacobian.matrix(jacobian.coefs))

    @cached_property
    def inner(self) -> Any:
        """The constant derivative of their moving arguments by w."""
        jacobian = Jacobian(self._tape, self._moving, self._tape.slots("w"))
        return jacobian.matrix(jacobian.coefs)

    @cached_property
    def _arguments(self) -> Tape:
        return Graph(self._tape).tape(args=self.slots)

    def arguments(self, domain: Domain, **inputs: Floats) -> list[tuple[Floats, Interval]]:
        """For each function, the values of its arguments and the bounds of the moving ones."""
        values = self._arguments("args", **inputs)
        lower, upper = self.inner @ domain.lower, self.inner @ domain.upper
        return [(values[site.args], (lower[site.rows], upper[site.rows])) for site in self.sites]

    def chained(self, blocks: Sequence[Any]) -> Any:
        """What the functions add to G's Jacobian, from each one's own in CSR form."""
        # SciPy's block_diag converts each block, which costs more than calling a small function.
        pairs = zip(blocks, self.sites, strict=True)
        columns = np.concatenate([block.indices + site.rows.start for block, site in pairs])
        starts = np.concatenate([[0], *(np.diff(block.indptr) for block in blocks)]).cumsum()
        entries = np.concatenate([block.data for block in blocks]), columns, starts
        diagonal = sp.csr_array(entries, shape=(self.outer.shape[1], self.inner.shape[0]))
        return sp.csr_array(self.outer) @ diagonal @ self.inner
