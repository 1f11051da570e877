"""`mcjax.sample_many`: read the arguments, and set the data sets going."""

import os
import time
import warnings
from collections.abc import Callable
from typing import Any

from mcjax._util.arguments import require_callable
from mcjax._util.jax_settings import entry_point
from mcjax.diagnosis import warn_unless_ok
from mcjax.engine.execution.devices import Devices
from mcjax.engine.many import driver
from mcjax.engine.many.data_sets import read_groups
from mcjax.engine.many.inits import read_inits
from mcjax.engine.many.job import Job
from mcjax.engine.results import Results
from mcjax.engine.settings import Goal
from mcjax.kernels.base import Kernel
from mcjax.result import Result
from mcjax.storage import archive
from mcjax.storage.folder import Folder

# Compiling for more shapes than this takes longer than sampling thousands of small data sets.
MAX_QUIET_SHAPES = 8


@entry_point
def sample_many(
    logdensity: Callable[..., Any],
    init: Any,
    *,
    key: Any,
    data: Any,
    constraints: Any = None,
    kernel: Kernel | None = None,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_draws: int | None = None,
    target_ess: float | None = None,
    max_seconds: float | None = None,
    starts: Any = None,
    thin: int = 1,
    track: Callable[[Any], Any] | None = None,
    keep_draws: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Any = None,
    progress: bool | None = None,
) -> Results[Result]:
    """Fit one model to many data sets, each with its own tuning, stopping and diagnosis.

    >>> results = sample_many(lambda x, y: -(x - y)**2 / 2, 0.0, key=0, data=np.arange(3.0))
    >>> results.ok.tolist()
    [True, True, True]

    One program runs the chains of many data sets. A data set that it cannot settle is given to
    `sample`, and one with bad data fails alone. The keywords that are not listed here are those of
    `sample`, and hold for each data set.

    Args:
        logdensity: `logdensity(position, data_set)`, for one position and one data set.
        init: one position, or one for each data set: a list of them, or a leading axis.
        key: an int or a JAX key. The draws of a data set depend on it and on the data set's index.
        data: a pytree whose arrays have a leading axis of data sets, or a list of data sets, whose
            shapes may differ. Each shape is compiled once. Nothing is padded.
        kernel: leave it out for speed. With one, each data set is sampled by itself.
        max_seconds: for the whole call. The data sets that are then unfinished are not ok.
        checkpoint: a folder for the finished data sets. The same call again samples the others.
        devices: the JAX devices to share the data sets among; by default all, of every process.

    Returns:
        A sequence with a `Result` for each data set. It has `.ok`, an array, and `.diagnosis`,
        `.summary()`, `.to_datatree()` and `.save(path)`. If any data set is not ok, one
        `DiagnosisWarning` says which and why. Ctrl-C returns the data sets that are finished.
    """
    if track is not None:
        require_callable("track", track)
    return _sample(
        logdensity,
        init,
        None if track is None else lambda position, _: track(position),
        key=key,
        data=data,
        constraints=constraints,
        kernel=kernel,
        num_chains=num_chains,
        num_warmup=num_warmup,
        num_draws=num_draws,
        target_ess=target_ess,
        max_seconds=max_seconds,
        starts=starts,
        thin=thin,
        keep_draws=keep_draws,
        checkpoint=checkpoint,
        devices=devices,
        progress=progress,
    )


@entry_point
def sample_models(
    model_for: Callable[[Any], Any],
    init: Any,
    /,
    *,
    track: Callable[[Any], Any] | None = None,
    **options: Any,
) -> Results[Result]:
    """`sample_many` for a model of another library, whose recorded values depend on its data.

    `model_for(data_set)` has the methods `logdensity` and `track` of an unconstrained position.
    The user's `track` gets the output of the model's. An `init` in `options` replaces `init`.
    """
    if track is not None:
        require_callable("track", track)

    def logdensity(position: Any, data_set: Any) -> Any:
        return model_for(data_set).logdensity(position)

    def record(position: Any, data_set: Any) -> Any:
        values = model_for(data_set).track(position)
        return values if track is None else track(values)

    return _sample(logdensity, options.pop("init", init), record, **options)


def _sample(
    logdensity: Callable[..., Any],
    init: Any,
    track: Callable[[Any, Any], Any] | None,
    /,
    *,
    key: Any,
    data: Any,
    num_draws: Any = None,
    target_ess: Any = None,
    max_seconds: Any = None,
    checkpoint: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Results[Result]:
    began = time.monotonic()
    require_callable("logdensity", logdensity)
    goal = Goal.read(num_draws, target_ess, max_seconds)
    folder = None if checkpoint is None else Folder(archive.as_path("checkpoint", checkpoint))
    groups = read_groups(data)
    if len(groups) > MAX_QUIET_SHAPES:
        warnings.warn(
            f"data has {len(groups):,} different shapes, and each is compiled by itself, which "
            "takes a second or more. Pad the data sets to a few common shapes, and mask the "
            "padding in logdensity. Data sets that hold different strings count as different too.",
            stacklevel=4,
        )
    options.setdefault("kernel", None)
    with Devices.read(options.get("devices")).coordinator.progress(progress) as bar:
        bar.show("compiling", 0)
        inits = read_inits(init, logdensity, groups, options.get("constraints"), options["kernel"])
        job = Job(logdensity, groups, inits, key, track, goal, options)
        goal.require_feasible(job.call.settings, job.call.settings.num_chains or 1)
        results = driver.run(job, folder, began, bar)
    warn_unless_ok(results.diagnosis)
    return results
