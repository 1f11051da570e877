"""Run a user's function on every draw, in batches: simulations, and pointwise likelihoods."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mcjax._util import memory
from mcjax._util.arguments import as_count, as_key
from mcjax.independent.batches import batch_size_for, bytes_per_point
from mcjax.jaxpr.cost import estimate_cost, without_dead_code
from mcjax.jaxpr.program import Program
from mcjax.target.data import Data
from mcjax.target.layout import Layout
from mcjax.target.user_code import real_function, require_point_function

# A batch holds at most this many draws, and about this many values in its largest array.
MAX_BATCH_SIZE, BATCH_VALUES = 4096, 2**20


def predict(
    simulate: Callable[..., Any], layout: Layout, values: np.ndarray, key: Any, data: Any, thin: Any
) -> Any:
    """`simulate(key, position[, data])` at every `thin`th draw, each with a key of its own."""
    require_point_function("simulate", simulate, data, before=("key",))
    key, thin = as_key(key), as_count("thin", thin)

    def one(position: Any, number: Any, data: Data) -> Any:
        own = jax.random.fold_in(key, number)
        return real_function("simulate", data.bind(simulate))(own, position)

    return _over_draws(one, layout, values[:, ::thin], data, "Pass a larger thin.")


def evaluate(
    name: str, function: Callable[..., Any], layout: Layout, values: np.ndarray, data: Any
) -> Any:
    """`function(position[, data])` at every draw. `name` is its name in errors."""
    require_point_function(name, function, data)

    def one(position: Any, _: Any, data: Data) -> Any:
        return real_function(name, data.bind(function))(position)

    return _over_draws(one, layout, values, data, "Sample with fewer draws, or with thin=.")


def _over_draws(
    function: Callable[..., Any], layout: Layout, values: np.ndarray, data: Any, remedy: str
) -> Any:
    """`function(position, number, data)` of `(chain, draw, size)` values, as NumPy leaves."""
    data, (num_chains, num_draws) = Data.read(data), values.shape[:2]
    count = num_chains * num_draws

    def batch(flat: Any, numbers: Any, data: Data) -> Any:
        return jax.vmap(lambda x, i: function(layout.unflatten(x), i, data))(flat, numbers)

    def like(size: int) -> tuple[Any, ...]:
        flat = jax.ShapeDtypeStruct((size, layout.size), values.dtype)
        return flat, jax.ShapeDtypeStruct((size,), np.uint32), data

    one = Program(batch, *like(1))
    varying = [True, True] + [False] * len(data.arrays)
    largest = max(estimate_cost(without_dead_code(one.trace.jaxpr), varying).largest, layout.size)
    size = min(batch_size_for(count, MAX_BATCH_SIZE), max(BATCH_VALUES // largest, 1))
    shapes, tree = jax.tree.flatten(one.output_shapes)
    needed = count * bytes_per_point(shapes)
    memory.require_room(f"The values at {count:,} draws", needed, memory.limit(), "memory", remedy)

    program = Program(batch, *like(size))
    outputs = [np.empty((count, *x.shape[1:]), x.dtype) for x in shapes]
    for start in range(0, count, size):
        # The last batch repeats the last draw, so that all have one shape.
        numbers = np.minimum(np.arange(start, start + size), count - 1)
        pieces = program(values[np.divmod(numbers, num_draws)], numbers.astype(np.uint32), data)
        for output, piece in zip(outputs, jax.tree.leaves(pieces), strict=True):
            output[start : start + size] = np.asarray(piece)[: count - start]
    leaves = [x.reshape(num_chains, num_draws, *x.shape[1:]) for x in outputs]
    return jax.tree.unflatten(tree, leaves)
