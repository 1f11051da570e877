"""NumPyro's NUTS with a diagonal mass matrix. One compiled loop serves warm-up and sampling."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import lax
from numpyro.infer import NUTS

from bench.wide.forms import over_draws
from bench.wide.jobs.rounds import LONG, TIMED, Block, Chain, Threads, pursue, start_clock
from bench.wide.jobs.setting import JAX_BACKEND, built

# Short, so that a costly model overruns its limit by little.
BLOCK = 25
MAX_STARTS = 100


def run(name: str, key: int, limit: int, is_long: bool = False) -> dict[str, Any]:
    plan, form = LONG if is_long else TIMED, built(name, *JAX_BACKEND)
    clock = start_clock(limit)
    free = form.unconstrained()
    options = {"target_accept_prob": plan.acceptance} if plan.acceptance else {}
    # Under `jit`, the model is traced once and not wherever the kernel calls it.
    kernel = NUTS(potential_fn=jax.jit(lambda x: -free.flat_logdensity(x)), **options)

    def prepare(key: Any, start: Any) -> Any:
        return kernel.init(key, plan.num_warmup, start, (), {})

    def step(state: Any, _: None) -> tuple[Any, Block]:
        state = kernel.sample(state, (), {})
        return state, Block(state.z, state.num_steps, state.diverging)

    # The two programs compile side by side.
    first = jax.jit(prepare).lower(np.zeros(2, np.uint32), np.zeros(free.dim))
    compiling = ThreadPoolExecutor(1).submit(first.compile)
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), first.out_info)
    block = jax.jit(lambda state: lax.scan(step, state, length=BLOCK)).lower(shapes).compile()

    def chain(index: int) -> Chain:
        rng, state = np.random.default_rng([key, index]), None

        def advance() -> Block:
            nonlocal state
            state, drawn = block(state)
            return Block(*map(np.asarray, drawn))

        def warm_up() -> int:
            nonlocal state
            for _ in range(MAX_STARTS):
                state = compiling.result()(np.array([key, index], np.uint32), free.start(rng))
                if np.isfinite(np.append(state.z_grad, state.potential_energy)).all():
                    return sum(advance().gradients.sum() for _ in range(plan.num_warmup // BLOCK))
            raise RuntimeError(f"None of {MAX_STARTS} starts has a finite density and gradient.")

        return Chain(warm_up, advance)

    variables = over_draws(lambda x: free.variables(free.unflatten(x)))
    chains = [chain(index) for index in range(plan.chains)]
    threads = Threads(chains, lambda x: form.parameters(variables(x)), clock, limit)
    return pursue(threads.draw, plan, free.dim)
