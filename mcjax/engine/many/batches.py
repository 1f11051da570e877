"""Fit many data sets a batch at a time, for a caller that reads each one's draws only once."""

import dataclasses
import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from mcjax._util.progress import Progress
from mcjax.checks.mixing import MIN_ESS
from mcjax.diagnosis import Diagnosis, Problem
from mcjax.engine.draws.kept import ASSUMED_STATISTICS
from mcjax.engine.execution.devices import Devices
from mcjax.engine.many import driver
from mcjax.engine.many.job import NUM_CHAINS, Job
from mcjax.engine.many.sampling import lengths
from mcjax.engine.many.screening import refusal
from mcjax.engine.settings import Goal
from mcjax.errors import DensityError
from mcjax.storage.archive import as_path
from mcjax.storage.folder import Folder

# The draws of a batch are expected to take at most so many bytes.
BATCH_BYTES = 2**28


class Fit(NamedTuple):
    """The outcome for one data set. `draws` is None if it has none."""

    number: int
    diagnosis: Diagnosis
    draws: Any


@dataclasses.dataclass
class Batches:
    """Fits one model to any number of series of data sets, under one limit on time.

    Attributes:
        make_result: `Result._of`.
        seed: the words of the user's key.
        began: the time at which `max_seconds` began to run.
        options: the other keywords of `sample_many`, and perhaps a `warm_start`.
        cut_short: why no more is being fitted; None while all is well.
    """

    logdensity: Callable[..., Any]
    make_result: Callable[..., Any]
    seed: np.ndarray
    began: float
    options: dict[str, Any]
    cut_short: Problem | None = None
    _num_batches: int = 0

    def __post_init__(self) -> None:
        self.options = options = dict(self.options)
        limits = (options.pop(name, None) for name in ("num_draws", "target_ess", "max_seconds"))
        self._goal = Goal.read(*limits)
        self._checkpoint = options.pop("checkpoint", None)
        self._progress = options.pop("progress", None)

    def fit(
        self, phase: str, inits: list[Any], data_for: Callable[[np.ndarray], Any]
    ) -> Iterator[Fit]:
        """Fit a data set for each of `inits`. Those that time or Ctrl-C cuts off are left out.

        `data_for(numbers)` stacks some of the data sets. `phase` labels the progress bar.
        """
        if not inits or self.cut_short:
            return
        count, size = len(inits), self._batch_size(inits[0])
        with Devices.read(self.options.get("devices")).coordinator.progress(self._progress) as bar:
            for first in range(0, count, size):
                numbers = np.arange(first, min(first + size, count))
                part = _Part(bar, phase, first, len(numbers), count)
                part.show(phase, 0)
                yield from self._batch(numbers, inits, data_for(numbers), part)
                if self.cut_short:
                    return

    def _batch(
        self, numbers: np.ndarray, inits: list[Any], data: Any, progress: Progress
    ) -> Iterator[Fit]:
        self._num_batches += 1
        key = np.random.SeedSequence(self.seed, spawn_key=(self._num_batches,)).generate_state(2)
        folder = None
        if self._checkpoint is not None:
            folder = Folder(subfolder(self._checkpoint, f"batch-{self._num_batches}"))
        init = [jax.tree.map(np.asarray, inits[number]) for number in numbers]
        try:
            job = Job.read(
                self.logdensity, init, None, self._goal, key=key, data=data, **self.options
            )
            results = driver.run(job, self.make_result, folder, self.began, progress)
        except DensityError as error:  # the whole batch failed, but it may be a single data set
            yield from (Fit(int(x), Diagnosis((refusal(error),)), None) for x in numbers)
            return
        for number, result in zip(numbers.tolist(), results, strict=True):
            if stops := [x for x in result.diagnosis.problems if x.kind in driver.CUT_SHORT]:
                self.cut_short = stops[0]
            else:
                yield Fit(number, result.diagnosis, result.draws if result.num_draws else None)

    def _batch_size(self, init: Any) -> int:
        width = sum(map(np.size, jax.tree.leaves(init))) + ASSUMED_STATISTICS
        # Most data sets pass their first check, and the rest have room for twice the draws.
        num_draws = 2 * NUM_CHAINS * lengths(self._goal, NUM_CHAINS)[0]
        return max(BATCH_BYTES // (8 * width * num_draws), 1)


def with_least_goal(options: dict[str, Any]) -> dict[str, Any]:
    """`options`, with the least ESS that can be trusted as their goal unless they have one."""
    has_goal = any(options.get(name) is not None for name in ("num_draws", "target_ess"))
    return options if has_goal else options | {"target_ess": MIN_ESS}


def subfolder(checkpoint: str | os.PathLike[str], name: str) -> Any:
    """The place of one of the several checkpoints that a call keeps in the user's folder."""
    return as_path("checkpoint", checkpoint) / name


class _Part(Progress):
    """Shows the progress of one batch as part of the whole."""

    def __init__(self, whole: Progress, phase: str, first: int, size: int, count: int) -> None:
        super().__init__(False)
        self._whole, self._label = whole, phase
        self._first, self._size, self._count = first, size, count

    def show(self, phase: str, fraction: float, detail: str = "") -> None:
        done = self._first + round(fraction * self._size)
        self._whole.show(self._label, done / self._count, f"{done:,} of {self._count:,} fits")
