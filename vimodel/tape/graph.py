"""Tapes, and the graphs that build them.

A ``Graph`` collects operations; ``Graph.tape`` fuses those of equal depth, drops what no output
needs, and returns an immutable ``Tape``.
"""

from __future__ import annotations

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vimodel.numerics.arrays import Floats, Ints, Mask, sliced, span
from vimodel.tape.operations import (
    ONE,
    ZERO,
    Apply,
    Call,
    Function,
    Linear,
    Op,
    evaluator,
    reads,
    written,
)

# Operations are cut into pieces with this many outputs, so that work on one stays in the cache.
CHUNK = 32_768
# Long sums, as a dense matrix has, are cut finer: into pieces with about this many arguments.
CHUNK_ARGUMENTS = 65_536
# An operation with more arguments than this gains nothing from fusing, which would copy it.
LARGE = CHUNK // 2


class Tape:
    """A function from named input vectors to named output vectors."""

    def __init__(
        self, size: int, ops: list[Op], inputs: dict[str, slice], outputs: dict[str, Ints]
    ) -> None:
        self.size, self.ops, self.inputs, self.outputs = size, ops, inputs, outputs

    def slots(self, name: str) -> Ints:
        """The slots of an input."""
        where = self.inputs[name]
        return span(where.start, where.stop - where.start)

    def depends(self, slots: Ints) -> Mask:
        """Which slots are among these, or computed from them."""
        marked = np.zeros(self.size, dtype=bool)
        marked[slots] = True
        for op in self.ops:
            marked[written(op)] |= reads(op, marked)
        return marked

    def feeds(self, slots: Ints) -> Mask:
        """Which slots are among these, or needed to compute them."""
        marked = np.zeros(self.size, dtype=bool)
        marked[slots] = True
        for op in reversed(self.ops):
            _mark_arguments(op, marked[written(op)], marked)
        return marked

    def run(self, **inputs: Floats) -> Floats:
        """The values of all slots, in a buffer that the next run overwrites.

        Outside a function's domain the values are NaN or infinite; callers silence the warnings.
        """
        values, steps = self._evaluator
        for name, given in inputs.items():
            values[self.inputs[name]] = given
        for step in steps:
            step()
        return values

    def __call__(self, output: str, /, **inputs: Floats) -> Floats:
        """The value of one output."""
        return self.run(**inputs).take(self.outputs[output])

    def only(self, *names: str) -> Tape:
        """The part of this tape that computes the named outputs."""
        return Graph(self).tape(**{name: self.outputs[name] for name in names})

    def release(self) -> None:
        """Free the buffer of values; the next run allocates another."""
        self.__dict__.pop("_evaluator", None)

    @cached_property
    def _evaluator(self) -> tuple[Floats, list[Callable[[], None]]]:
        values = np.zeros(self.size)
        values[ONE] = 1.0
        steps = []
        for op in self.ops:
            step = evaluator(op, values)
            if isinstance(op, Linear) and op.args.max(initial=0) <= ONE:
                step()
            else:
                steps.append(step)
        return values, steps


class Graph:
    """A tape under construction. Given a tape, it starts with that tape's slots."""

    def __init__(self, tape: Tape | None = None) -> None:
        self.size = tape.size if tape else 2
        self.ops: list[Op] = []
        self._depths: list[int] = []
        self._depth = np.zeros(max(1024, 6 * self.size), dtype=np.int32)
        self._deepest = 0
        self._inputs: dict[str, list[Ints]] = defaultdict(list)
        if tape:
            for name in tape.inputs:
                self._inputs[name].append(tape.slots(name))
            for op in tape.ops:
                self._record(op)

    def input(self, name: str, count: int) -> Ints:
        """New slots at the end of the named input."""
        slots = span(self._reserve(count), count)
        self._inputs[name].append(slots)
        return slots

    def linear(self, count: int, rows: Ints, args: Ints, coefs: ArrayLike) -> Ints:
        """``count`` sums, given by their entries."""
        weights = np.asarray(coefs, dtype=float)
        if weights.shape != args.shape:
            weights = np.full(args.shape, weights)
        return self._add(Linear(self._reserve(count), count, _narrow(args), _narrow(rows), weights))

    def combine(self, *terms: tuple[ArrayLike, ArrayLike]) -> Ints:
        """The elementwise sum of coefficient × slots, over terms that broadcast."""
        shape = np.broadcast_shapes(*{np.shape(part) for term in terms for part in term})
        args = np.empty((len(terms), *shape), dtype=np.int32)
        coefs = np.empty(args.shape)
        for k, (coef, slots) in enumerate(terms):
            coefs[k], args[k] = coef, slots
        count = args.size // len(terms)
        rows = span(0, count).repeat(len(terms))
        flat = [part.reshape(len(terms), count).T.ravel() for part in (args, coefs)]
        return self.linear(count, rows, flat[0], flat[1]).reshape(shape)

    def constant(self, values: ArrayLike) -> Ints:
        """Slots that hold these numbers."""
        return self.combine((values, ONE))

    def are_constant(self, slots: Ints) -> bool:
        """Whether all these slots are constants, or sums of them."""
        pending = np.unique(slots[slots > ONE])
        while len(pending):
            last = int(pending[-1])
            op = self.ops[bisect_right(self.ops, last, key=lambda op: op.start) - 1]
            if not (isinstance(op, Linear) and op.start <= last < op.start + op.size):
                return False
            args = op.args[np.isin(op.start + op.rows, pending)]
            pending = np.union1d(pending[pending < op.start], args[args > ONE])
        return True

    def total(self, slots: Ints, coefs: ArrayLike = 1.0) -> Ints:
        """Weighted sums along the last axis."""
        count = int(np.prod(slots.shape[:-1]))
        rows = span(0, count).repeat(slots.shape[-1])
        weights = np.broadcast_to(np.asarray(coefs, dtype=float), slots.shape).ravel()
        return self.linear(count, rows, slots.ravel(), weights).reshape(slots.shape[:-1])

    def apply(self, function: Function, *args: ArrayLike) -> Ints:
        """An elementwise function of arguments that broadcast."""
        shape = np.broadcast_shapes(*{np.shape(arg) for arg in args})
        table = np.empty((len(args), *shape), dtype=np.int32)
        for k, arg in enumerate(args):
            table[k] = arg
        return self.apply_to(function, table.reshape(len(args), -1)).reshape(shape)

    def apply_to(self, function: Function, args: Ints) -> Ints:
        """A function of each column of ``args``."""
        count = args.shape[1]
        return self._add(Apply(self._reserve(count), count, _narrow(args), function))

    def call(self, function: Callable[[Floats], Floats], args: Ints, count: int) -> Ints:
        """The ``count`` results of a user's function."""
        return self._add(Call(self._reserve(count), count, _narrow(args), function))

    def copy(self, op: Op, args: Ints) -> Ints:
        """The same operation on other arguments."""
        return self._add(_moved(op, self._reserve(op.size), args))

    def replay(self, tape: Tape, zeroed: Mask | None = None, /, **inputs: Ints) -> Ints:
        """Record a tape on the given slots, and return where each of its slots went.

        The slots marked in ``zeroed`` are replaced by zero.
        """
        place = span(0, tape.size)
        for name, where in tape.inputs.items():
            place[where] = inputs[name]
        for op in tape.ops:
            place[written(op)] = self.copy(op, place[op.args])
            if zeroed is not None:
                place[written(op)][zeroed[written(op)]] = ZERO
        return place

    def tape(self, **outputs: Ints) -> Tape:
        """Fuse, prune and renumber."""
        live = np.zeros(self.size, dtype=bool)
        for slots in outputs.values():
            live[slots] = True
        stages: dict[tuple[int, Any], list[tuple[Op, Mask]]] = defaultdict(list)
        for op, depth in zip(reversed(self.ops), reversed(self._depths), strict=True):
            keep = live[written(op)]
            if np.count_nonzero(keep):
                if isinstance(op, Call):
                    keep[:] = True
                _mark_arguments(op, keep, live)
                stages[depth, op.start if _large(op) else _kind(op)].append((op, keep))

        place = np.zeros(self.size, dtype=np.int32)
        place[ONE] = ONE
        size, inputs, ops = 2, {}, []
        for name, pieces in self._inputs.items():
            slots = _concatenated(pieces)
            place[sliced(slots)] = span(size, len(slots))
            inputs[name] = slice(size, size + len(slots))
            size += len(slots)
        for key in sorted(stages, key=lambda key: key[0]):
            ops.append(_fuse(stages.pop(key)[::-1], size, place))
            size += ops[-1].size
        return Tape(size, ops, inputs, {name: place[slots] for name, slots in outputs.items()})

    def _reserve(self, count: int) -> int:
        start, self.size = self.size, self.size + count
        if self.size > len(self._depth):
            grown = np.zeros(4 * self.size, dtype=np.int32)
            grown[:start] = self._depth[:start]
            self._depth = grown
        return start

    def _add(self, op: Op) -> Ints:
        step = CHUNK
        if isinstance(op, Linear) and len(op.args) > 2 * CHUNK_ARGUMENTS:
            step = min(CHUNK, CHUNK_ARGUMENTS * op.size // len(op.args) + 1)
        if op.size > step and not isinstance(op, Call):
            for piece in pieces_of(op, step):
                self._record(piece)
        elif op.size:
            self._record(op)
        return span(op.start, op.size)

    def _record(self, op: Op) -> None:
        if _large(op):
            # It is fused with nothing, so any depth beyond that of its arguments will do.
            depth = self._deepest + 1
        else:
            depth = int(np.maximum.reduce(self._depth.take(op.args), axis=None, initial=0)) + 1
        self._deepest = max(self._deepest, depth)
        if isinstance(op, Linear) and depth == 1 and op.args.max(initial=0) <= ONE:
            # Constants keep a stage of their own, which is evaluated once.
            depth = 0
        self._depth[written(op)] = depth
        self.ops.append(op)
        self._depths.append(depth)


def joined(pieces: Iterable[Ints]) -> Ints:
    """Flatten and concatenate slot arrays; there may be none."""
    return np.concatenate([span(0, 0), *(piece.ravel() for piece in pieces)])


def _narrow(indices: Ints) -> Ints:
    return indices.astype(np.int32, copy=False)


def _large(op: Op) -> bool:
    return op.args.size > LARGE


def _kind(op: Op) -> Any:
    if isinstance(op, Apply):
        return op.function, len(op.args)
    return None if isinstance(op, Linear) else op.start


def _moved(op: Op, start: int, args: Ints) -> Op:
    if isinstance(op, Linear):
        return Linear(start, op.size, args, op.rows, op.coefs)
    if isinstance(op, Apply):
        return Apply(start, op.size, args, op.function)
    return Call(start, op.size, args, op.function)


def _mark_arguments(op: Op, wanted: Mask, marked: Mask) -> None:
    count = np.count_nonzero(wanted)
    if count == op.size or (count and isinstance(op, Call)):
        marked[op.args.astype(np.intp)] = True
    elif count:
        marked[op.args[wanted[op.rows]] if isinstance(op, Linear) else op.args[:, wanted]] = True


def pieces_of(op: Linear | Apply, step: int) -> Iterator[Op]:
    """The operation in pieces of ``step`` outputs."""
    cuts = [*range(0, op.size, step), op.size]
    if isinstance(op, Apply):
        for a, b in pairwise(cuts):
            yield Apply(op.start + a, b - a, op.args[:, a:b], op.function)
        return
    rows, args, coefs = op.rows, op.args, op.coefs
    if (rows[1:] < rows[:-1]).any():
        order = (rows // step).argsort(kind="stable")
        rows, args, coefs = rows[order], args[order], coefs[order]
    # Rows need not be sorted within a piece: a binary search for its ends still finds them.
    ends = rows.searchsorted(np.array(cuts, dtype=np.int32))
    for (a, b), (first, last) in zip(pairwise(cuts), pairwise(ends), strict=True):
        yield Linear(op.start + a, b - a, args[first:last], rows[first:last] - a, coefs[first:last])


def _concatenated(parts: list[Any]) -> Any:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)


def _fuse(members: list[tuple[Op, Mask]], start: int, place: Ints) -> Op:
    """One operation for the live outputs of several of one kind; records their new slots."""
    args, rows, coefs, size = [], [], [], 0
    for op, keep in members:
        count = int(np.count_nonzero(keep))
        whole = count == op.size
        place[written(op)][slice(None) if whole else keep] = span(start + size, count)
        if isinstance(op, Linear):
            entries = slice(None) if whole else keep[op.rows]
            args.append(op.args[entries])
            coefs.append(op.coefs[entries])
            if whole:
                rows.append(op.rows + size if size else op.rows)
            else:
                rows.append(place[op.start + op.rows[entries]] - start)
        else:
            args.append(op.args if whole else op.args[:, keep])
        size += count
    merged = place.take(_concatenated(args))
    if rows:
        return Linear(start, size, merged, _concatenated(rows), _concatenated(coefs))
    fused = _moved(members[0][0], start, merged)
    fused.size = size
    return fused
