"""Work through the data sets: cohorts on threads first, and then the hard ones with `sample`."""

import math
import queue
import time
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from typing import Any

import jax
import numpy as np

from mcjax._util.jax_settings import for_another_thread
from mcjax._util.threads import limited_blas, num_cores
from mcjax.engine.execution.interruption import CutShortError, StopSignal
from mcjax.engine.many import sampling, warmup
from mcjax.engine.many.data_sets import DATA_ERRORS, Group
from mcjax.engine.many.job import Job
from mcjax.engine.many.outcomes import HandOver
from mcjax.engine.many.screening import refusal
from mcjax.engine.many.slots import Slots
from mcjax.kernels.schedule import Schedule
from mcjax.result import Result
from mcjax.storage.stacked import StackedResults

# As many chains as `sample` runs, so that a second mode is as likely to be found.
NUM_CHAINS = 16
# Fewer chains cannot fit a metric in one window, and more are better run as superchains.
MIN_CHAINS, MAX_CHAINS = 4, 63
# Nor can one window fit a dense metric for more parameters than this.
MAX_SIZE = 64
# A cohort fills the slots up to so many times, and its draws take at most about so many bytes.
MAX_FILLINGS, COHORT_BYTES = 8, 2**27
# A draw has about so many statistics.
NUM_STATISTICS = 6
# The seconds between looks at the clock.
TICK = 0.1


class Queue:
    """The data sets that one process has yet to sample.

    Attributes:
        error: the first that `sample` raised on a single data set.
    """

    def __init__(self, job: Job, stop: StopSignal, deadline: float) -> None:
        self._job, self._stop, self._deadline = job, stop, deadline
        self.error: Exception | None = None
        placed = job.call.devices.replicate(np.zeros(()))
        self._devices = sorted(placed.sharding.device_set, key=lambda device: device.id)
        is_threaded = len(self._devices) == 1 and job.call.devices.are_cpus
        self._workers = self._devices * (num_cores() if is_threaded else 1)

    def run(self, todo: dict[Group, np.ndarray]) -> Generator[StackedResults]:
        """Yield the results of these rows of each group as they come."""
        hard: list[tuple[Group, HandOver]] = []
        for group, rows in todo.items():
            self._stop.check()
            slots = self._slots(group)
            if isinstance(slots, str):
                hard.append((group, HandOver(rows, slots)))
                continue
            with closing(self._together(slots, rows)) as outcomes:
                for outcome in outcomes:
                    if isinstance(outcome, StackedResults):
                        yield outcome
                    elif len(outcome.rows):
                        hard.append((group, outcome))
        for group, (rows, reason, starts) in hard:
            for place, row in enumerate(rows):
                self._stop.check()
                block = self._alone(group, row, None if starts is None else starts[place])
                if block.num_chains:
                    block.annotate(0, notes=[f"This data set was sampled by itself, as {reason}."])
                yield block
                if cut := [x for x in block.diagnoses[0].problems if x.kind == "interrupted"]:
                    raise CutShortError(cut[0].kind, "Ctrl-C or a notice interrupted it")

    def _slots(self, group: Group) -> Slots | str:
        """The program that a group's data sets share, or the reason why they can share none."""
        job, call = self._job, self._job.calls.get(group)
        if call is None:
            return "the model failed on others of its shape"
        layout, settings = call.model.layout, call.settings
        num_chains = settings.num_chains or NUM_CHAINS
        has_schedule = isinstance(call.kernel.initial_tuning(layout).extra, Schedule)
        if job.options["kernel"] is not None or not has_schedule:
            return "only the default kernel of a smooth model runs on many data sets at once"
        if layout.size > MAX_SIZE:
            return f"the model has more than {MAX_SIZE} parameters"
        if not MIN_CHAINS <= num_chains <= MAX_CHAINS:
            return f"num_chains is not between {MIN_CHAINS} and {MAX_CHAINS}"
        if settings.num_warmup is not None and settings.num_warmup < warmup.MIN_WARMUP:
            return f"num_warmup is under {warmup.MIN_WARMUP}"
        if self._bytes_each(num_chains) > COHORT_BYTES:
            return "its draws take much memory"
        try:
            return Slots(job, group, num_chains)
        except DATA_ERRORS:
            call.model.require_differentiable()
            return "the model needs the values of its data while it is traced"

    def _bytes_each(self, num_chains: int) -> int:
        call = self._job.call
        width = call.model.layout.size + call.recorder.layout.size + NUM_STATISTICS
        length = sampling.lengths(self._job.goal, num_chains)[-1]
        return num_chains * length * width * call.init.itemsize

    def _together(self, slots: Slots, rows: np.ndarray) -> Generator[StackedResults | HandOver]:
        """Share out the rows in cohorts. A worker that has finished one takes the next."""
        most = min(MAX_FILLINGS * slots.count, COHORT_BYTES // self._bytes_each(slots.num_chains))
        count = len(self._workers) * math.ceil(len(rows) / most / len(self._workers))
        size = min(slots.count * math.ceil(len(rows) / count / slots.count), most)
        cohorts = iter(np.split(rows, range(size, len(rows), size)))
        outcomes: queue.SimpleQueue[Any] = queue.SimpleQueue()

        def work(device: Any) -> None:
            with jax.default_device(device), np.errstate(all="ignore"):
                for own in cohorts:
                    for outcome in self._cohort(slots, own):
                        outcomes.put(outcome)

        with limited_blas(1), ThreadPoolExecutor(len(self._workers)) as pool:
            try:
                for device in self._workers:
                    pool.submit(for_another_thread(work), device).add_done_callback(outcomes.put)
                yield from _received(outcomes, len(self._workers), self._stop.check)
            finally:
                slots.cancelled.set()

    def _cohort(self, slots: Slots, rows: np.ndarray) -> Iterator[StackedResults | HandOver]:
        cohort = warmup.begin(slots, rows)
        cohort = yield from warmup.warm_up(slots, cohort)
        yield from sampling.sample(slots, cohort)

    def _alone(self, group: Group, row: int, starts: np.ndarray | None) -> StackedResults:
        job, index = self._job, group.indices[row]
        options: dict[str, Any] = {"devices": self._devices}
        if job.goal.max_seconds is not None:
            options["max_seconds"] = max(self._deadline - time.monotonic(), TICK)
        attempts = [options]
        if starts is not None:  # rounding may put a start on a bound, where `sample` refuses it
            with np.errstate(all="ignore"):
                attempts.insert(0, options | {"starts": job.call.model.layout.unflatten(starts)})
        for attempt in attempts:
            try:
                result = job.sample_one(group, row, **attempt)
                job.require_layout(result._layout)
                return _as_block(index, result)
            except DATA_ERRORS as error:
                failure = error
        self.error = self.error or failure
        return StackedResults.empty([index], refusal(failure))


def _as_block(index: int, result: Result) -> StackedResults:
    block = StackedResults.of(index, result, result.summary() if result.num_draws else None)
    if result._values is not None:  # a run that keeps no draws holds far more than its summary
        block.revive = lambda *_: result._run
    return block


def _received(
    outcomes: "queue.SimpleQueue[Any]", num_workers: int, check: Callable[[], None]
) -> Iterator[StackedResults | HandOver]:
    """What the workers send, until each has sent its finished future."""
    while num_workers:
        try:
            outcome = outcomes.get(timeout=TICK)
        except queue.Empty:
            check()
            continue
        if isinstance(outcome, StackedResults | HandOver):
            yield outcome
        else:
            outcome.result()
            num_workers -= 1
        if num_workers and outcomes.empty():
            check()
