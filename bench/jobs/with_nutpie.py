"""nutpie. Its Rust sampler reaches the JAX gradient through a Python callback."""

import inspect
import itertools
import signal
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import nutpie
from nutpie.compiled_pyfunc import from_pyfunc

from bench import targets
from bench.jobs.clock import Clock, num_cores, starts

# The draws of a chain: as a rule, and on a slow target, where fewer might not show its ESS.
NUM_DRAWS, SLOW_DRAWS = 2000, 20_000
# With fewer draws than this at the limit, it has timed out.
MIN_DRAWS = 10


def gradient_callback(logdensity: Callable[[Any], Any]) -> Callable[[np.ndarray], Any]:
    """The value and gradient of a JAX log-density, in the form that nutpie calls."""

    @jax.jit
    def packed(x: Any) -> Any:
        """One array comes back from JAX sooner than two."""
        value, gradient = jax.value_and_grad(logdensity)(x)
        return jnp.append(gradient, value)

    def callback(x: np.ndarray) -> tuple[float, np.ndarray]:
        both = np.asarray(packed(x))
        return float(both[-1]), both[:-1]

    return callback


def nuts(target: str, key: int, adaptation: str) -> dict[str, Any]:
    model, num_chains = targets.load(target), num_cores()
    positions = itertools.cycle(starts(key, num_chains, model.dim))
    stamps: list[list[float]] = []
    callback = gradient_callback(model.logdensity)

    def make_recorder(*_: int) -> Callable[..., Any]:
        """Each chain makes one, and calls it at every draw, in warm-up too."""
        times: list[float] = []

        def record(x: np.ndarray) -> dict[str, np.ndarray]:
            times.append(clock.seconds())
            return {"x": x}

        stamps.append(times)
        return record

    clock = Clock()
    callback(np.zeros(model.dim))
    compiled = from_pyfunc(
        model.dim,
        lambda: callback,
        make_recorder,
        [np.dtype("float64")],
        [(model.dim,)],
        ["x"],
        make_initial_point_fn=lambda _: next(positions).copy(),
    )
    options = {"chains": num_chains, "cores": num_chains, "seed": key + 1, "progress_bar": False}
    wanted = SLOW_DRAWS if target in targets.SLOW else NUM_DRAWS
    sampler = nutpie.sample(
        compiled, draws=wanted, blocking=False, **_choose(adaptation), **options
    )
    # At the limit it is stopped, and judged on the draws that it has.
    left = max(clock.limit - clock.seconds(), 0) if clock.limit else None
    clock.cancel_alarm()
    try:
        trace = sampler.wait(timeout=left)
    except TimeoutError:
        trace = sampler.abort()
    stamps, num_warmup = [x for x in stamps if x], trace.warmup_sample_stats.sizes["draw"]
    if min(map(len, stamps)) - num_warmup < MIN_DRAWS:
        signal.raise_signal(signal.SIGALRM)
    draws = trace.posterior["x"].values
    count = np.isfinite(draws[..., 0]).sum(1).min()  # a shorter chain ends in NaNs
    # Averaged over chains, and without the time taken to build the trace.
    warmed, finished = np.mean([(x[num_warmup - 1], x[num_warmup + count - 1]) for x in stamps], 0)
    return {
        "draws": draws[:, :count],
        "setup_seconds": warmed,
        "sampling_seconds": finished - warmed,
        "compile_seconds": clock.compile_seconds(),
        "setup_gradients": int(trace.warmup_sample_stats["n_steps"].sum()),
        "sampling_gradients": int(trace.sample_stats["n_steps"][:, :count].sum()),
    }


def _choose(adaptation: str) -> dict[str, Any]:
    if "adaptation" in inspect.signature(nutpie.sample).parameters:
        return {"adaptation": adaptation}
    # The last release for Python 3.11.
    return {"low_rank_modified_mass_matrix": adaptation == "low_rank"}
