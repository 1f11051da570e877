"""The native reference: walnutpie's C++ sampler on gradients written by hand for numba."""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import walnutpie
from numba import types

from bench import targets
from bench.baselines import EFFECTS, PRECISIONS
from bench.jobs.clock import Clock, num_cores, starts
from bench.targets.own import LOGISTIC_PRIOR_SD, logistic_data

NUM_WARMUP, FEW_DRAWS, NUM_DRAWS = 500, 10, 10_000
SIGNED = logistic_data()


def eight_schools(size: int, x: Any, gradient: Any, value: Any, _: Any) -> int:
    mu, tau = x[8], math.exp(x[9])
    total = x[9] - math.log1p(tau * tau / 25) - mu * mu / 50
    gradient[8], gradient[9] = -mu / 25, 50 / (25 + tau * tau) - 1
    for i in range(8):
        miss = EFFECTS[i] - mu - tau * x[i]
        pull = miss * PRECISIONS[i]
        total -= (x[i] * x[i] + miss * pull) / 2
        gradient[i] = tau * pull - x[i]
        gradient[8] += pull
        gradient[9] += tau * pull * x[i]
    value[0] = total
    return 0


def logistic(size: int, x: Any, gradient: Any, value: Any, _: Any) -> int:
    total = 0.0
    for j in range(size):
        gradient[j] = -x[j] / LOGISTIC_PRIOR_SD**2
        total += gradient[j] * x[j] / 2
    for i in range(len(SIGNED)):
        margin = 0.0
        for j in range(size):
            margin += SIGNED[i, j] * x[j]
        odds = math.exp(-abs(margin))
        total += min(margin, 0.0) - math.log1p(odds)
        miss = (odds if margin > 0 else 1.0) / (1 + odds)
        for j in range(size):
            gradient[j] += miss * SIGNED[i, j]
    value[0] = total
    return 0


DENSITIES: dict[str, Callable[..., int]] = {"eight_schools": eight_schools, "logistic": logistic}


def walnuts(target: str, key: int) -> dict[str, Any]:
    """Its sampling time is what a long run takes beyond one of a few draws."""
    positions, doubles = (
        starts(key, num_cores(), targets.load(target).dim),
        types.CPointer(types.f8),
    )
    signature = types.intc(types.size_t, doubles, doubles, doubles, types.voidptr)
    # numba finishes importing itself at its first compilation.
    numba.cfunc("int32()")(lambda: 0)
    clock = Clock()
    density = numba.cfunc(signature, error_model="numpy")(DENSITIES[target])
    times = [clock.seconds()]
    for num_draws in FEW_DRAWS, NUM_DRAWS:
        chains = walnutpie.walnuts_pyfunc(
            density,
            inits=positions,
            num_chains=len(positions),
            seed=key,
            min_warmup_iter=NUM_WARMUP,
            max_warmup_iter=NUM_WARMUP,
            min_sampling_iter=num_draws,
            max_sampling_iter=num_draws,
        )
        times.append(clock.seconds())
    short, long = np.diff(times)
    return {
        "draws": np.stack(chains),
        "setup_seconds": times[1],
        "sampling_seconds": max(long - short, 0),
        "compile_seconds": times[0],
    }
