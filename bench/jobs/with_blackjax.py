"""BlackJAX's NUTS and ChEES. Of their warm-up they keep only a count of gradients."""

import math
from typing import Any

import blackjax
import jax
import numpy as np
import optax
from jax import lax

from bench import targets
from bench.baselines import LEAPFROG_STEP, SCALES
from bench.jobs import driver
from bench.jobs.clock import Clock, num_cores, starts

CHEES_CHAINS, CHEES_WARMUP = 32, 400


def nuts(target: str, key: int) -> dict[str, Any]:
    model = targets.load(target)
    warmup = blackjax.window_adaptation(blackjax.nuts, model.logdensity, adaptation_info_fn=_count)

    def prepare(key: Any, start: Any) -> Any:
        key, later = jax.random.split(key)
        (chain, tuning), spent = warmup.run(key, start, driver.nuts_warmup(model.dim, False))
        return [(later, chain, tuning)], spent

    def step(state: Any) -> Any:
        key, chain, tuning = state
        key, later = jax.random.split(key)
        chain, info = blackjax.nuts(model.logdensity, **tuning).step(key, chain)
        return (later, chain, tuning), (chain.position, info.num_integration_steps)

    return driver.chain_per_core(prepare, step, target, key)


def chees(target: str, key: int) -> dict[str, Any]:
    """The chains warm up together, and are then shared among the cores."""
    model, on_cpu = targets.load(target), jax.default_backend() == "cpu"
    num_groups = num_cores() if on_cpu else 1
    size = math.ceil((CHEES_CHAINS if on_cpu else driver.ACCELERATOR_CHAINS) / num_groups)
    warmup = blackjax.chees_adaptation(
        model.logdensity,
        size * num_groups,
        adaptation_info_fn=lambda *parts: {"spent": _count(*parts)},
        mass_matrix_estimation="diagonal",
    )
    functions = {}

    def prepare(key: Any, positions: Any) -> Any:
        key, *later = jax.random.split(key, 1 + num_groups)
        optimiser = optax.adam(0.1, b1=0, b2=0.95)
        (chains, tuning), info = warmup.run(
            key, positions, 0.1, optimiser, CHEES_WARMUP, max_sampling_steps=driver.MAX_DRAWS
        )
        functions.update({name: tuning.pop(name) for name in list(tuning) if name.endswith("_fn")})
        groups = [
            jax.tree.map(lambda x, i=i: x[i * size : (i + 1) * size], chains)
            for i in range(num_groups)
        ]
        return [(*pair, tuning) for pair in zip(later, groups, strict=True)], info.get("spent")

    def step(state: Any) -> Any:
        key, chains, tuning = state
        keys = jax.random.split(key, size + 1)
        kernel = blackjax.dynamic_hmc(model.logdensity, **tuning, **functions)
        # The chains share their jitter. Saying so spares the leapfrog loop a mask.
        jitter = chains.random_generator_arg[0]
        chains, info = jax.vmap(
            lambda key, chain: kernel.step(key, chain._replace(random_generator_arg=jitter))
        )(keys[1:], chains)
        return (keys[0], chains, tuning), (chains.position, info.num_integration_steps)

    positions = starts(key, size * num_groups, model.dim)[None]
    return driver.drive(prepare, step, target, key, positions)


def throughput(kernel: str, num_chains: int, num_draws: int, key: int) -> dict[str, Any]:
    """NUTS under one `vmap`, given its tuning. A gradient is useful if a chain's tree needs it."""
    model = targets.load("eight_schools")
    sampler = getattr(blackjax, kernel)(model.logdensity, LEAPFROG_STEP, SCALES**2)

    def step(chains: Any, key: Any) -> Any:
        chains, info = jax.vmap(sampler.step)(jax.random.split(key, num_chains), chains)
        return chains, (chains.position, info.num_integration_steps.sum())

    run = jax.jit(lambda chains, keys: lax.scan(step, chains, keys))
    clock = Clock()
    first, second = jax.random.split(jax.random.key(key), (2, num_draws))
    chains = jax.jit(jax.vmap(sampler.init))(starts(key, num_chains, model.dim))
    chains, _ = jax.block_until_ready(run(chains, first))
    began, compiled = clock.seconds(), clock.compile_seconds()
    _, (_, spent) = jax.block_until_ready(run(chains, second))
    compile_seconds = clock.compile_seconds() - compiled
    seconds = clock.seconds() - began - compile_seconds
    rate = int(np.asarray(spent).sum()) / seconds
    return {"rate": rate, "seconds": seconds, "compile_seconds": compile_seconds}


def _count(state: Any, info: Any, adaptation: Any) -> Any:
    return info.num_integration_steps.sum()
