"""Operators given as NumPy functions: calling them safely, and their Jacobians."""

import math
import time
from collections.abc import Callable
from itertools import accumulate, pairwise, takewhile
from typing import Any

import numpy as np
import scipy.sparse as sp

from vimodel.compile.user_data import real_array
from vimodel.declaration.records import FunctionOperator, VariableRecord
from vimodel.errors import ModelError
from vimodel.numerics.arrays import Floats, scatter
from vimodel.numerics.differences import one_sided, room_along
from vimodel.numerics.tolerances import BAND_AGREEMENT, FORWARD_DIFFERENCE
from vimodel.tape.intervals import Interval

# Up to this many arguments, a missing Jacobian is found one column at a time.
DENSE_DIFFERENCES = 4000
# Beyond that, bands up to this wide are looked for.
WIDEST_BAND = 16


class Callback:
    """A user's operator, as a function of one flat vector of all its arguments."""

    def __init__(self, record: VariableRecord) -> None:
        assert isinstance(record.operator, FunctionOperator)
        self.record, self.operator = record, record.operator
        self.shapes = [leaf.shape for leaf in self.operator.of]
        ends = accumulate((leaf.size for leaf in self.operator.of), initial=0)
        self.places = [slice(*pair) for pair in pairwise(ends)]
        self.size = record.variable.size
        # While a run has a time limit, the clock's reading past which differences are cut short.
        self.deadline = math.inf

    def _arguments(self, flat: Floats) -> list[Any]:
        flat = flat.copy()
        return [flat[at].reshape(s)[()] for at, s in zip(self.places, self.shapes, strict=True)]

    def __call__(self, flat: Floats) -> Floats:
        if not np.isfinite(flat).all():
            return np.full(self.size, np.nan)
        result = self.operator.function(*self._arguments(flat))
        value, shape = self._numbers(result, "operator"), self.record.shape
        if value.shape != shape and not value.size == self.size == 1:
            raise ModelError(
                f"The operator of '{self.record.name}' returned shape {value.shape}; it must "
                f"return the variable's shape, {shape}."
            )
        return value.ravel()

    def _numbers(self, result: Any, role: str) -> Floats:
        """A copy of a result, since the function may write its next one in the same array."""
        value = real_array(result)
        if value is None:
            kind = f" of {result.dtype}" if isinstance(result, np.ndarray) else ""
            raise ModelError(
                f"The {role} of '{self.record.name}' returned {type(result).__name__}{kind}; it "
                "must return a NumPy array of real numbers."
            )
        return value

    def jacobian(self, flat: Floats, moving: Any, lower: Floats, upper: Floats) -> tuple[Any, bool]:
        """The Jacobian by the arguments numbered ``moving``, and whether it can be relied on.

        Differences stay between ``lower`` and ``upper``, which bound those arguments.
        """
        if self.operator.jacobian is not None:
            return self._given(self.operator.jacobian(*self._arguments(flat)), flat, moving), True
        base, x = self(flat), flat[moving]
        size = np.abs(x).max(initial=0.0)
        step = FORWARD_DIFFERENCE * np.maximum(np.abs(x), 1e-2 * size if size > 1e-6 else 1.0)
        room = np.where(upper - x >= x - lower, upper - x, lower - x)
        step = np.where(x + step <= upper, step, np.clip(room, -step, step))
        step = (x + step) - x

        def change(direction: Floats) -> Floats:
            moved = flat.copy()
            moved[moving] += direction * step
            return self(moved) - base

        return self._assembled(change, step)

    def term_sizes(self, flat: Floats, moving: Any, lower: Floats, upper: Floats) -> Floats:
        """|J| |v| and |J| max(|v|, 1), for the arguments v numbered ``moving``."""
        rough, sizes = abs(self.jacobian(flat, moving, lower, upper)[0]), np.abs(flat[moving])
        rough.data[~np.isfinite(rough.data)] = 0.0
        return np.array([rough @ sizes, rough @ np.maximum(sizes, 1.0)])

    def noise(self, flat: Floats, moving: Any, box: Interval, terms: Floats) -> Floats:
        """The rounding error in each output, as seen along one direction within the box."""
        d = np.zeros(len(flat))
        d[moving] = (_inward(flat, box) * (0.5 + scatter(len(flat))))[moving]
        if not d.any():
            return np.zeros(self.size)
        return one_sided(self, flat, d, room_along(flat, d, *box), terms).noise

    def precise_jacobian(
        self, flat: Floats, chosen: Any, box: Interval, terms: Floats
    ) -> tuple[Any, Floats]:
        """The Jacobian by the ``chosen`` arguments, by adaptive differences within the box.

        It takes some twenty times as many calls as ``jacobian``. Each argument moves to one side
        only, so it is for the caller to rule out a kink. The second result is each output's noise.
        """
        step, height = _inward(flat, box)[chosen], self.size
        noise = np.zeros(height)

        def change(direction: Floats) -> Floats:
            d, value, undefined = np.zeros(len(flat)), np.zeros(height), np.ones(height, dtype=bool)
            for side in (1.0, -1.0):
                d[chosen] = side * direction * step
                if d.any() and undefined.any():
                    found = one_sided(self, flat, d, room_along(flat, d, *box), terms)
                    value[undefined] = side * found.value[undefined]
                    undefined &= np.isnan(found.error)
                    np.fmax(noise, found.noise, out=noise)
            return value

        return self._assembled(change, step)[0], noise

    def _assembled(self, change: Callable[[Floats], Floats], step: Floats) -> tuple[Any, bool]:
        """J, given the map from u to J (u × step), and whether all of J was recovered."""
        inverse = np.divide(1.0, step, out=np.zeros_like(step), where=step != 0)

        def in_time(_: int) -> bool:
            return time.perf_counter() < self.deadline

        height, width = self.size, len(step)
        if width <= DENSE_DIFFERENCES:
            columns = [
                change((np.arange(width) == k) * 1.0) for k in takewhile(in_time, range(width))
            ]
            if len(columns) == width:
                return _compressed(np.reshape(columns, (width, height)).T, inverse), True
        probe, scaling = scatter(width), sp.diags_array(inverse)
        expected = change(probe)
        for half in takewhile(in_time, (1, 4, WIDEST_BAND)):
            matrix = _banded(change, height, width, half)
            if np.abs(matrix @ probe - expected).max() <= BAND_AGREEMENT * np.abs(expected).max():
                return matrix @ scaling, True
        # A diagonal of the right size still gives the rows their scale.
        diagonal = sp.diags_array(np.abs(expected[:width]), shape=(height, width), format="csr")
        return diagonal @ scaling, False

    def _given(self, result: Any, flat: Floats, moving: Any) -> Any:
        height = self.size
        if not sp.issparse(result):
            result = self._numbers(result, "jacobian")
            if result.ndim != 2 and result.size in (height * len(moving), height * len(flat)):
                result = result.reshape(height, -1)
        if result.shape == (height, len(moving)):
            return sp.csr_array(result)
        if result.shape == (height, len(flat)):
            return sp.csr_array(result)[:, moving]
        raise ModelError(
            f"The jacobian of '{self.record.name}' returned shape {result.shape}; it must be "
            f"{(height, len(moving))}: a row for each entry of the operator, and a column for each "
            "entry of the variables in `of`."
        )


def _compressed(table: Floats, factors: Floats) -> Any:
    """A table with its columns scaled, in CSR form. For a small one, SciPy's own way is slow."""
    kept = (table != 0) & (factors != 0)
    columns, starts = kept.nonzero()[1], np.append(0, kept.sum(axis=1).cumsum())
    return sp.csr_array((table[kept] * factors[columns], columns, starts), shape=table.shape)


def _inward(v: Floats, box: Interval) -> Floats:
    """Steps of size max(|v|, 1) toward the farther bound; 0 where the bounds are equal."""
    lower, upper = box
    return np.maximum(np.abs(v), 1.0) * np.where(upper - v >= v - lower, 1, -1) * (lower < upper)


def _banded(change: Callable[[Floats], Floats], height: int, width: int, half: int) -> Any:
    """A band of this half-width, from differences by groups of columns (Curtis–Powell–Reid)."""
    period, rows = 2 * half + 1, np.arange(height)
    data = np.array([change((np.arange(width) % period == k) * 1.0) for k in range(period)])
    columns = rows + (np.arange(period)[:, None] - rows + half) % period - half
    kept = (columns >= 0) & (columns < width) & (data != 0)
    entries = data[kept], (np.broadcast_to(rows, data.shape)[kept], columns[kept])
    return sp.csr_array(entries, shape=(height, width))
