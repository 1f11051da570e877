"""The time for which a device waits for the host: `python -m bench.host_work`.

It runs the accelerator's plan on a normal target of 100 dimensions, with 4,096 chains of 200 draws.
A device counts as busy from the call of a compiled program until its outputs are ready. The rest of
a second call of `sample` is the host's work that nothing overlaps, however fast the device may be.
"""

import os
import time
import warnings
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np

import mcjax

SIZE, NUM_CHAINS, NUM_DRAWS = 100, 4096, 200


def measure(keep_draws: bool) -> tuple[float, float, float]:
    """The seconds for which the device is busy, for which it waits, and that `summary` takes."""
    spans, call = [], jax.stages.Compiled.__call__

    def timed(*args: Any) -> Any:
        began = time.perf_counter()
        outputs = jax.block_until_ready(call(*args))
        spans.append((began, time.perf_counter()))
        return outputs

    def run() -> mcjax.Result:
        sizes = {"num_chains": NUM_CHAINS, "num_draws": NUM_DRAWS, "keep_draws": keep_draws}
        return mcjax.sample(lambda x: -x @ x / 2, np.zeros(SIZE), key=0, **sizes)

    run()
    with mock.patch.object(jax.stages.Compiled, "__call__", timed):
        began = time.perf_counter()
        result = run()
        ended = time.perf_counter()
    result.summary()
    summarised, busy, covered = time.perf_counter(), 0.0, began
    for start, stop in sorted(spans):
        busy, covered = busy + max(stop - max(start, covered), 0), max(covered, stop)
    return busy, ended - began - busy, summarised - ended


def table() -> Iterator[str]:
    """The lines of a Markdown table."""
    yield "| `keep_draws` | Device busy, s | Device waiting, s | `summary()`, s |"
    yield "|---|---|---|---|"
    for keep_draws in (True, False):
        yield f"| {keep_draws} | {' | '.join(f'{x:.2f}' for x in measure(keep_draws))} |"


if __name__ == "__main__":
    os.environ["MCJAX_PLAN"] = "accelerator"
    warnings.simplefilter("ignore", mcjax.DiagnosisWarning)
    for line in table():
        print(line, flush=True)
