"""The clock and the starts, which are the same for every sampler."""

import os
import signal
import time
from typing import Any

import jax
import numpy as np


class Clock:
    """Starts once the backend is up. After `BENCH_LIMIT` seconds an alarm ends the process."""

    def __init__(self) -> None:
        jax.block_until_ready(jax.device_put(np.zeros(1)))
        self._spans: list[tuple[float, float]] = []
        jax.monitoring.register_event_time_span_listener(self._note)
        self.limit = int(os.environ.get("BENCH_LIMIT", 0))
        signal.alarm(self.limit)
        self.began = time.perf_counter()

    def seconds(self) -> float:
        return time.perf_counter() - self.began

    def cancel_alarm(self) -> None:
        """For a run that keeps to the limit by itself from now on."""
        signal.alarm(0)

    def compile_seconds(self) -> float:
        """For how long at least one thread was tracing, lowering or compiling."""
        total, reached = 0.0, 0.0
        for start, end in sorted(self._spans):
            total += max(end - max(start, reached), 0)
            reached = max(reached, end)
        return total

    def _note(self, event: str, start: float, end: float, **_: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            self._spans.append((start, end))


def num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def starts(key: int, num_chains: int, dim: int) -> np.ndarray:
    return np.random.default_rng(key).uniform(-2, 2, (num_chains, dim))


def machine() -> dict[str, Any]:
    device = jax.devices()[0]
    return {"backend": jax.default_backend(), "device": device.device_kind, "cores": num_cores()}
