"""mcjax, always through `sample` or `extend`, and timed whole."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import mcjax
from bench import targets
from bench.baselines import EFFECTS, ERRORS, NUM_STEPS, PRECISIONS
from bench.jobs.clock import Clock
from bench.targets.own import bell
from mcjax import constraints, kernels

# The problems are recorded with each run instead.
warnings.simplefilter("ignore", mcjax.DiagnosisWarning)

Position = dict[str, Array]
# A first call of this many draws lays its chains out as any longer one does.
REHEARSAL_DRAWS = 200


def cold(target: str, key: int, goal: int) -> dict[str, Any]:
    model, clock = targets.load(target), Clock()
    result = mcjax.sample(model.logdensity, np.zeros(model.dim), key=key, target_ess=goal)
    return {
        "draws": result.draws,
        "seconds": clock.seconds(),
        "compile_seconds": clock.compile_seconds(),
        "gradients": result.num_evaluations,
        "num_warmup": result.num_warmup,
        "problems": _problems(result),
    }


def throughput(kernel: str, num_chains: int, num_draws: int, key: int) -> dict[str, Any]:
    call = _eight_schools(kernel) | {"num_chains": num_chains, "key": key}
    clock = Clock()
    mcjax.sample(**call, num_draws=min(num_draws, REHEARSAL_DRAWS))
    began, compiled = clock.seconds(), clock.compile_seconds()
    result = mcjax.sample(**call, num_draws=num_draws)
    seconds = clock.seconds() - began
    has_gradients = kernel in ("hmc", "nuts")
    return {
        "rate": (result.num_evaluations if has_gradients else num_chains * num_draws) / seconds,
        "seconds": seconds,
        "compile_seconds": clock.compile_seconds() - compiled,
        "problems": _problems(result),
    }


def sampling_rate(target: str, key: int, goal: int) -> dict[str, Any]:
    """Gradients per second while a finished run is made three times as long."""
    model, clock = targets.load(target), Clock()
    first = mcjax.sample(model.logdensity, np.zeros(model.dim), key=key, target_ess=goal)
    began = clock.seconds()
    longer = first.extend(2 * first.num_draws)
    seconds = clock.seconds() - began
    return {"rate": (longer.num_evaluations - first.num_evaluations) / seconds, "seconds": seconds}


def repeat(key: int) -> dict[str, Any]:
    """Two calls on a linear regression of 100 rows, the second with new data."""

    def logdensity(x: Position, data: Position) -> Array:
        misses = (data["y"] - data["features"] @ x["slopes"]) / x["sigma"]
        prior = bell(x["slopes"] / 5) + bell(x["sigma"] / 5)
        return prior + bell(misses) - len(misses) * jnp.log(x["sigma"])

    init, rng = {"slopes": np.zeros(3), "sigma": 1.0}, np.random.default_rng(key)
    clock, times, problems = Clock(), [], []
    for _ in range(2):
        features = rng.normal(size=(100, 3))
        data = {"features": features, "y": rng.normal(features @ rng.normal(size=3))}
        began = clock.seconds()
        result = mcjax.sample(
            logdensity, init, key=key, data=data, constraints={"sigma": constraints.positive}
        )
        times.append(clock.seconds() - began)
        problems += _problems(result)
    return {"base": times[0], "added": times[1], "problems": problems}


def gibbs_call() -> dict[str, Any]:
    """The NumPy baseline's sweep: tau has a sign, and a normal prior of gamma precision."""

    def logdensity(x: Position) -> Array:
        prior = bell(x["z"]) + bell(x["mu"] / 5) - x["precision"] * (25 + x["tau"] ** 2) / 2
        return prior + bell((EFFECTS - x["mu"] - x["tau"] * x["z"]) / ERRORS)

    def normal(key: Array, pull: Array, precision: Array) -> Array:
        return pull / precision + jax.random.normal(key, pull.shape) / jnp.sqrt(precision)

    def z(key: Array, x: Position) -> Array:
        pull = PRECISIONS * x["tau"] * (EFFECTS - x["mu"])
        return normal(key, pull, 1 + PRECISIONS * x["tau"] ** 2)

    def mu(key: Array, x: Position) -> Array:
        return normal(key, (EFFECTS - x["tau"] * x["z"]) @ PRECISIONS, 1 / 25 + PRECISIONS.sum())

    def precision(key: Array, x: Position) -> Array:
        return 2 * jax.random.exponential(key) / (25 + x["tau"] ** 2)

    def tau(key: Array, x: Position) -> Array:
        weighted = PRECISIONS * x["z"]
        return normal(key, weighted @ (EFFECTS - x["mu"]), x["precision"] + weighted @ x["z"])

    return {
        "logdensity": logdensity,
        "init": {"z": np.zeros(8), "mu": 0.0, "precision": 0.04, "tau": 0.0},
        "constraints": {"precision": constraints.positive},
        "kernel": kernels.gibbs({"z": z, "mu": mu, "precision": precision, "tau": tau}),
    }


def _eight_schools(kernel: str) -> dict[str, Any]:
    if kernel == "gibbs":
        return gibbs_call()
    chosen = kernels.hmc(num_steps=NUM_STEPS) if kernel == "hmc" else getattr(kernels, kernel)()
    model = targets.load("eight_schools")
    return {"logdensity": model.logdensity, "init": np.zeros(model.dim), "kernel": chosen}


def _problems(result: mcjax.Result) -> list[str]:
    return sorted({problem.kind for problem in result.diagnosis.problems})
