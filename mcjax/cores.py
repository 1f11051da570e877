"""How many threads are worth starting."""

import functools
import os
from contextlib import AbstractContextManager
from typing import Any


def num_cores() -> int:
    """The cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def serial_blas() -> AbstractContextManager[Any]:
    """Keep NumPy's linear algebra on one thread for a while.

    Its idle threads spin on the cores that the tiles need, and its rounding would otherwise
    depend on their number.
    """
    return _thread_pools().limit(limits=1, user_api="blas")


@functools.cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
