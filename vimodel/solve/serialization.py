"""Sending a model to the workers of an executor."""

from __future__ import annotations

import importlib.util
import inspect
import pickle
import threading
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from vimodel.declaration.records import Declaration, FunctionOperator
from vimodel.declaration.serialization import leaves_first
from vimodel.errors import ModelError


def require_passed(declaration: Declaration, parameters: list[Any]) -> None:
    """Refuse an operator that reads a swept parameter itself: workers do not set the original."""
    for record in declaration.variables:
        if not isinstance(operator := record.operator, FunctionOperator):
            continue
        for function in filter(inspect.isfunction, (operator.function, operator.jacobian)):
            scope = inspect.getclosurevars(function)
            named = set(map(id, [*scope.nonlocals.values(), *scope.globals.values()]))
            for parameter in (q for q in parameters if id(q) in named):
                raise ModelError(
                    f"The operator of '{record.name}' reads '{parameter.name()}' directly, so on "
                    "an executor it would miss the swept values. List the parameter in `of`, and "
                    "use the argument."
                )


class Serialized:
    """Contents for the workers of any executor. They are pickled once, and only if it pickles."""

    def __init__(self, contents: Any, expressions: list[Any]) -> None:
        self.contents, self.expressions = contents, expressions
        self.token = uuid.uuid4().hex
        # What a task carries: a function that gives a worker the pickled contents.
        self.fetch: Callable[[], bytes] | None = None
        # Executors wrap what pickling raises in errors of their own, so it is also kept here.
        self.fault: ModelError | None = None
        # Tells threads that nobody waits for their work any more.
        self.withdrawn = threading.Event()

    @contextmanager
    def offered_to(self, executor: Executor) -> Iterator[None]:
        """Leave the contents where the executor's workers can fetch them, if such a place is known.

        An executor cannot address one worker, so otherwise every task has to carry them.
        """
        with ExitStack() as stack:
            if isinstance(executor, ProcessPoolExecutor):
                # Windows cannot delete a file that a worker of an abandoned sweep is reading.
                folder = TemporaryDirectory(prefix="vimodel-", ignore_cleanup_errors=True)
                path = Path(stack.enter_context(folder), "model")
                path.write_bytes(self._pickled())
                self.fetch = path.read_bytes
            elif (client := _dask_client(executor)) is not None:
                # The scheduler holds a dataset, so it outlives any worker.
                name = f"vimodel-{self.token}"
                client.publish_dataset(self._pickled(), name=name)
                stack.callback(client.unpublish_dataset, name)
                self.fetch = partial(_dask_dataset, name)
            yield

    def _pickled(self) -> bytes:
        by_value = importlib.util.find_spec("cloudpickle") is not None
        module = importlib.import_module("cloudpickle") if by_value else pickle
        try:
            return module.dumps((leaves_first(self.expressions), self.contents))
        except Exception as error:
            self.fault = _unserializable(error, by_value)
            raise self.fault from error

    def __reduce__(self) -> tuple[Any, ...]:
        if self.fetch is None:
            self.fetch = partial(bytes, self._pickled())
        return _deserialized, (self.token, self.fetch)

    def unpickled(self) -> Any:
        assert self.fetch is not None
        data = self.fetch()
        try:
            return pickle.loads(data)[1]
        except Exception as error:
            raise _unserializable(
                error, importlib.util.find_spec("cloudpickle") is not None
            ) from error


def _deserialized(token: str, fetch: Callable[[], bytes]) -> Serialized:
    serialized = Serialized(None, [])
    serialized.token, serialized.fetch = token, fetch
    return serialized


def _dask_client(executor: Executor) -> Any:
    """The client behind ``client.get_executor()``, which Dask gives no public name; else None."""
    from_dask = type(executor).__module__.startswith("distributed.")
    return getattr(executor, "_client", None) if from_dask else None


def _dask_dataset(name: str) -> bytes:
    return importlib.import_module("distributed").get_client().get_dataset(name)


def _unserializable(error: Exception, by_value: bool) -> ModelError:
    return ModelError(
        f"The model cannot be sent to another process ({type(error).__name__}: {error}). Define "
        "its functions at the top level of a module that the workers can import"
        + ("" if by_value else ", install cloudpickle to send lambdas")
        + ", or use threads."
    )
