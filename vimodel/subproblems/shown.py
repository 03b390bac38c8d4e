"""A program as ``sol.subproblems`` shows it: a DPP problem in the user's names and units.

No run solves this problem. The solvers get the same program as one flat vector, in scaled units.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from vimodel.complementarity.cones import triangle
from vimodel.declaration.records import Constraint, Expression
from vimodel.numerics.arrays import Floats, Ints, Mask, span
from vimodel.subproblems.names import ColumnBlock, Names, RowBlock, vector_block
from vimodel.subproblems.program import Data, Program, Units

# A matrix is one parameter of its own shape if it has no more cells than this, or is a quarter
# full. Otherwise the parameter holds only its entries, since CVXPY makes sparse parameters dense.
MOST_SHOWN_CELLS = 10_000
# A longer list of positions is shown as a constant matrix that picks them.
LONGEST_SHOWN_INDEX = 8

# How a row is shown. A row 0 + b ≥ 0 that always holds stands for an infinite bound.
_LOWER, _UPPER, _GENERAL, _LEFT_OUT = range(4)


def shown(program: Program, data: Data) -> Any:
    """The ``cp.Problem`` with these numbers. It is built again only if other terms are left out."""
    names = program.cached("names", program.names)
    kinds, priced = _kinds_of_rows(program, names, data), _priced(program, names, data)
    key = "shown", kinds.tobytes(), priced.tobytes()
    form = program.cached(key, lambda: _Shown(program, names, kinds, priced))
    form.load(data)
    return form.problem


def _kinds_of_rows(program: Program, names: Names, data: Data) -> Ints:
    rows, count = program.pattern[0], len(program.equality)
    is_bound = np.zeros(count, dtype=bool)
    is_bound[names.bounds] = True
    is_bound &= ~program.equality & (np.bincount(rows, minlength=count) == 1)
    slope = np.bincount(rows, data.entries, count)
    cases = [~is_bound, slope > 0, slope < 0, data.offsets >= 0]
    return np.select(cases, [_GENERAL, _LOWER, _UPPER, _LEFT_OUT], _GENERAL).astype(np.int8)


def _priced(program: Program, names: Names, data: Data) -> Mask:
    """The columns whose linear cost is shown: all but the blocks that are not in the objective."""
    used, priced = data.linear != 0, np.ones(program.size, dtype=bool)
    used[program.quadratic[0]] = True
    for block in names.columns:
        priced[block.columns] = used[block.columns].any()
    return priced


def _groups(labels: Ints) -> Iterator[tuple[int, Ints]]:
    """Each label that occurs, in rising order, with its positions."""
    order = labels.argsort(kind="stable")
    found, firsts = np.unique(labels[order], return_index=True)
    return zip(found.tolist(), np.split(order, firsts[1:]), strict=False)


def _total(terms: list[Expression]) -> Expression:
    return sum(terms[1:], terms[0])


def _picked(flat: Expression, at: Ints) -> Expression:
    """flat[at], written briefly."""
    if np.array_equal(at, span(at[0], len(at))):
        return flat if len(at) == flat.size else flat[int(at[0]) : int(at[-1]) + 1]
    if len(at) <= LONGEST_SHOWN_INDEX:
        return flat[at]
    picks = sp.csr_array((np.ones(len(at)), (span(0, len(at)), at)), (len(at), flat.size))
    return cp.Constant(picks, name="pick") @ flat


class _Columns:
    """The CVXPY variables. Indexing this object gives what indexing the flat vector v would."""

    def __init__(self, size: int, given: list[ColumnBlock]) -> None:
        self.blocks = [block for block in given if len(block.columns)]
        unnamed = np.ones(size, dtype=bool)
        for block in self.blocks:
            unnamed[block.columns] = False
        if unnamed.any():
            name = "auxiliary" if self.blocks else "y"
            self.blocks.append(vector_block(name, np.flatnonzero(unnamed)))
        self.taken: set[str] = set()
        self.variables = [
            cp.Variable(block.shape, name=self.unique(block.name), symmetric=block.symmetric)
            for block in self.blocks
        ]
        self.flat = list(map(self._flattened, self.blocks, self.variables))
        # For each column, its block and its place there.
        self.block, self.place = np.empty((2, size), dtype=int)
        for number, block in enumerate(self.blocks):
            self.block[block.columns] = number
            self.place[block.columns] = span(0, len(block.columns))

    def unique(self, name: str) -> str:
        """The name, with primes if a variable or a parameter has it already."""
        while name in self.taken:
            name += "′"
        self.taken.add(name)
        return name

    @staticmethod
    def _flattened(block: ColumnBlock, variable: Any) -> Expression:
        flat = variable if variable.ndim == 1 else cp.reshape(variable, (variable.size,), order="C")
        if not block.symmetric:
            return flat
        side = block.shape[-1]
        rows, columns, weights = triangle(side)
        one = sp.csr_array((weights, (span(0, len(rows)), rows * side + columns)))
        svec = sp.kron(sp.eye_array(variable.size // side**2), one, format="csr")
        return cp.Constant(svec, name="svec") @ flat

    def __getitem__(self, key: Any) -> Expression:
        at = np.arange(len(self.block))[key] if isinstance(key, slice) else np.asarray(key)
        block, place = self.block[at.ravel()], self.place[at.ravel()]
        used = np.unique(block)
        if len(used) == 1:
            flat = self.flat[used[0]]
        else:
            flat = cp.hstack([self.flat[number] for number in used])
            firsts = np.cumsum([0, *(self.flat[number].size for number in used)])
            place = place + firsts[np.searchsorted(used, block)]
        if at.ndim == 0:
            return flat[int(place[0])]
        picked = _picked(flat, place)
        return picked if at.ndim == 1 else cp.reshape(picked, at.shape, order="C")


class _LargeProblem(cp.Problem):
    """A problem whose compilation with parameters would take gigabytes."""

    def solve(self, *args: Any, **options: Any) -> Any:
        options.setdefault("ignore_dpp", not options.get("enforce_dpp"))
        return super().solve(*args, **options)


class _Filling(NamedTuple):
    """Entries ``sources`` of the array of numbers ``kind`` add up in a parameter's ``cells``."""

    parameter: Any
    kind: str
    sources: Ints
    cells: Ints


class _Shown:
    def __init__(self, program: Program, names: Names, kinds: Ints, priced: Mask) -> None:
        self.program, self.kinds = program, kinds
        self.v = _Columns(program.size, list(names.columns))
        self.fillings: list[_Filling] = []
        objective = self._objective(np.flatnonzero(priced))
        constraints = [*self._rows(list(names.rows)), *self._bounds(), *program.cones(self.v)]
        kind = cp.Problem if program.suits_parameters else _LargeProblem
        self.problem = kind(cp.Minimize(objective), constraints)

    def _parameter(
        self, name: str, shape: tuple[int, ...], kind: str, sources: Ints, cells: Ints | None = None
    ) -> Any:
        name = self.v.unique(name.replace(" ", "_"))
        parameter = cp.Parameter(shape, name=name, nonneg=kind == "curvature")
        cells = span(0, len(sources)) if cells is None else cells
        self.fillings.append(_Filling(parameter, kind, sources, cells))
        return parameter

    def _product(
        self, name: str, kind: str, height: int, sources: Ints, rows: Ints, columns: Ints
    ) -> Expression:
        """A matrix times v, with a parameter ``<name>_<variable>`` for each variable that it reads.

        The product is a scalar if the matrix has one row.
        """
        v, terms, tall = self.v, [], (height,) if height > 1 else ()
        for number, at in _groups(v.block[columns]):
            variable, flat, place = v.variables[number], v.flat[number], v.place[columns[at]]
            own = f"{name}_{variable.name()}"
            if not variable.shape:
                terms.append(self._parameter(own, tall, kind, sources[at], rows[at]) * variable)
            elif height == 1 or height * flat.size <= max(MOST_SHOWN_CELLS, 4 * len(at)):
                cells = rows[at] * flat.size + place
                matrix = self._parameter(own, (*tall, flat.size), kind, sources[at], cells)
                terms.append(matrix @ flat)
            else:
                entries = self._parameter(own, (len(at),), kind, sources[at])
                where = rows[at], span(0, len(at))
                adds = sp.csr_array((np.ones(len(at)), where), (height, len(at)))
                products = cp.multiply(entries, _picked(flat, place))
                terms.append(cp.Constant(adds, name="sum_by_row") @ products)
        # CVXPY wants a variable in every constraint.
        return _total(terms) if terms else np.zeros(tall) * v[0]

    def _objective(self, priced: Ints) -> Expression:
        program, v = self.program, self.v
        terms = [self._product("linear_cost", "linear", 1, priced, 0 * priced, priced)]
        if not program.blocks.diagonal:
            rows, columns = program.root_pattern
            # A column outside the quadratic has a row and an entry in the root, but they are zero.
            kept = np.flatnonzero(np.isin(columns, program.quadratic[0]))
            used, rows = np.unique(rows[kept], return_inverse=True)
            root = self._product("curvature_root", "root", len(used), kept, rows, columns[kept])
            return terms[0] + cp.sum_squares(root) / 2
        for number in np.unique(v.block[program.quadratic[0]]):
            variable, columns = v.variables[number], v.blocks[number].columns
            name, shape = f"curvature_{variable.name()}", columns.shape if variable.shape else ()
            curvature = self._parameter(name, shape, "curvature", columns)
            square = cp.square(v.flat[number] if shape else variable)
            terms.append((curvature @ square if shape else curvature * square) / 2)
        return _total(terms)

    def _rows(self, blocks: list[RowBlock]) -> Iterator[Constraint]:
        """Av + b ≥ 0 is written −Av ≤ b, so that each constraint's dual is its multiplier."""
        program, (rows, columns) = self.program, self.program.pattern
        block_of = np.full(len(program.equality), len(blocks))
        for number, block in enumerate(blocks):
            block_of[block.rows] = number
        # A block that has both equations and inequalities makes two constraints.
        labels = np.where(self.kinds == _GENERAL, 2 * block_of + ~program.equality, -1)
        entries_of = dict(_groups(labels[rows]))
        for label, own in _groups(labels):
            if label < 0:
                continue
            is_equality, number = program.equality[own[0]], label // 2
            general = "equations" if is_equality else "inequalities"
            name = blocks[number].name if number < len(blocks) else general
            at = entries_of.get(label, span(0, 0))
            places = np.searchsorted(own, rows[at])
            left = self._product(f"{name}_per", "entries", len(own), at, places, columns[at])
            side = "target" if is_equality else "limit"
            right = self._parameter(f"{name}_{side}", left.shape, "offsets", own)
            yield left == right if is_equality else left <= right

    def _bounds(self) -> Iterator[Constraint]:
        v, (rows, columns) = self.v, self.program.pattern
        entries = np.flatnonzero(self.kinds[rows] <= _UPPER)
        entries = entries[v.place[columns[entries]].argsort(kind="stable")]
        for label, at in _groups(2 * v.block[columns[entries]] + self.kinds[rows[entries]]):
            (number, kind), own = divmod(label, 2), entries[at]
            variable, bounded = v.variables[number], v[columns[own]]
            whole = np.array_equal(columns[own], v.blocks[number].columns)
            if whole and not v.blocks[number].symmetric:
                bounded = variable
            name = f"{variable.name()}_{'lower' if kind == _LOWER else 'upper'}"
            limit = self._parameter(name, bounded.shape, "bounds", own)
            yield limit <= bounded if kind == _LOWER else bounded <= limit

    def load(self, data: Data) -> None:
        """Give the parameters these values, in the user's units."""
        program, (rows, columns) = self.program, self.program.pattern
        units = data.units or Units(np.ones(program.size), np.ones(len(data.offsets)), 1.0)
        entries = -data.entries * units.rows[rows] / units.columns[columns]
        offsets = data.offsets * units.rows
        numbers: dict[str, Floats] = {
            "linear": data.linear * units.objective / units.columns,
            "entries": entries,
            "offsets": offsets,
            # By entry: the bound that its row gives, if the row has no other.
            "bounds": offsets[rows] / np.where(entries == 0, 1.0, entries),
        }
        if program.blocks.diagonal:
            diagonal = program.diagonal(data.curvature)
            numbers["curvature"] = diagonal * units.objective / units.columns**2
        else:
            root = program.root(data.curvature) * np.sqrt(units.objective)
            numbers["root"] = root / units.columns[program.root_pattern[1]]
        for parameter, kind, sources, cells in self.fillings:
            values = np.bincount(cells, numbers[kind][sources], parameter.size)
            parameter.value = values.reshape(parameter.shape)
