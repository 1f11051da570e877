"""`mcjax.sample`: read the arguments, and set a run going."""

import os
import time
from collections.abc import Callable
from typing import Any

from mcjax._util.jax_settings import entry_point
from mcjax.diagnosis import warn_unless_ok
from mcjax.engine import driver, resume
from mcjax.engine.call import Call
from mcjax.engine.earlier import read_warm_start
from mcjax.engine.settings import Goal
from mcjax.errors import ArgumentError
from mcjax.kernels.base import Kernel
from mcjax.result import Result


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
    )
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
