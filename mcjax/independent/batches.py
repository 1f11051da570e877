"""Cut a long run into compiled batches, and spread them over the cores."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from itertools import islice
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from mcjax._util import memory
from mcjax._util.arguments import MAX_SAMPLES, as_count, key_words
from mcjax._util.memory import count_numbers, require_numbers
from mcjax._util.threads import ThreadPool, num_cores
from mcjax.errors import ArgumentError
from mcjax.jaxpr.cost import estimate_cost
from mcjax.jaxpr.program import Program

T = TypeVar("T")

# Points in a batch: enough that launching it costs little beside computing it.
MAX_BATCH_SIZE = 2**18
# A long run has larger ones, as its threads then wait less for each other.
LONG_RUN, LONG_RUN_SIZE = 2**22, 2**19
# A batch shrinks until no array inside it is larger than this, or it reaches the minimum.
MAX_ELEMENTS, MIN_BATCH_SIZE = 2**21, 16
MAX_THREADS = 16
# Checks on the host look at this many points of a run, or at fewer if they hold more numbers.
CHECKED_POINTS, CHECKED_NUMBERS = 2**12, 2**16


class Stream:
    """Independent keys, numbered from one key of the user's. They are made on the host."""

    def __init__(self, key: Any, branch: tuple[int, ...] = ()) -> None:
        self._key, self._entropy, self._branch = key, key_words(key).tolist(), branch

    def branch(self, number: int) -> "Stream":
        """A stream that is independent of this one and of its other branches."""
        return Stream(self._key, (*self._branch, number))

    def words(self, index: int, count: int = 2) -> np.ndarray:
        """Random uint32 words. A program turns two of them into a key with `wrap_key`."""
        return self._seed(index).generate_state(count)

    def generator(self, index: int = 0) -> np.random.Generator:
        return np.random.default_rng(self._seed(index))

    def _seed(self, index: int) -> np.random.SeedSequence:
        return np.random.SeedSequence(self._entropy, spawn_key=(*self._branch, index))


def wrap_key(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def as_sample_count(name: str, value: Any, minimum: int = 1) -> int:
    """`value` as a number of samples that a run can get through."""
    count = as_count(name, value, minimum)
    if count > MAX_SAMPLES:
        raise ArgumentError(
            f"{name} is {count:.3g}, and the limit is {MAX_SAMPLES:.0e}. Ask for fewer, and "
            "combine runs with different keys if you need more."
        )
    return count


def batch_size_for(count: float, limit: int = MAX_BATCH_SIZE) -> int:
    """A power of two, so that runs of similar lengths share one program."""
    return 1 << math.ceil(math.log2(min(max(count, MIN_BATCH_SIZE), limit)))


def batch_size_to_sum(count: int) -> int:
    """The same for a run of a known length, whose batches the host reduces to a few sums."""
    return LONG_RUN_SIZE if count >= LONG_RUN else batch_size_for(count)


def fit_program(function: Callable[..., Any], size: int, *examples: Any) -> tuple[Program, int]:
    """`function(size, *examples)` as a program, with `size` halved until it fits in memory."""
    has_threads = size > MAX_BATCH_SIZE

    def sized(size: int) -> Program:
        return Program(lambda *args: function(size, *args), *examples, on_one_core=has_threads)

    program = sized(size)
    jaxpr: Any = program.trace.jaxpr
    room = max([MAX_ELEMENTS] + [x.aval.size for x in (*jaxpr.invars, *jaxpr.constvars)])
    largest = estimate_cost(jaxpr, [True] * len(jaxpr.invars)).largest
    halvings = math.ceil(math.log2(max(largest / room, 1)))
    smaller = max(size >> halvings, min(size, MIN_BATCH_SIZE))
    if largest > room:
        what = f"An array in a batch of {smaller} points"
        require_numbers(what, largest * smaller // size, "Use fewer dimensions.")
    return program if smaller == size else sized(smaller), smaller


def on_host(function: Callable[[Any, Any], Any], example: Any, data: Any) -> Callable[[Any], Any]:
    """`function(point, data)` for any number of NumPy points, through one program.

    `example` is a pytree of as many points as to take at a time. The results are NumPy arrays.
    """

    def batch(size: int, points: Any, data: Any) -> Any:
        return map_points(lambda point: function(point, data), points, size)

    size = len(jax.tree.leaves(example)[0])
    program, _ = fit_program(batch, size, example, data)

    def evaluate(points: Any) -> Any:
        points = jax.tree.map(lambda x, like: np.asarray(x, like.dtype), points, example)
        count = len(jax.tree.leaves(points)[0])
        indices = np.resize(np.arange(count), (num_batches(count, size), size))
        return to_host(concatenate([program(take(points, x), data) for x in indices]), count)

    return evaluate


def map_points(function: Callable[[Any], Any], points: Any, size: int) -> Any:
    """`vmap(function)(points)`, taking `size` points at a time."""
    if size >= len(jax.tree.leaves(points)[0]):
        return jax.vmap(function)(points)
    return jax.lax.map(function, points, batch_size=size)


def in_order(
    task: Callable[[int], T], indices: Iterable[int], compiled: bool = False
) -> Iterator[T]:
    """`map(task, indices)`, computed a little ahead on threads. Their number changes nothing."""
    indices = iter(indices)
    memory.keep_freed_memory()
    # Compile in the caller's thread, whose JAX settings are the ones that count.
    yield from map(task, islice(indices, 0 if compiled else 1))
    threads = num_threads()
    pool = ThreadPool(threads)
    pending: deque[Future[T]] = deque()
    try:
        for index in indices:
            pending.append(pool.submit(task, index))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def num_threads() -> int:
    return min(num_cores(), MAX_THREADS)


def num_batches(count: int, size: int) -> int:
    return -(-count // size)


def to_host(tree: Any, count: int | None = None) -> Any:
    """The first `count` entries of each leaf, as NumPy arrays."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], tree)


def take(tree: Any, indices: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf).take(indices, 0), tree)


def for_checks(points: Any) -> Any:
    """The first few of a batch of points, so that a program can return them at little cost."""
    count = len(jax.tree.leaves(points)[0])
    fitting = max(CHECKED_NUMBERS * count // max(count_numbers(points), 1), MIN_BATCH_SIZE)
    return jax.tree.map(lambda leaf: leaf[: min(fitting, CHECKED_POINTS)], points)


def concatenate(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def bytes_per_point(batch: Any) -> int:
    return sum(math.prod(x.shape[1:]) * x.dtype.itemsize for x in jax.tree.leaves(batch))


def require_room(name: str, count: int, batch: Any) -> None:
    """Refuse, before any work, to return more points like those of `batch` than memory holds."""
    remedy = f"Lower {name}; mcjax.expectation averages any number in constant memory."
    needed = count * bytes_per_point(batch)
    memory.require_room(f"{count:,} draws", needed, memory.limit(), "memory", remedy)
