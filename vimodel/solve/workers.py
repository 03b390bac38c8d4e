"""Spreading a sweep over an executor: the model goes to each worker once, the points in batches."""

from __future__ import annotations

import math
import pickle
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from typing import Any

from vimodel.compile.formulation import Formulation
from vimodel.errors import VimodelError
from vimodel.solve.allocator import keeping_freed_memory
from vimodel.solve.points import LOST, GridPoint, Job, PointResult, Runner
from vimodel.solve.serialization import Serialized, require_passed

Record = Callable[[PointResult], None]

# How many sweeps' compiled models a worker keeps, since several may share an executor.
KEPT = 4


def distribute(job: Job, points: list[GridPoint], executor: Executor, record: Record) -> None:
    """Hand out runs of neighbouring points. They depend on the grid alone, not on the workers."""
    require_passed(job.declaration, [*job.parameters, *job.derived])
    serialized = Serialized(job, job.expressions)
    pending: dict[Future[Any], list[GridPoint]] = {}

    suspects: list[GridPoint] = []

    def lose(batch: list[GridPoint], error: BaseException) -> None:
        for row, _ in batch:
            record(PointResult(row, LOST, f"{type(error).__name__}: {error}"))

    def submit(batch: list[GridPoint]) -> None:
        try:
            pending[executor.submit(solve_batch, serialized, batch)] = batch
        except BrokenExecutor as error:
            lose(batch, error)

    def collect(future: Future[Any], retrying: bool) -> bool:
        batch = pending.pop(future)
        try:
            outcomes, interrupted = future.result()
        except Exception as error:
            if serialized.fault or isinstance(error, VimodelError):
                raise
            if retrying:
                lose(batch, error)
            else:
                suspects.extend(batch)
            return False
        for outcome in outcomes:
            record(outcome)
        return bool(interrupted)

    def drain(retrying: bool) -> None:
        while pending:
            # Waking now and then lets Ctrl-C in on every platform, and finds cancelled futures.
            wait(pending, timeout=0.2, return_when=FIRST_COMPLETED)
            if sum(collect(future, retrying) for future in list(pending) if future.done()):
                raise KeyboardInterrupt

    # Longer runs warm-start more points; more runs keep more workers busy.
    length = max(1, math.ceil(math.sqrt(len(points)) / 2))
    try:
        with serialized.offered_to(executor):
            for first in range(0, len(points), length):
                submit(points[first : first + length])
            drain(retrying=False)
            # One point may be what kills its worker. Run alone, it takes no others with it.
            for point in suspects:
                submit([point])
                drain(retrying=True)
    except Exception:
        if serialized.fault:
            raise serialized.fault from None
        raise
    finally:
        serialized.withdrawn.set()
        for future in pending:
            future.cancel()


_worker = threading.local()


def solve_batch(
    serialized: Serialized, points: Sequence[GridPoint]
) -> tuple[list[PointResult], bool]:
    """What an executor runs: the outcomes, and whether Ctrl-C cut them short."""
    runners = vars(_worker).setdefault("runners", {})
    # A thread gets the caller's own objects, and a process gets copies.
    outcomes, shared = [], serialized.contents is not None
    try:
        if serialized.token not in runners:
            if len(runners) >= KEPT:
                del runners[next(iter(runners))]
            job = serialized.contents if shared else serialized.unpickled()
            runners[serialized.token] = Runner(job, Formulation(job.declaration))
        with keeping_freed_memory():
            for outcome in runners[serialized.token].run(points, shared):
                outcomes.append(outcome if shared else _picklable(outcome))
                if serialized.withdrawn.is_set():
                    break
    except KeyboardInterrupt:
        return outcomes, True
    return outcomes, False


def _picklable(outcome: PointResult) -> PointResult:
    """An exception that does not survive pickling would break the pool; its text goes instead."""
    try:
        pickle.loads(pickle.dumps(outcome.error))
    except Exception:
        return outcome._replace(error=RuntimeError(outcome.message))
    return outcome
