"""The rate of the NumPy baselines: the Python loop for one chain, and vectorised for more."""

import time

import numpy as np

from bench.baselines import NUM_STEPS, SAMPLERS


def throughput(kernel: str, num_chains: int, num_draws: int, key: int) -> dict[str, float]:
    rng = np.random.Generator(np.random.SFC64(key))  # NumPy's fastest
    loop, vectorised = SAMPLERS[kernel]
    sampler, shape = (loop, 10) if num_chains == 1 else (vectorised, (10, num_chains))
    with np.errstate(all="ignore"):
        start = sampler(rng, rng.uniform(-2, 2, shape), 5)[-1]
        began = time.perf_counter()
        sampler(rng, start, num_draws)
    seconds = time.perf_counter() - began
    each = NUM_STEPS if kernel == "hmc" else 1
    return {"rate": each * num_chains * num_draws / seconds, "seconds": seconds}
