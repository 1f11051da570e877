"""`sample` and `sample_many`: read the arguments, and set a run going."""

import os
import time
from collections.abc import Callable
from typing import Any

from mcjax._util.arguments import require_callable
from mcjax._util.jax_settings import entry_point
from mcjax.diagnosis import warn_unless_ok
from mcjax.engine import driver, resume
from mcjax.engine.call import Call
from mcjax.engine.earlier import read_warm_start
from mcjax.engine.execution.devices import Devices
from mcjax.engine.results import Results
from mcjax.engine.settings import Goal
from mcjax.errors import ArgumentError
from mcjax.kernels.base import Kernel
from mcjax.result import Result
from mcjax.storage.archive import as_path
from mcjax.storage.folder import Folder


@entry_point
def sample(
    logdensity: Callable[..., Any],
    init: Any,
    *,
    key: Any,
    data: Any = None,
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
    warm_start: Result | None = None,
) -> Result:
    """Draw from a log-density, and say whether the draws can be trusted.

    >>> result = sample(lambda x: -x**2 / 2, 0.0, key=0)
    >>> result.diagnosis.ok
    True

    Args:
        logdensity: `logdensity(position)`, or `logdensity(position, data)`, for one position
            in the constrained space. It need not be normalised.
        init: one position: a scalar, an array or any pytree of them. Chains start around it.
        key: an int or a JAX key.
        data: any pytree. New data of the same shapes compiles nothing.
        constraints: from `mcjax.constraints`, laid out like `init`. The rest is unconstrained.
        kernel: from `mcjax.kernels`; by default `hmc()`.
        num_chains: by default, as many as suit the model, the goal and the hardware.
        num_warmup: transitions before the first draw; by default, as many as the target needs.
        num_draws: stop at this many draws in each chain; or ...
        target_ess: ... when every scalar has this bulk and tail ESS. By default 1,000.
        max_seconds: stop after this long, whatever has been drawn.
        starts: one start for each chain, like `init` with a leading axis.
        thin: keep one draw in this many transitions.
        track: a function of the position, whose output is recorded in its place.
        keep_draws: False keeps only streaming summaries, in constant memory.
        checkpoint: a folder to keep the run in. The same call again goes on from there.
        devices: the JAX devices to shard the chains over; by default all, of every process.
        progress: show a progress bar; by default, in a terminal or a notebook.
        warm_start: an earlier result of this model, perhaps on other data. Its chains and tuning
            are kept if they still fit, which saves most of warm-up.

    Returns:
        A `Result`. If its diagnosis is not ok, a `DiagnosisWarning` says why. Ctrl-C
        returns the draws so far.
    """
    began = time.monotonic()
    goal = Goal.read(num_draws, target_ess, max_seconds)
    call = Call.read(
        logdensity,
        init,
        key,
        data=data,
        constraints=constraints,
        kernel=kernel,
        track=track,
        devices=devices,
        starts=starts,
        num_chains=num_chains,
        num_warmup=num_warmup,
        thin=thin,
        keep_draws=keep_draws,
    ).deferring()
    if not isinstance(warm_start, Result | None):
        raise ArgumentError(
            f"warm_start is a {type(warm_start).__name__}. Pass a result of mcjax.sample or "
            "mcjax.load. To give positions, use starts=."
        )
    earlier = read_warm_start(warm_start, warm_start._run, call) if warm_start else None
    call.require_same_everywhere(goal, checkpoint is not None)
    with call.coordinator.progress(progress) as bar:
        bar.show("compiling", 0)
        if checkpoint is None:
            run = driver.begin(call, goal, warm_start=earlier)
            result = Result._of(driver.pursue(run, goal, began, bar), run)
        else:
            result = Result._of(*resume.sample_in(checkpoint, call, goal, began, bar, earlier))
    warn_unless_ok(result.diagnosis)
    return result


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
    return _sample_many(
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

    return _sample_many(logdensity, options.pop("init", init), record, **options)


def _sample_many(
    logdensity: Callable[..., Any],
    init: Any,
    track: Callable[[Any, Any], Any] | None,
    /,
    *,
    num_draws: Any = None,
    target_ess: Any = None,
    max_seconds: Any = None,
    checkpoint: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Results[Result]:
    # These load on first use, so that `import mcjax` stays quick.
    from mcjax.engine.many.driver import run
    from mcjax.engine.many.job import Job

    began = time.monotonic()
    goal = Goal.read(num_draws, target_ess, max_seconds)
    folder = None if checkpoint is None else Folder(as_path("checkpoint", checkpoint))
    with Devices.read(options.get("devices")).coordinator.progress(progress) as bar:
        bar.show("compiling", 0)
        job = Job.read(logdensity, init, track, goal, **options)
        results = run(job, Result._of, folder, began, bar)
    warn_unless_ok(results.diagnosis)
    return results
