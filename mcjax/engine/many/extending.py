"""Turn a data set that was sampled with others into a run of its own, for `Result.extend`."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from mcjax._util import precision
from mcjax.checks.tally import Tally
from mcjax.engine import driver
from mcjax.engine.many.data_sets import StackedData
from mcjax.engine.many.job import Job
from mcjax.engine.many.slots import HALVINGS, STEP_SCALES, StackedChains
from mcjax.engine.run import Run, Sampling
from mcjax.engine.warmup.warming import Tuned
from mcjax.geometry.metric import Dense
from mcjax.kernels.schedule import SCHEDULE_SIZE, Schedule
from mcjax.state import Chains, Tuning, take
from mcjax.storage.contents import Output
from mcjax.target.inspection.doubts import recorded_doubts


class Ends(NamedTuple):
    """Where some data sets began and stopped sampling. `first` holds their flat positions."""

    first: np.ndarray
    chains: StackedChains
    tally: Tally

    @property
    def nbytes(self) -> int:
        return sum(x.nbytes for x in jax.tree.leaves(self))


def as_run(job: Job, stack: StackedData, ends: Ends, place: int, output: Output) -> Run | None:
    """The run that would have made `output`; None if the model or the data have changed since."""
    first, chains, counts = take(ends, place)
    with recorded_doubts():
        call = job.call_for(stack, chains.rows)
    settings = dataclasses.replace(call.settings, num_chains=len(first))
    run = driver.begin(dataclasses.replace(call, settings=settings, starts=first), job.goal)
    began, last = map(run.executor.evaluate, (first, chains.state.position))
    if not np.allclose(last.logdensity, chains.state.logdensity, 0, precision.COARSE):
        return None

    entries = chains.num_steps << HALVINGS, STEP_SCALES.astype(first.dtype)
    num_steps, step_scales = (x.repeat(SCHEDULE_SIZE // len(x)) for x in entries)
    schedule = Schedule(num_steps, step_scales, curvature=np.ones((), first.dtype))
    tuning = Tuning(chains.step_size, Dense.of(chains.factor), schedule)
    tally = Tally._make(x if x.ndim else x.item() for x in counts)
    spent = output.num_evaluations - tally.evaluations
    tuned = Tuned(Chains(began, output.num_warmup), tuning, float(chains.num_steps), spent)
    iteration = output.num_warmup + output.num_draws * settings.thin
    run.state, run.is_finished = Sampling(tuned, Chains(last, iteration), tally), True
    if output._values is not None:
        run.store.restore(output._values, output.stats, None)
    return run
