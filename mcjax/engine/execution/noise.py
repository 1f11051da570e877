"""Make a chunk's noise.

A short run on a CPU makes it in NumPy, and a long one in a small program. An accelerator makes it
inside the chunk, from a key. `mcjax._util.generators` gives the reasons. In each case it is a
function of the seed, the tile and the transition's number, so it does not matter where a run is cut
into chunks.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcjax._util.generators import midpoints, philox
from mcjax.kernels.noise import Noise, NoiseShape, draw_noise

# The independent streams of one seed.
_SHARED, _TILES, _STARTS, _PHILOX = range(4)
# So many tiles, which warm-up seldom exceeds, may hold noise that is made in advance.
AHEAD_TILES = 8


def starts_generator(seed: tuple[int, ...], *iteration: int) -> np.random.Generator:
    """The generator that disperses the first starts, or new ones after `iteration` transitions."""
    return np.random.Generator(_bits(seed, _STARTS, *iteration))


class NoiseFormat(NamedTuple):
    """The form in which a chunk's noise reaches the program: as numbers, or as keys."""

    shape: NoiseShape
    dtype: np.dtype
    tile_size: int
    chunk_length: int
    on_device: bool

    def read(self, noise: Noise, index: Any) -> Noise:
        """Inside the program, one transition's noise for every chain of the tile."""
        noise = jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, index, keepdims=False), noise)
        key = None
        if noise.key is not None:
            key = jax.random.wrap_key_data(noise.key, impl="threefry2x32")
        if not self.on_device:
            return noise._replace(normal=noise.normal.astype(self.dtype), key=key)
        assert key is not None
        draw = jax.vmap(lambda key: draw_noise(key, self.shape._replace(shared=0), self.dtype))
        return draw(jax.random.split(key, self.tile_size))._replace(shared=noise.shared)

    @property
    def pairs(self) -> list[int]:
        """The pairs of random words in a transition's normal numbers, uniform numbers and keys."""
        sizes = self.shape.normal, self.shape.uniform, 2 * self.shape.key
        return [(self.tile_size * size + 1) // 2 for size in sizes]

    def generate(self, starts: Array, shared: Array) -> Noise:
        """A whole chunk's noise from `NoiseSource.counters`, under a trace with 64-bit types."""
        height, width = self.chunk_length, self.tile_size

        def made(stream: int, size: int, convert: Callable[[Array], Array]) -> Array:
            key, first = starts[stream]
            counters = first + lax.iota(np.uint64, height * self.pairs[stream]).reshape(height, -1)
            # Without the barrier, XLA would run the generator once for each half of its output.
            pairs = lax.optimization_barrier(philox(key, counters))
            halves = [convert(x.astype(np.uint32)) for x in (pairs, pairs >> np.uint64(32))]
            return jnp.concatenate(halves, 1)[:, : width * size].reshape(height, width, size)

        def as_normal(words: Array) -> Array:
            return math.sqrt(2) * lax.erf_inv(2 * _uniform(words, np.dtype(np.float32)) - 1)

        normal = made(0, self.shape.normal, as_normal)
        uniform = made(1, self.shape.uniform, lambda words: _uniform(words, self.dtype))
        return Noise(normal, uniform, shared, made(2, 2, jnp.asarray) if self.shape.key else None)


class NoiseSource:
    """Makes the noise of a run's chunks, on the host."""

    def __init__(self, seed: tuple[int, ...], format: NoiseFormat) -> None:
        self._seed, self.format = seed, format
        self._ahead: dict[int, Any] = {}

    def make(self, tile_index: int, first: int, count: int) -> Noise:
        """The noise of transitions `first` to `first + count`, padded to the chunk's length."""
        full = self.format.chunk_length
        if self.format.on_device or count > full // 8 or tile_index >= AHEAD_TILES:
            return self._make(tile_index, first, count, full)
        # Warm-up's many short chunks are cut from one long one, which saves a tenth of a
        # repeated call on a small model.
        start, noise = self._ahead.get(tile_index, (math.inf, None))
        if not start <= first <= start + full // 2 - count:
            start, noise = first, self._make(tile_index, first, full // 2, full + full // 2)
            self._ahead[tile_index] = start, noise
        rows = slice(first - start, first - start + full)
        return Noise._make(x if x is None else x[rows] for x in noise)

    def counters(self, tile_index: int, first: int) -> tuple[np.ndarray, np.ndarray]:
        """What `NoiseFormat.generate` needs for a chunk that begins at transition `first`."""
        starts = _bits(self._seed, _PHILOX, tile_index).random_raw((3, 2))
        starts[:, 1] += np.array(self.format.pairs, np.uint64) * np.uint64(first)
        return starts, self._shared(first, self.format.chunk_length)

    def _make(self, tile_index: int, first: int, count: int, height: int) -> Noise:
        shape, dtype, tile_size, _, on_device = self.format
        shared, bits = self._shared(first, height), _bits(self._seed, _TILES, tile_index)
        if on_device:
            words = bits.advance(first).random_raw(height).view(np.uint32).reshape(-1, 2)
            return Noise(None, None, shared, words)

        def padded(values: np.ndarray, size: int) -> np.ndarray:
            values = values[:, : tile_size * size].reshape(count, tile_size, size)
            if count == height:
                return values
            whole = np.zeros((height, tile_size, size), values.dtype)
            whole[:count] = values
            return whole

        sizes = shape.normal, shape.uniform, 2 * shape.key
        pairs = self.format.pairs
        raw = bits.advance(first * sum(pairs)).random_raw(count * sum(pairs))
        words = raw.view(np.uint32).reshape(count, 2 * sum(pairs))
        for_normal, for_uniform, for_key = np.split(words, 2 * np.cumsum(pairs[:2]), axis=1)
        pieces = _normal(for_normal), _uniform(for_uniform, dtype), for_key
        normal, uniform, key = map(padded, pieces, sizes)
        return Noise(normal, uniform, shared, key if shape.key else None)

    def _shared(self, first: int, count: int) -> np.ndarray:
        shifts, strides = self._kronecker
        numbers = np.arange(first, first + count, dtype=np.uint64)[:, None]
        points = shifts + numbers * strides
        return _uniform((points >> np.uint64(32)).astype(np.uint32), self.format.dtype)

    @functools.cached_property
    def _kronecker(self) -> tuple[np.ndarray, np.ndarray]:
        """A randomly shifted Kronecker sequence: even a short run gets a fair mix of choices."""
        count = self.format.shape.shared
        root = 2.0
        for _ in range(40):
            root = (1 + root) ** (1 / (count + 1))
        strides = (root ** -np.arange(1.0, count + 1) * 2.0**63).astype(np.uint64) * np.uint64(2)
        return _bits(self._seed, _SHARED).random_raw(count), strides


def _bits(seed: tuple[int, ...], *stream: int) -> Any:
    return np.random.PCG64DXSM(np.random.SeedSequence(seed, spawn_key=stream))


def _uniform(words: Any, dtype: np.dtype) -> Any:
    """Numbers strictly inside (0, 1), from as many bits of each word as `dtype` can hold."""
    if dtype == np.float32:
        return midpoints(words >> 9, 23, np.float32)
    return midpoints(words, 32, np.float64)


def _normal(words: np.ndarray) -> np.ndarray:
    """Box-Muller in float32, which NumPy vectorises: a few times faster than its own normals.

    The rounding, one part in 10**7, is far below any Monte Carlo error.
    """
    half = words.shape[1] // 2
    radius = words[:, :half].astype(np.float32)
    radius += np.float32(0.5)
    radius *= np.float32(2.0**-32)
    np.log(radius, out=radius)
    radius *= np.float32(-2)
    np.sqrt(radius, out=radius)
    angle = words[:, half:].view(np.int32).astype(np.float32)
    angle *= np.float32(np.pi * 2.0**-31)
    normal = np.empty(words.shape, np.float32)
    np.multiply(np.cos(angle), radius, out=normal[:, :half])
    np.multiply(np.sin(angle, out=angle), radius, out=normal[:, half:])
    return normal
