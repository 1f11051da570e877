"""How many threads are worth starting, here and in the libraries of linear algebra."""

import functools
import math
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mcjax._util import containers

_lock = threading.Lock()
# The limits in force, as runs in several threads may overlap, and each library's threads before.
_limits: dict[object, int] = {}
_usual: dict[str, int] = {}


def num_cores() -> int:
    """The cores that this process may run on, and that its container has the time for."""
    # loky's count does the same, but importing it would add a thirtieth to a cold start.
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min([allowed or 1, *_container_cores()]))


@functools.cache
def _container_cores() -> tuple[float, ...]:
    return tuple(containers.core_limits())


@contextmanager
def limited_blas(num_threads: int) -> Iterator[None]:
    """Keep NumPy's linear algebra, and JAX's on a CPU, to at most so many threads for a while.

    Their idle threads spin on the cores that the tiles need.
    """
    token = object()
    try:
        with _lock:
            _limits[token] = num_threads
            _apply_limits()
        yield
    finally:
        with _lock:
            _limits.pop(token, None)
            _apply_limits()


def _apply_limits() -> None:
    for library in _blas_libraries("scipy.linalg" in sys.modules):
        usual = _usual.setdefault(library.filepath, library.num_threads or 1)
        library.set_num_threads(min([usual, *_limits.values()]))
    if not _limits:
        _usual.clear()


@functools.cache
def _blas_libraries(has_scipy: bool) -> list[Any]:
    """JAX loads SciPy's library when it first compiles a factorisation."""
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)
