"""The walk over CVXPY trees: no recursion, and one visit to each shared node."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression

from vimodel.compile.atoms import Known, rule_for, selected, slots_of
from vimodel.declaration.records import Declaration, Expression
from vimodel.errors import ModelError
from vimodel.labels.index_sets import counted_axis
from vimodel.labels.naming import places
from vimodel.labels.usage import axes_in_use
from vimodel.numerics.arrays import Ints
from vimodel.presentation.notation import brief
from vimodel.tape.graph import Graph

# CVXPY flattens sums, so each use of `sum(a_list)` inside a larger sum holds a copy of all its
# terms. Terms are numbered as they are first met, and a longer sum than this is cut before each
# term whose number is a multiple of it. Equal runs of terms are thus cut alike in every sum, and
# each distinct run is added up once.
RUN = 16

# The atoms whose ``numeric`` takes sparse matrices. Constants are made dense for any other.
_KEEP_SPARSE = frozenset(
    {"AddExpression", "NegExpression", "MulExpression", "multiply", "DivExpression", "Sum"}
    | {"transpose", "index", "psd_wrap", "nsd_wrap", "symmetric_wrap"}
)


class UnusableData(ModelError):
    """Some entries of a constant are NaN or infinite. Only the model can say which, by label."""

    def __init__(self, node: Expression, marked: Ints, fault: str, cure: str) -> None:
        super().__init__(f"The data {brief(node)} contain {fault}. {cure}")
        self.node, self.marked, self.fault, self.cure = node, marked, fault, cure

    def __reduce__(self) -> tuple[Any, ...]:
        return ModelError, self.args

    def located(self, declaration: Declaration) -> str:
        """The message, with the labels that the model gives those entries."""
        axes = axes_in_use(declaration, self.node) or tuple(map(counted_axis, self.node.shape))
        where = places(axes, self.marked)
        return f"The data {brief(self.node)} contain {self.fault}{where}. {self.cure}"


class Lowering:
    """Turns expressions into slots of a graph. ``leaf`` places variables and parameters.

    With ``conic``, atoms take the form that a conic solver can be given, as constraints need.
    """

    def __init__(
        self, graph: Graph, leaf: Callable[[Any], Ints], conic: bool = False, infinite: bool = False
    ) -> None:
        self.graph, self.leaf, self.conic, self.infinite = graph, leaf, conic, infinite
        self._done: dict[int, Any] = {}
        self._alive: list[Expression] = []
        self._serial: dict[int, int] = {}
        self._terms: list[Any] = []
        self._runs: dict[bytes, int] = {}

    def __call__(self, expression: Expression) -> Ints:
        """The slots of an expression, in its shape."""
        done, stack = self._done, [expression]
        self._alive.append(expression)
        while stack:
            node = stack[-1]
            if id(node) in done:
                stack.pop()
                continue
            waiting = [arg for arg in node.args if id(arg) not in done]
            if waiting:
                # An unknown atom is refused first, since its arguments may not be expressions.
                rule_for(node)
                stack.extend(reversed(waiting))
            else:
                done[id(stack.pop())] = self._lower(node)
        return slots_of(self.graph, done[id(expression)])

    def lowered(self, node: Expression) -> Any:
        """What a node that has been visited became: slots, or a ``Known`` constant."""
        return self._done[id(node)]

    def _lower(self, node: Expression) -> Any:
        if isinstance(node, cp.Constant):
            return self._known(node.value, node)
        if 0 in node.shape:
            # As a constant, it gives each atom its value for no entries: a sum 0, a product 1.
            return Known(np.zeros(node.shape))
        if not node.args:
            return self.leaf(node)
        if len(node.args) > RUN and isinstance(node, AddExpression):
            args = self._shortened(node.args)
        else:
            args = [self._done[id(arg)] for arg in node.args]
        if all(type(arg) is Known for arg in args) and not _has_setting(node):
            return self._known(_folded(node, args), node)
        slots = np.asarray(rule_for(node)(self, node, args))
        return slots if slots.shape == node.shape else slots.reshape(node.shape)

    def _known(self, value: Any, node: Expression) -> Known:
        numbers = value.data if sp.issparse(value) else np.asarray(value)
        if numbers.dtype.kind == "c":
            raise ModelError(f"{brief(node)} is complex; models must be real.")
        if np.isnan(numbers).any():
            raise UnusableData(
                node, _marked(value, np.isnan), "NaN", "Give a number for every entry."
            )
        if not self.infinite and np.isinf(numbers).any():
            cure = "Only a variable's bounds may be infinite; leave out the entries with no limit."
            raise UnusableData(node, _marked(value, np.isinf), "infinity", cure)
        return Known(value if sp.issparse(value) else numbers.astype(float, copy=False))

    def _shortened(self, args: list[Expression]) -> list[Any]:
        serial, fresh = self._serial, len(self._terms)
        numbers = list(map(serial.get, map(id, args)))
        if None in numbers:
            for arg in args:
                if id(arg) not in serial:
                    serial[id(arg)] = len(self._terms)
                    self._terms.append(self._done[id(arg)])
            numbers = [serial[id(arg)] for arg in args]
        terms = np.array(numbers)
        while len(terms) > RUN:
            # Terms that no earlier sum had are kept apart, so that they spoil no shared run.
            opens = (terms % RUN == 0) | np.diff(terms >= fresh, prepend=False)
            cuts = [0, *np.flatnonzero(opens).tolist(), len(terms)]
            runs = [self._run(terms[a:b]) for a, b in pairwise(cuts) if a < b]
            if len(runs) == len(terms):
                break
            terms = np.array(runs)
        return [self._terms[term] for term in terms]

    def _run(self, terms: Ints) -> int:
        if len(terms) == 1:
            return int(terms[0])
        key = terms.tobytes()
        if key not in self._runs:
            parts = [(1.0, slots_of(self.graph, self._terms[term])) for term in terms]
            self._runs[key] = len(self._terms)
            self._terms.append(self.graph.combine(*parts))
        return self._runs[key]


def _marked(value: Any, test: Callable[[Any], Any]) -> Ints:
    """The positions, in C order, of the entries that pass a test. Sparse data stay sparse."""
    if not sp.issparse(value):
        return np.flatnonzero(test(value))
    entries = sp.coo_array(value)
    return np.sort(np.ravel_multi_index(entries.coords, entries.shape)[test(entries.data)])


def _folded(node: Expression, args: list[Known]) -> Any:
    """The value of an atom of constants."""
    kind = type(node).__name__
    if kind == "special_index":
        return selected(node, args[0].dense)
    try:
        with np.errstate(all="ignore"):
            value = node.numeric([arg.value if kind in _KEEP_SPARSE else arg.dense for arg in args])
    except (ValueError, IndexError) as error:
        raise ModelError(f"{brief(node)} has no value: {error}.") from None
    if sp.issparse(value) and value.shape == node.shape and value.ndim == 2:
        return sp.csr_array(value)
    return np.asarray(Known(value).dense).reshape(node.shape)


def _has_setting(node: Expression) -> bool:
    """Whether the atom holds a parameter outside its arguments, as a power may its exponent."""
    settings = (getattr(node, name, None) for name in ("p", "M"))
    return any(isinstance(value, cp.Expression) and value.parameters() for value in settings)
