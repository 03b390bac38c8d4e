"""Reading parameters, and giving them other values in one thread alone, as a sweep does."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from vimodel.declaration.records import Parameter

Settings = Sequence[tuple[Parameter, Any]]


class _Overrides(threading.local):
    """The values that this thread reads in place of the parameters' own, by identity."""

    def __init__(self) -> None:
        self.values: dict[int, Any] = {}


class _Assignment(NamedTuple):
    """A thread has put a ``temporary`` value in a parameter, in place of the ``original``."""

    thread: int
    temporary: Any
    original: Any


_overrides = _Overrides()
_assignments: dict[int, _Assignment] = {}
# Guards ``_assignments``, and wakes the threads that wait for one to end.
_assigning = threading.Condition()


def current_value(parameter: Parameter) -> Any:
    """A parameter's value for this thread."""
    overrides = _overrides.values
    return overrides[id(parameter)] if id(parameter) in overrides else _own_value(parameter)


def _own_value(parameter: Parameter) -> Any:
    """The value that the user gave, even while a sweep has assigned another."""
    with _assigning:
        if isinstance(parameter, cp.CallbackParam):
            _assigning.wait_for(_may_call_back)
        value = parameter.value_sparse if parameter.attributes["sparsity"] else parameter.value
        held = _assignments.get(id(parameter))
        return held.original if held and value is held.temporary else value


def _may_call_back() -> bool:
    """A CallbackParam may read any parameter, so it waits for other threads' assignments to end.

    A thread with an assignment of its own does not wait, or two such would wait for each other.
    """
    threads = {held.thread for held in _assignments.values()}
    return not threads or threading.get_ident() in threads


def _unclaimed(keys: list[int]) -> bool:
    """Whether no other thread has assigned any of these parameters."""
    me = threading.get_ident()
    return all(_assignments[key].thread == me for key in keys if key in _assignments)


def accepted(parameter: Parameter, value: Any) -> Any:
    """What ``parameter.value = value`` would store, or its ValueError. The parameter is not set."""
    if np.isnan(value).any():
        raise ValueError("it holds NaN.")
    # CVXPY's leaves answer copy.copy with themselves.
    copy = object.__new__(type(parameter))
    vars(copy).update(vars(parameter))
    copy.value = value
    return copy.value


def called_back(parameters: Sequence[Parameter], settings: Settings) -> list[Any]:
    """The values of CallbackParams when other parameters have these settings."""
    with _assigning:
        _assigning.wait_for(_may_call_back)
        with assigned(settings):
            return [deepcopy(parameter.value) for parameter in parameters]


def reads(callback: Parameter, parameter: Parameter) -> bool:
    """Whether a CallbackParam asks for this parameter's value, directly or through others."""
    kind, thread, asked = type(parameter), threading.get_ident(), list[str]()

    def watch(self: Parameter, name: str) -> Any:
        if name in ("value", "value_sparse") and threading.get_ident() == thread:
            asked.append(name)
        return kind.__getattribute__(self, name)

    # Trying other values instead would miss a callback that is flat between those tried.
    with _assigning:
        _assigning.wait_for(_may_call_back)
        parameter.__class__ = type(kind.__name__, (kind,), {"__getattribute__": watch})
        try:
            _ = callback.value
        finally:
            parameter.__class__ = kind
    return bool(asked)


@contextmanager
def overridden(settings: Settings) -> Iterator[None]:
    """Make ``current_value`` give these values in this thread. The parameters are not set."""
    before = _overrides.values
    _overrides.values = before | {id(parameter): value for parameter, value in settings}
    try:
        yield
    finally:
        _overrides.values = before


@contextmanager
def assigned(settings: Settings) -> Iterator[None]:
    """Set the parameters for a while, for users' functions that read ``.value`` themselves.

    Threads take turns at a parameter. ``current_value`` does not see the assignment.
    """
    undo = []
    try:
        with _assigning:
            _assigning.wait_for(lambda: _unclaimed([id(parameter) for parameter, _ in settings]))
            for parameter, value in settings:
                own = _Assignment(threading.get_ident(), np.array(value), _own_value(parameter))
                undo.append((parameter, own, parameter.value, _assignments.get(id(parameter))))
                _assignments[id(parameter)] = own
                parameter.save_value(own.temporary)
        yield
    finally:
        with _assigning:
            for parameter, own, before, outer in undo:
                # A value that the user has set in the meantime stays.
                if parameter.value is own.temporary:
                    parameter.save_value(before)
                _assignments.pop(id(parameter), None)
                if outer:
                    _assignments[id(parameter)] = outer
            _assigning.notify_all()
