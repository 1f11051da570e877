"""What cuts a run short: the clock, Ctrl-C, and a scheduler's notice."""

import itertools
import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax

from mcjax.engine.execution.coordinator import Coordinator

# Work under way may overrun `max_seconds` by this much before it is dropped.
GRACE_SECONDS = 1.0
GO_ON = "Go on with Result.extend."

# JAX agrees on where to stop by a count that rises through the life of the process.
_checks = itertools.count()


class CutShortError(Exception):
    """The run must stop before its goal. It becomes a problem in the diagnosis."""

    def __init__(self, kind: str, cause: str, remedy: str = GO_ON) -> None:
        self.kind, self.cause, self.remedy = kind, cause, remedy


class StopSignal:
    """Decides when to stop, in the same way on every host.

    A host that stopped alone would leave the others waiting, so with several, Ctrl-C only takes
    effect at the next `check`.
    """

    def __init__(self, max_seconds: float | None, began: float, coordinator: Coordinator) -> None:
        self._max_seconds, self._coordinator = max_seconds, coordinator
        self._deadline = began + (max_seconds or math.inf)
        self._began = time.monotonic()
        self._presses: list[Any] = []

    def share_spent(self) -> float:
        """How much has gone of the time that was left when the chains were ready."""
        allowed = max(self._deadline - self._began, 1e-9)
        return self._coordinator.agree((time.monotonic() - self._began) / allowed)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Turn Ctrl-C into a `CutShortError`."""
        try:
            if self._coordinator.count == 1:
                yield
            else:
                with _collecting(self._presses):
                    yield
        except KeyboardInterrupt:
            raise _interrupted() from None

    def check(self) -> None:
        own = bool(self._presses), _is_preempted(), time.monotonic() > self._deadline
        is_pressed, is_preempted, is_late = map(
            any, zip(*self._coordinator.collect(own), strict=True)
        )
        if is_pressed:
            raise _interrupted()
        if is_preempted:
            raise CutShortError("interrupted", "a notice of pre-emption (SIGTERM) interrupted it")
        if is_late:
            raise self._out_of_time()

    def check_overrun(self) -> None:
        """For a tile's thread, in the middle of a segment."""
        if self._coordinator.count == 1 and time.monotonic() > self._deadline + GRACE_SECONDS:
            raise self._out_of_time()

    def _out_of_time(self) -> CutShortError:
        return CutShortError("out_of_time", f"max_seconds={self._max_seconds:g} ran out")


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back until a block is done, so that it leaves nothing half changed."""
    presses: list[Any] = []
    with _collecting(presses):
        yield
    if presses:
        signal.raise_signal(signal.SIGINT)


@contextmanager
def _collecting(presses: list[Any]) -> Iterator[None]:
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield
        return
    signal.signal(signal.SIGINT, lambda number, _: presses.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


def _is_preempted() -> bool:
    """Whether to stop here for a SIGTERM, which `jax.distributed` catches in every process."""
    if not (jax.distributed.is_initialized() and jax.config.jax_enable_preemption_service):
        return False
    from jax.experimental.multihost_utils import reached_preemption_sync_point

    return reached_preemption_sync_point(next(_checks))


def _interrupted() -> CutShortError:
    return CutShortError("interrupted", "Ctrl-C interrupted it")
