"""From a job to its results: screen the data, share out what is left to do, and gather it."""

import math
import uuid
from contextlib import ExitStack, closing

import numpy as np

from mcjax._util.progress import Progress
from mcjax.diagnosis import Problem
from mcjax.engine import identity
from mcjax.engine.execution.coordinator import Coordinator
from mcjax.engine.execution.interruption import CutShortError, StopSignal, uninterrupted
from mcjax.engine.many import checkpoint
from mcjax.engine.many.job import Job
from mcjax.engine.many.queue import Queue
from mcjax.engine.many.screening import BAD_DATA, screen
from mcjax.engine.results import UNFINISHED, Results
from mcjax.result import Result
from mcjax.storage.folder import Folder
from mcjax.storage.stacked import StackedResults

CUT_SHORT = {"interrupted", "out_of_time", "out_of_memory"}
GO_ON = "Sample it in another call. With checkpoint=, the same call goes on from here."


def run(job: Job, folder: Folder | None, began: float, progress: Progress) -> Results[Result]:
    """Sample every data set that the checkpoint in `folder`, if there is one, does not hold."""
    coordinator = job.call.coordinator
    for call in job.calls.values():
        job.require_layout(call.recorder.layout)
    coordinator.require_same_call(
        job.describe, lambda a, b: identity.differences(a[0], b[0]) or a[1].differences(b[1])
    )
    with ExitStack() as stack:
        earlier = stack.enter_context(checkpoint.resumed(folder, job)) if folder else []
        is_left = np.ones(job.count, bool)
        for block in earlier:
            is_left[block.indices] = False
        own = _own_share(np.flatnonzero(is_left), coordinator)
        with coordinator.together():
            found, missing = _sample(job, own, folder, began, progress)
        shares = coordinator.collect((found, missing))
    found = [*earlier, *(block for share, _ in shares for block in share)]
    missing = next((reason for _, reason in shares if reason), UNFINISHED)
    return Results(job.count, job.call.recorder.layout, found, Result._of, missing)


def _sample(
    job: Job, indices: np.ndarray, folder: Folder | None, began: float, progress: Progress
) -> tuple[list[StackedResults], Problem | None]:
    """The results of these data sets, and the reason if some are left out."""
    # Processes do not wait for each other here, so each stops by itself.
    stop = StopSignal(job.goal.max_seconds, began, Coordinator())
    queue = Queue(job, stop, began + (job.goal.max_seconds or math.inf))
    found: list[StackedResults] = []
    problems: dict[int, Problem] = {}
    num_left = len(indices)

    def keep(block: StackedResults) -> None:
        nonlocal num_left
        for place in np.flatnonzero(np.isin(block.indices, list(problems))) if problems else ():
            if block.num_chains:
                block.annotate(int(place), [problems[block.indices[place]]])
        kinds = {x.kind for diagnosis in block.diagnoses.values() for x in diagnosis.problems}
        with uninterrupted():
            found.append(block)
            if folder and not kinds & CUT_SHORT:
                checkpoint.write(folder, block)
        num_left -= len(block.indices)
        progress.show("sampling", 1 - num_left / len(indices), f"{num_left:,} data sets left")

    try:
        with stop.running():
            todo = {}
            for group in job.groups:
                is_own = np.isin(group.indices, indices)
                if is_own.any() and group in job.calls:
                    for row, problem in screen(group, job.calls[group].model).items():
                        if problem.kind != BAD_DATA:
                            problems[group.indices[row]] = problem
                        elif is_own[row]:
                            is_own[row] = False
                            keep(StackedResults.empty(group.indices[[row]], problem))
                if is_own.any():
                    todo[group] = np.flatnonzero(is_own)
            with closing(queue.run(todo)) as blocks:
                for block in blocks:
                    keep(block)
    except CutShortError as reason:
        cause = f"{reason.cause} before this data set was finished."
        return found, Problem(reason.kind, "the run", cause, GO_ON)
    if queue.error and len(indices) == job.count and not any(x.num_chains for x in found):
        raise queue.error  # what fails on every data set is no fault of the data
    return found, None


def _own_share(indices: np.ndarray, coordinator: Coordinator) -> np.ndarray:
    """This process's data sets. Neighbours are often alike in cost, so they are dealt in turn."""
    token = uuid.uuid4().hex
    tokens = coordinator.collect(token)
    return indices[tokens.index(token) :: len(tokens)]
