"""`mcjax.sample`: read the arguments, and set a run going."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mcjax.adaptation import tuner_for
from mcjax.arguments import key_words, require_callable
from mcjax.compiling.data import Data
from mcjax.diagnosis import warn_unless_ok
from mcjax.engine.noise import starts_generator
from mcjax.engine.plan import make_plan
from mcjax.engine.run import Run
from mcjax.engine.runner import Chains, Runner
from mcjax.engine.settings import Goal, Settings
from mcjax.engine.starts import dispersed_starts, given_starts
from mcjax.engine.store import MemoryStore
from mcjax.engine.warmup import Warmup
from mcjax.errors import ArgumentError
from mcjax.kernels.base import Kernel
from mcjax.kernels.hmc import hmc
from mcjax.progress import Progress
from mcjax.result import Result
from mcjax.target.model import Model
from mcjax.target.position import read_init, read_starts
from mcjax.target.recorder import Recorder

# Typical draws for each effective draw, to size warm-up against sampling.
DRAWS_PER_ESS = 2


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
    progress: bool | None = None,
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
        progress: show a progress bar; by default, in a terminal or a notebook.

    Returns:
        A `Result`. If its diagnosis is not ok, a `DiagnosisWarning` says why.
    """
    began = time.monotonic()
    require_callable("logdensity", logdensity)
    if track is not None:
        require_callable("track", track)
    kernel = _read_kernel(kernel)
    seed = tuple(key_words(key).tolist())
    goal = Goal.read(num_draws, target_ess, max_seconds)
    data = Data.read(data)
    layout, position = read_init(init, constraints, lambda x: kernel._read_position(x, data.value))
    starts = None if starts is None else read_starts(starts, layout)
    settings = Settings.read(
        num_chains, num_warmup, thin, True, None if starts is None else len(starts)
    )
    model = Model.trace(logdensity, data, layout)
    if not kernel.moves_integers:
        model.require_continuous()
        model.require_all_used()

    plan = make_plan(model, settings, goal, jax.default_backend() != "cpu", starts is None)
    runner, recorder = Runner(model, kernel, plan, seed), Recorder(layout, track, "track")
    store = MemoryStore(plan.num_chains, recorder.layout.size, recorder.layout.dtype)
    with Progress(progress) as bar:
        bar.show("compiling", 0)
        warmup = _begin(runner, settings, goal, position, starts, seed)
        run = Run(runner, recorder, settings, warmup, store)
        diagnosis = run.pursue(goal, began, bar)
    warn_unless_ok(diagnosis)
    return run.result(diagnosis)


def _read_kernel(kernel: Any) -> Kernel:
    if kernel is not None and not isinstance(kernel, Kernel):
        raise ArgumentError(
            f"kernel is {kernel!r}. Pass a kernel, made as in kernel=mcjax.kernels.hmc(), with "
            "the parentheses, or an instance of your own subclass of mcjax.kernels.Kernel."
        )
    return hmc() if kernel is None else kernel


def _begin(
    runner: Runner,
    settings: Settings,
    goal: Goal,
    position: np.ndarray,
    starts: np.ndarray | None,
    seed: tuple[int, ...],
) -> Warmup:
    try:
        if starts is None:
            state = dispersed_starts(runner, position, starts_generator(seed))
        else:
            state = given_starts(runner, starts)
    finally:
        runner.close()
    expected = DRAWS_PER_ESS * (goal.target_ess or 0)
    expected += (goal.num_draws or 0) * settings.thin * runner.plan.num_chains
    tuner = tuner_for(runner.kernel, runner.model.layout, state)
    return Warmup.begin(Chains(state, 0), tuner, settings.num_warmup, expected)
