"""Suspending, while points are solved, an allocator setting that makes NumPy several times slower.

Dask starts its workers with MALLOC_TRIM_THRESHOLD_=65536, so that they look small when idle. The C
library then asks the system afresh for every array above 128 kB, and returns it when it is freed.
"""

import ctypes
import os
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager

# The numbers by which glibc's mallopt knows its two thresholds.
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3
# Their values in a Dask worker, and those to which glibc raises them when it is left to itself.
DASK = {M_TRIM_THRESHOLD: 2**16, M_MMAP_THRESHOLD: 2**17}
USUAL = {M_TRIM_THRESHOLD: 2**26, M_MMAP_THRESHOLD: 2**25}

_lock = threading.Lock()
# The threads that are inside ``keeping_freed_memory``.
_busy: list[int] = []


@contextmanager
def keeping_freed_memory() -> Iterator[None]:
    """Use glibc's usual thresholds in place of Dask's. Any other setting stays."""
    if not _has_dasks_thresholds():
        yield
        return
    with _lock:
        _busy.append(threading.get_ident())
        _set(USUAL)
    try:
        yield
    finally:
        with _lock:
            _busy.remove(threading.get_ident())
            if not _busy:
                _set(DASK)


def _has_dasks_thresholds() -> bool:
    return (
        os.environ.get("MALLOC_TRIM_THRESHOLD_") == str(DASK[M_TRIM_THRESHOLD])
        and "MALLOC_MMAP_THRESHOLD_" not in os.environ
        and platform.libc_ver()[0] == "glibc"
    )


def _set(thresholds: dict[int, int]) -> None:
    for option, value in thresholds.items():
        ctypes.CDLL(None).mallopt(option, value)
