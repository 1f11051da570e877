"""From a job to its results: share out what is left to do, and gather it."""

import math
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import TypeVar

import numpy as np

from mcjax._util.progress import Progress
from mcjax.diagnosis import Problem
from mcjax.engine import identity
from mcjax.engine.execution.coordinator import Coordinator
from mcjax.engine.execution.interruption import CutShortError, StopSignal, uninterrupted
from mcjax.engine.many import checkpoint
from mcjax.engine.many.alone import Alone
from mcjax.engine.many.job import Job
from mcjax.engine.many.queue import Queue
from mcjax.engine.many.sizes import WAYS_OUT, Sizes
from mcjax.engine.results import UNFINISHED, Results
from mcjax.storage.folder import Folder
from mcjax.storage.stacked import StackedResults

R = TypeVar("R")
CUT_SHORT = "interrupted", "out_of_time", "out_of_memory"
GO_ON = "Sample it in another call. With checkpoint=, the same call goes on from here."


def run(
    job: Job, make_result: Callable[..., R], folder: Folder | None, began: float, progress: Progress
) -> Results[R]:
    """Sample every data set that the checkpoint in `folder`, if there is one, does not hold."""
    coordinator, sizes = job.call.coordinator, Sizes(job)
    sizes.require_room()
    coordinator.require_same_call(job.describe, identity.call_differences)
    # Processes do not wait for each other while they sample, so each stops by itself.
    stop = StopSignal(job.goal.max_seconds, began, Coordinator())
    alone = Alone(job, make_result, began + (job.goal.max_seconds or math.inf))
    queue = Queue(job, alone, stop)
    with ExitStack() as stack:
        earlier: list[StackedResults] = []
        if folder:
            earlier = stack.enter_context(checkpoint.resumed(folder, job, queue.probes_at))
        is_left = np.ones(job.count, bool)
        for results in earlier:
            is_left[results.indices] = False
        own = coordinator.own_share(np.flatnonzero(is_left))
        room = sizes.room - sum(results.nbytes for results in earlier)
        with coordinator.together():
            found, missing = _sample(queue, own, stop, room, folder, progress)
        shares = coordinator.collect((found, missing))
    has_failed_everywhere = len(own) == job.count and not any(x.num_chains for x in found)
    if alone.error and has_failed_everywhere and not missing:
        raise alone.error  # what fails on every data set is no fault of the data
    found = [*earlier, *(results for share, _ in shares for results in share)]
    missing = next((reason for _, reason in shares if reason), UNFINISHED)
    return Results(job.count, job.call.recorder.layout, found, make_result, missing)


def _sample(
    queue: Queue,
    indices: np.ndarray,
    stop: StopSignal,
    room: float,
    folder: Folder | None,
    progress: Progress,
) -> tuple[list[StackedResults], Problem | None]:
    """The results of these data sets, and the reason if some are left out."""
    found: list[StackedResults] = []
    num_left = len(indices)
    try:
        with stop.running(), closing(queue.run(indices)) as outcomes:
            for finished in outcomes:
                with uninterrupted():
                    found.append(finished.results)
                    if folder and not finished.results.has_problem(*CUT_SHORT):
                        checkpoint.write(folder, finished, queue.probes_at)
                num_left -= len(finished.results.indices)
                detail = f"{num_left:,} data sets left"
                progress.show("sampling", 1 - num_left / len(indices), detail)
                room -= finished.nbytes
                if room < 0 and num_left:
                    return found, _unfinished(
                        "out_of_memory", "the results filled memory", WAYS_OUT
                    )
    except CutShortError as reason:
        return found, _unfinished(reason.kind, reason.cause, GO_ON)
    except MemoryError:
        return found, _unfinished("out_of_memory", "memory ran out", WAYS_OUT)
    return found, None


def _unfinished(kind: str, cause: str, remedy: str) -> Problem:
    return Problem(kind, "the run", f"{cause} before this data set was finished.", remedy)
