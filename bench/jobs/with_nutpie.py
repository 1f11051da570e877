"""nutpie. Its Rust sampler reaches the JAX gradient through a Python callback."""

import inspect
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import nutpie
from nutpie.compiled_pyfunc import from_pyfunc

from bench import targets
from bench.jobs.clock import Clock, num_cores, starts

NUM_DRAWS = 2000


def nuts(target: str, key: int, adaptation: str) -> dict[str, Any]:
    model, num_chains = targets.load(target), num_cores()
    positions = itertools.cycle(starts(key, num_chains, model.dim))
    stamps: list[list[float]] = []

    @jax.jit
    def packed(x: Any) -> Any:
        """One array comes back from JAX sooner than two."""
        value, gradient = jax.value_and_grad(model.logdensity)(x)
        return jnp.append(gradient, value)

    def callback(x: np.ndarray) -> tuple[float, np.ndarray]:
        both = np.asarray(packed(x))
        return float(both[-1]), both[:-1]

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
    trace = nutpie.sample(compiled, draws=NUM_DRAWS, **_choose(adaptation), **options)
    # Averaged over chains, and without the time taken to build the trace.
    ends = [(times[-NUM_DRAWS - 1], times[-1]) for times in stamps if times]
    warmed, finished = np.mean(ends, 0)
    return {
        "draws": trace.posterior["x"].values,
        "setup_seconds": warmed,
        "sampling_seconds": finished - warmed,
        "compile_seconds": clock.compile_seconds(),
        "setup_gradients": int(trace.warmup_sample_stats["n_steps"].sum()),
        "sampling_gradients": int(trace.sample_stats["n_steps"].sum()),
    }


def _choose(adaptation: str) -> dict[str, Any]:
    if "adaptation" in inspect.signature(nutpie.sample).parameters:
        return {"adaptation": adaptation}
    # The last release for Python 3.11.
    return {"low_rank_modified_mass_matrix": adaptation == "low_rank"}
