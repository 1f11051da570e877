"""Make a chunk's noise: in NumPy beside a CPU tile, or from a key on an accelerator.

Either way it is a function of the seed, the tile and the transition's number, so it does
not matter where a run is cut into chunks.
"""

import functools
import math
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import lax

from mcjax.kernels.noise import Noise, NoiseShape, draw_noise

# Streams of one seed.
_SHARED, _TILES, _STARTS = range(3)
# So many tiles, which warm-up seldom exceeds, may hold noise that is made in advance.
AHEAD_TILES = 8


def starts_generator(seed: tuple[int, ...], *iteration: int) -> np.random.Generator:
    """The generator that disperses the first starts, or new ones after `iteration` transitions."""
    return np.random.Generator(_bits(seed, _STARTS, *iteration))


@dataclass(frozen=True)
class NoiseSource:
    """`make` runs on the host, for a chunk; `read` runs in the program, for one transition."""

    seed: tuple[int, ...]
    shape: NoiseShape
    dtype: np.dtype
    tile: int
    capacity: int
    on_device: bool
    _ahead: dict[int, Any] = field(default_factory=dict, init=False, compare=False)

    def make(self, tile_index: int, first: int, count: int) -> Noise:
        """Transitions `first` to `first + count`, padded to the chunk's capacity."""
        if self.on_device or count > self.capacity // 8 or tile_index >= AHEAD_TILES:
            return self._make(tile_index, first, count, self.capacity)
        # Warm-up's many short chunks are cut from one long one.
        start, noise = self._ahead.get(tile_index, (math.inf, None))
        if not start <= first <= start + self.capacity // 2 - count:
            start, height = first, self.capacity + self.capacity // 2
            noise = self._make(tile_index, first, self.capacity // 2, height)
            self._ahead[tile_index] = start, noise
        rows = slice(first - start, first - start + self.capacity)
        return Noise._make(x if x is None else x[rows] for x in noise)

    def read(self, noise: Noise, index: Any) -> Noise:
        """One transition's noise for every chain of the tile."""
        noise = jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, index, keepdims=False), noise)
        key = None
        if noise.key is not None:
            key = jax.random.wrap_key_data(noise.key, impl="threefry2x32")
        if not self.on_device:
            return noise._replace(normal=noise.normal.astype(self.dtype), key=key)
        assert key is not None
        draw = jax.vmap(lambda key: draw_noise(key, self.shape._replace(shared=0), self.dtype))
        return draw(jax.random.split(key, self.tile))._replace(shared=noise.shared)

    def _make(self, tile_index: int, first: int, count: int, height: int) -> Noise:
        shared = self._shared(first, height)
        bits = _bits(self.seed, _TILES, tile_index)
        if self.on_device:
            words = bits.advance(first).random_raw(height).view(np.uint32).reshape(-1, 2)
            return Noise(None, None, shared, words)

        sizes = self.shape.normal, self.shape.uniform, 2 * self.shape.key
        pairs = [(self.tile * size + 1) // 2 for size in sizes]
        raw = bits.advance(first * sum(pairs)).random_raw(count * sum(pairs))
        words = raw.view(np.uint32).reshape(count, 2 * sum(pairs))
        for_normal, for_uniform, for_key = np.split(words, 2 * np.cumsum(pairs[:2]), axis=1)
        pieces = _normal(for_normal), _uniform(for_uniform, self.dtype), for_key
        normal, uniform, key = (self._padded(*x, height) for x in zip(pieces, sizes, strict=True))
        return Noise(normal, uniform, shared, key if self.shape.key else None)

    def _shared(self, first: int, count: int) -> np.ndarray:
        shifts, strides = self._kronecker
        numbers = np.arange(first, first + count, dtype=np.uint64)[:, None]
        points = shifts + numbers * strides
        return _uniform((points >> np.uint64(32)).astype(np.uint32), self.dtype)

    @functools.cached_property
    def _kronecker(self) -> tuple[np.ndarray, np.ndarray]:
        """A randomly shifted Kronecker sequence: even a short run gets a fair mix of choices."""
        count = self.shape.shared
        root = 2.0
        for _ in range(40):
            root = (1 + root) ** (1 / (count + 1))
        strides = (root ** -np.arange(1.0, count + 1) * 2.0**63).astype(np.uint64) * np.uint64(2)
        return _bits(self.seed, _SHARED).random_raw(count), strides

    def _padded(self, values: np.ndarray, size: int, height: int) -> np.ndarray:
        values = values[:, : self.tile * size].reshape(len(values), self.tile, size)
        if len(values) == height:
            return values
        padded = np.zeros((height, self.tile, size), values.dtype)
        padded[: len(values)] = values
        return padded


def _bits(seed: tuple[int, ...], *stream: int) -> Any:
    return np.random.PCG64DXSM(np.random.SeedSequence(seed, spawn_key=stream))


def _uniform(words: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Midpoints of equal cells, so never 0 or 1."""
    if dtype == np.float32:
        return ((words >> 9).astype(np.float32) + np.float32(0.5)) * np.float32(2.0**-23)
    return (words + 0.5) * 2.0**-32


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
