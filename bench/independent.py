"""Independent sampling beside vectorised NumPy and `scipy.stats.sampling`.

Run as `python -m bench.independent [--quick]`. Each side does the whole job in float64, set-up
and error bar included, and is timed by its best run after one that compiles.
"""

import argparse
import json
import math
import os
import platform
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from scipy.stats import sampling

import mcjax
from mcjax import distributions

RESULTS = Path(__file__).parent / "results"
LOG_BOUND = math.log(2 * math.pi) - 0.5  # of exp(-x**2 / 2) over the standard Cauchy density
# BLAS's threads spin for a while after NumPy has finished, on a core that the next run needs.
SETTLING_SECONDS = 0.25

# From a seed and a count to a number that both sides estimate, and its standard error.
Job = Callable[[int, int], tuple[float, float]]


def bell(x: Any) -> Any:
    return -x * x / 2


def integrate_mcjax(seed: int, count: int) -> tuple[float, float]:
    estimate = mcjax.integrate(
        lambda x: jnp.exp(-x * x * x),
        0,
        1,
        key=seed,
        num_samples=count,
        method="plain",
        progress=False,
    )
    return estimate.value, estimate.stderr


def integrate_numpy(seed: int, count: int) -> tuple[float, float]:
    x = np.random.default_rng(seed).random(count)
    values = np.exp(-x * x * x)
    return values.mean(), values.std() / math.sqrt(count)


def reject_mcjax(seed: int, count: int) -> tuple[float, float]:
    options: Any = {"key": seed, "num_samples": count, "log_bound": LOG_BOUND, "progress": False}
    rate = mcjax.rejection_sample(bell, distributions.cauchy(), **options).acceptance_rate
    return rate.value, rate.stderr


def reject_numpy(seed: int, count: int) -> tuple[float, float]:
    # It is told the acceptance rate, so that one pass is enough.
    rng, proposals = np.random.default_rng(seed), round(count / 0.657)
    x = rng.standard_cauchy(proposals)
    chance = np.exp(bell(x) + np.log(math.pi * (1 + x * x)) - LOG_BOUND)
    rate = len(x[rng.random(proposals) < chance]) / proposals
    return rate, math.sqrt(rate * (1 - rate) / proposals)


def weigh_mcjax(seed: int, count: int) -> tuple[float, float]:
    options: Any = {"key": seed, "num_samples": count, "progress": False}
    result = mcjax.importance_sample(bell, distributions.normal(0, 2), **options)
    estimate = result.expectation(lambda x: x * x)
    return estimate.value, estimate.stderr


def weigh_numpy(seed: int, count: int) -> tuple[float, float]:
    x = np.random.default_rng(seed).normal(0, 2, count)
    log_weights = bell(x) - bell(x / 2)
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    values = x * x
    mean = weights @ values
    return mean, float(np.linalg.norm(weights * (values - mean)))


class Bell:
    """The unnormalised normal density, as SciPy's generators take it."""

    def pdf(self, x: float) -> float:
        return math.exp(bell(x))

    def dpdf(self, x: float) -> float:
        return -x * self.pdf(x)


def second_moment(draws: np.ndarray) -> tuple[float, float]:
    """Of the last few draws only, so that checking them takes no time."""
    squares = draws[-10_000:] ** 2
    return squares.mean(), squares.std() / math.sqrt(len(squares))


def invert_mcjax(seed: int, count: int) -> tuple[float, float]:
    options: Any = {"key": seed, "num_samples": count, "tolerance": 1e-10, "progress": False}
    return second_moment(mcjax.inverse_cdf_sample(logdensity=bell, **options).draws)


def invert_scipy(seed: int, count: int) -> tuple[float, float]:
    rng = np.random.default_rng(seed)
    generator = sampling.NumericalInversePolynomial(
        Bell(), u_resolution=1e-10, center=0, random_state=rng
    )
    return second_moment(generator.rvs(count))


def adapt_mcjax(seed: int, count: int) -> tuple[float, float]:
    result = mcjax.adaptive_rejection_sample(bell, key=seed, num_samples=count, progress=False)
    return second_moment(result.draws)


def adapt_scipy(seed: int, count: int) -> tuple[float, float]:
    rng = np.random.default_rng(seed)
    return second_moment(
        sampling.TransformedDensityRejection(Bell(), c=0.0, random_state=rng).rvs(count)
    )


ROWS: list[tuple[str, Job, str, Job, float]] = [
    ("integration", integrate_mcjax, "NumPy", integrate_numpy, 0.8075111821396714),
    ("rejection", reject_mcjax, "NumPy", reject_numpy, math.sqrt(math.e / (2 * math.pi))),
    ("importance", weigh_mcjax, "NumPy", weigh_numpy, 1.0),
    ("inversion", invert_mcjax, "SciPy PINV", invert_scipy, 1.0),
    ("adaptive rejection", adapt_mcjax, "SciPy TDR", adapt_scipy, 1.0),
]


def seconds(job: Job, seed: int, count: int, truth: float) -> float:
    """The time of one run, which counts only if its answer is right."""
    time.sleep(SETTLING_SECONDS)
    start = time.perf_counter()
    value, stderr = job(seed, count)
    elapsed = time.perf_counter() - start
    if not abs(value - truth) < 5 * stderr:
        raise SystemExit(f"{job.__name__} gave {value} ± {stderr}, and the truth is {truth}.")
    return elapsed


def measure(count: int, repeats: int) -> list[dict[str, Any]]:
    print(
        f"{count:,} samples; seconds\n{'':20}{'first call':>11}{'mcjax':>9}{'peer':>9}{'ratio':>7}"
    )
    rows = []
    for name, ours, peer, theirs, truth in ROWS:
        # Turn about, so that a busy machine slows both alike.
        times = np.array(
            [
                [seconds(job, seed, count, truth) for job in (ours, theirs)]
                for seed in range(1 + repeats)
            ]
        )
        first, (own, other) = times[0, 0], times[1:].min(0)
        print(f"{name:20}{first:11.3f}{own:9.3f}{other:9.3f}{other / own:7.1f}  {peer}")
        figures = {"first_call": first, "mcjax": own, "peer_seconds": other, "ratio": other / own}
        rows.append({"name": name, "peer": peer} | figures)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a million samples, timed once")
    quick = parser.parse_args().quick
    jax.config.update("jax_enable_x64", True)
    count, repeats = (10**6, 1) if quick else (10**7, 5)
    report = {
        "num_samples": count,
        "machine": f"{platform.machine()}, {os.cpu_count()} cores, {jax.default_backend()}",
        "versions": {library.__name__: library.__version__ for library in (jax, np, scipy, mcjax)},
        "rows": measure(count, repeats),
    }
    RESULTS.mkdir(exist_ok=True)
    path = RESULTS / ("independent-quick.json" if quick else "independent.json")
    path.write_text(json.dumps(report, indent=2) + "\n")


if __name__ == "__main__":
    main()
