"""The loop for peers written in JAX, which times their set-up and their sampling apart."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import lax

from bench import targets
from bench.jobs.clock import Clock, num_cores, starts

BLOCK = 250
# A peer samples for this long, within bounds on its draws, so that its rate is well measured.
SAMPLING_SECONDS, MIN_DRAWS, MAX_DRAWS = 1.5, 2000, 50_000
ACCELERATOR_CHAINS = 256

# From a key and starts to a list of states, each of which gets a thread, and the gradients spent.
Prepare = Callable[[Any, Any], tuple[list[Any], Any]]
# From a state to the next, with its positions and the gradients spent.
Step = Callable[[Any], tuple[Any, tuple[Any, Any]]]


def sampling_seconds(target: str) -> float:
    """On a slow target a peer samples until the limit, as fewer draws might not show its ESS."""
    return math.inf if target in targets.SLOW else SAMPLING_SECONDS


def nuts_warmup(dim: int, dense: bool) -> int:
    """Half of Stan's default, except where a large dense metric needs all of it."""
    return 1000 if dense and dim >= 50 else 500


def chain_per_core(
    prepare: Prepare, step: Step, target: str, key: int, num_warmup: int = 0
) -> dict[str, Any]:
    """Run functions of one chain: a thread for each core, or a `vmap` on an accelerator."""
    dim = targets.load(target).dim
    if jax.default_backend() == "cpu":
        return drive(prepare, step, target, key, starts(key, num_cores(), dim), num_warmup)

    def prepare_all(key: Any, positions: Any) -> tuple[list[Any], Any]:
        return jax.vmap(prepare)(jax.random.split(key, len(positions)), positions)

    positions = starts(key, ACCELERATOR_CHAINS, dim)[None]
    return drive(prepare_all, jax.vmap(step), target, key, positions, num_warmup)


def drive(
    prepare: Prepare, step: Step, target: str, key: int, positions: np.ndarray, num_warmup: int = 0
) -> dict[str, Any]:
    """Prepare from each of `positions`, and discard the first `num_warmup` steps.

    Each of the two programs is compiled once, and the second while the first compiles and runs.
    """
    keys = np.array([[key, i] for i in range(len(positions))], np.uint32)
    clock, pool = Clock(), ThreadPoolExecutor(num_cores() + 1)

    def each(program: Callable[..., Any], *inputs: Any) -> list[Any]:
        return list(pool.map(lambda *x: jax.block_until_ready(program(*x)), *inputs))

    def block(state: Any) -> Any:
        return lax.scan(lambda state, _: step(state), state, length=BLOCK)

    first = jax.jit(prepare).lower(keys[0], positions[0])
    preparing = pool.submit(lambda: each(first.compile(), keys, positions))
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), first.out_info[0][0])
    advance = jax.jit(block).lower(shapes).compile()

    def warm_up(state: Any) -> tuple[Any, int]:
        spent = 0
        for _ in range(num_warmup // BLOCK):
            state, (_, gradients) = advance(state)
            spent += np.asarray(gradients).sum()
        return state, spent

    prepared = preparing.result()
    warmed = each(warm_up, [state for states, _ in prepared for state in states])
    setup_seconds = clock.seconds()
    clock.cancel_alarm()

    def draw(state: Any) -> tuple[np.ndarray, int, float]:
        """No thread waits for another: each reports its own time for a block."""
        blocks, spent, count = [], 0, 0
        while count < MAX_DRAWS and (
            count < MIN_DRAWS or clock.seconds() < setup_seconds + sampling_seconds(target)
        ):
            state, (draws, gradients) = advance(state)
            blocks.append(np.asarray(draws).reshape(BLOCK, -1, positions.shape[-1]))
            spent += np.asarray(gradients).sum()
            count += BLOCK * blocks[-1].shape[1]
            # A slow peer is judged on the draws that it has, if more might overrun the limit.
            each_block = (clock.seconds() - setup_seconds) / len(blocks)
            if 0 < clock.limit < clock.seconds() + 2 * each_block:
                break
        seconds = clock.seconds() - setup_seconds
        return np.concatenate(blocks), spent, seconds

    chains, spent, seconds = zip(*pool.map(draw, [state for state, _ in warmed]), strict=True)
    # ArviZ needs chains of one length. What is cut off is not charged for.
    lengths = np.array([len(chain) for chain in chains])
    kept = lengths.min() / lengths
    return {
        "draws": np.concatenate([chain[: lengths.min()] for chain in chains], 1).swapaxes(0, 1),
        "setup_seconds": setup_seconds,
        "sampling_seconds": float(np.mean(kept * seconds)),
        "compile_seconds": clock.compile_seconds(),
        "setup_gradients": int(sum(np.asarray(count).sum() for _, count in prepared + warmed)),
        "sampling_gradients": int(kept @ spent),
    }
