"""The protocol of a method: frozen settings, and a generator of iterates."""

from __future__ import annotations

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Generator, Iterator, Mapping
from numbers import Real
from typing import Any, ClassVar, NamedTuple

import numpy as np

from vimodel.compile.instance import Instance, Point
from vimodel.compile.user_data import real_array
from vimodel.complementarity.iterates import Iterate
from vimodel.errors import Diverged, ModelError, VimodelError
from vimodel.methods.oracle import Oracle, completed, moving_set, problem_of
from vimodel.methods.problem import Problem
from vimodel.numerics.arrays import Floats, finite
from vimodel.presentation.notation import brief
from vimodel.subproblems.conic import conic_objection


class Method(ABC):
    """The base of all methods. Write ``iterate``, and keep the settings in a frozen dataclass.

    >>> from dataclasses import dataclass
    >>> import vimodel as vm
    >>> @dataclass(frozen=True)
    ... class Halving(vm.methods.Method):
    ...     name = "halving"
    ...     def iterate(self, oracle, x):
    ...         while True:
    ...             x = oracle.project(x - oracle.operator(x) / 2)
    ...             yield x
    >>> vi = vm.VI()
    >>> x = vi.variable("x", lower=0)
    >>> vi.operator(x, x - 3)
    >>> solution = vi.solve(Halving())
    >>> solution.status, solution.method, round(solution[x], 4)
    ('solved', 'halving', 3.0)
    """

    name: ClassVar[str]
    _max_iter: ClassVar[int] = 20_000
    _uses_solver: ClassVar[bool] = True
    # A run goes on to this share of `tol`, so that `check` agrees with it from other multipliers.
    _aim: ClassVar[float] = 0.4

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if not hasattr(cls, "name") or ("iterate" in vars(cls) and "name" not in vars(cls)):
            cls.name = cls.__name__

    @abstractmethod
    def iterate(self, oracle: Oracle, x: Floats) -> Iterator[Any]:
        """From the start x, yield each ``x``, or ``x, columns``, or ``x, columns, multipliers``.

        ``columns`` is a dict for the history. ``solve`` keeps the limits and gives the verdict.
        Returning ends the run at the last iterate, and a returned text says why.
        """

    def _objection(self, instance: Instance) -> str | None:
        """Why the method cannot take this model, or None."""
        return None

    def _require(
        self, name: str, low: float = 0.0, high: float = math.inf, closed: bool = False
    ) -> None:
        """Check that a setting is None or lies between low and high; ``closed`` admits high."""
        value = getattr(self, name)
        if value is None and getattr(type(self), name) is None:
            return
        number = isinstance(value, Real) and not isinstance(value, bool)
        if not number or not (low < value < high or (closed and value == high)):
            limits = f"above {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
            raise ModelError(
                f"{type(self).__name__}: {name} must be a number {limits}, not {value!r}."
            )

    def _require_function(self, name: str) -> None:
        value = getattr(self, name)
        if value is not None and not callable(value):
            raise ModelError(f"{type(self).__name__}: {name} must be a function, not {value!r}.")

    def _term(self, name: str, k: int) -> float:
        """The k-th term of a sequence that the user gave as a function."""
        value = getattr(self, name)(k)
        if not (isinstance(value, Real) and 0 < float(value) < math.inf):
            raise ModelError(
                f"{type(self).__name__}: {name}({k}) is {value!r}; it must be positive."
            )
        return float(value)


class OnSubproblems(Method):
    """A method whose subproblems keep the whole of C, which must be fixed and have a conic form."""

    def _objection(self, instance: Instance) -> str | None:
        return moving_set(instance) or conic_objection(instance)


class Traits(NamedTuple):
    """What the driver needs to know of a method."""

    max_iter: int
    uses_solver: bool
    aim: float


def traits_of(method: Method) -> Traits:
    return Traits(method._max_iter, method._uses_solver, method._aim)


def objection_to(method: Method, instance: Instance) -> str | None:
    """Why a method cannot take a model, or None."""
    return method._objection(instance)


class Iteration(NamedTuple):
    """One iterate as the driver sees it. Methods that read the model's structure yield these."""

    point: Point
    # This iteration's entries in the history.
    columns: Mapping[str, Any]
    # The residual, if the method has measured it.
    measured: Iterate | None = None
    # False while the method expects to do much better within a few steps.
    ready: bool = True
    # Whether the point is the best so far by the method's own measure, whatever its residual.
    preferred: bool = False
    # False if the point's multipliers are only borrowed from a subproblem nearby.
    own_multipliers: bool = True


def iterations(method: Method, problem: Problem) -> Generator[Iteration, None, str]:
    """Run a method and check what it yields. The result says why it returned."""
    oracle, who = Oracle(problem), f"The method '{method.name}'"
    iterates: Any = None
    try:
        iterates = method.iterate(oracle, problem.start.x.copy())
        if not isinstance(iterates, Iterator):
            raise ModelError(
                f"{who} must yield its iterates, but iterate returned {brief(iterates)}."
            )
        while True:
            item = next(iterates)
            yield item if type(item) is Iteration else _checked(item, oracle, who)
    except StopIteration as end:
        return end.value if isinstance(end.value, str) else "it returned"
    except Exception as error:
        if not isinstance(error, VimodelError):
            error.add_note(f"This was raised while the method '{method.name}' ran.")
        raise
    finally:
        if inspect.isgenerator(iterates):
            iterates.close()


def _checked(item: Any, oracle: Oracle, who: str) -> Iteration:
    columns: Any = {}
    given, multipliers = item, None
    if isinstance(item, tuple) and len(item) in (2, 3) and isinstance(item[1], (dict, Mapping)):
        given, columns, multipliers = (*item, None)[:3]
    x = _copied(given, oracle.n, who, "a flat vector x, or x and a dict of columns")
    if not finite(x):
        entry = problem_of(oracle).instance.layout.entry(int(np.isfinite(x).argmin()))
        raise Diverged(f"it yielded {x[~np.isfinite(x)][0]} for '{entry}'")
    if multipliers is not None:
        count = len(problem_of(oracle).instance.lifted.rows)
        multipliers = _copied(multipliers, count, who, "multipliers like the oracle's")
    point, own = completed(oracle, x, multipliers)
    return Iteration(point, columns, own_multipliers=own)


def _copied(given: Any, size: int, who: str, what: str) -> Floats:
    plain = type(given) is np.ndarray and given.dtype.kind == "f"
    vector = given.astype(float) if plain else real_array(given)
    if vector is None or vector.shape != (size,):
        got = brief(given) if vector is None else f"shape {vector.shape}"
        raise ModelError(f"{who} must yield {what}. Expected shape ({size},), but got {got}.")
    return vector
