"""The map between the user's position, a constrained pytree, and one flat free vector."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcjax.target.constraint import Constraint, Shape


@dataclass(frozen=True)
class Leaf:
    """One array of the position, and its place in the flat vector."""

    name: str
    shape: Shape
    dtype: np.dtype
    constraint: Constraint | None
    start: int

    @property
    def free_shape(self) -> Shape:
        return self.constraint.free_shape(self.shape) if self.constraint else self.shape

    @property
    def stop(self) -> int:
        return self.start + math.prod(self.free_shape)

    @property
    def is_discrete(self) -> bool:
        return not jnp.issubdtype(self.dtype, jnp.floating)

    def free(self, flat: Any) -> Any:
        return flat[..., self.start : self.stop].reshape((*flat.shape[:-1], *self.free_shape))


@dataclass(frozen=True)
class Layout:
    """Flattens and unflattens NumPy or JAX arrays, with any leading batch axes.

    Integer leaves ride in the flat vector as floats, which is exact up to 2**24 in float32
    and 2**53 in float64.
    """

    tree: Any
    leaves: tuple[Leaf, ...]
    dtype: np.dtype

    @classmethod
    def of(cls, position: Any, constraints: list[Constraint | None] | None = None) -> "Layout":
        """The layout of a pytree of arrays, given a constraint or None for each leaf."""
        entries, tree = jax.tree.flatten_with_path(position)
        leaves: list[Leaf] = []
        for index, (path, value) in enumerate(entries):
            constraint = constraints[index] if constraints else None
            start = leaves[-1].stop if leaves else 0
            dtype = jnp.result_type(value)
            leaves.append(Leaf(leaf_name(path), np.shape(value), dtype, constraint, start))
        floats: list[Any] = [leaf.dtype for leaf in leaves if not leaf.is_discrete]
        return cls(tree, tuple(leaves), jnp.result_type(*(floats or [float])))

    @property
    def size(self) -> int:
        """The length of the flat vector."""
        return self.leaves[-1].stop if self.leaves else 0

    @property
    def sizes(self) -> list[int]:
        """How many coordinates of the flat vector each leaf takes."""
        return [leaf.stop - leaf.start for leaf in self.leaves]

    @property
    def discrete(self) -> np.ndarray:
        """Which coordinates of the flat vector hold integers."""
        return np.repeat([leaf.is_discrete for leaf in self.leaves], self.sizes)

    def names(self) -> list[str]:
        """A name for each coordinate of the flat vector."""
        return [name for x in self.leaves for name in scalar_names(x.name, x.free_shape)]

    def zeros(self) -> Any:
        """A position of the right shapes and types for a trace. It takes no memory."""
        leaves = [np.broadcast_to(np.zeros((), x.dtype), x.shape) for x in self.leaves]
        return self.tree.unflatten(leaves)

    def unflatten(self, flat: Any) -> Any:
        """The user's position at `flat`."""
        values = []
        for leaf in self.leaves:
            free = leaf.free(flat)
            value = leaf.constraint.constrain(free) if leaf.constraint else free
            values.append(value.astype(leaf.dtype, copy=False))
        return self.tree.unflatten(values)

    def flatten(self, position: Any) -> Any:
        """The inverse of `unflatten`."""
        values = self.tree.flatten_up_to(position)
        xp: Any = jnp if any(isinstance(value, Array) for value in values) else np
        pieces = []
        for leaf, value in zip(self.leaves, values, strict=True):
            value = xp.asarray(value, self.dtype)
            batch = value.shape[: value.ndim - len(leaf.shape)]
            free = leaf.constraint.unconstrain(value) if leaf.constraint else value
            pieces.append(free.reshape((*batch, leaf.stop - leaf.start)))
        return xp.concatenate(pieces, axis=-1)

    def log_jacobian(self, flat: Array) -> Array | float:
        """log |det| of `unflatten` at one flat vector."""
        terms = (x.constraint.log_jacobian(x.free(flat)).sum() for x in self.leaves if x.constraint)
        return sum(terms, 0.0)


def leaf_name(path: tuple[Any, ...]) -> str:
    """A leaf's path as people write it: "mu", "prior.scale", "x.0", or "x" for a bare array."""
    name = jax.tree_util.keystr(path, simple=True, separator=".")
    if path and not isinstance(path[0], jax.tree_util.SequenceKey):
        return name
    return f"x.{name}" if path else "x"


def scalar_names(name: str, shape: Shape) -> list[str]:
    """The names of an array's elements, in C order: "w[0, 0]", "w[0, 1]", ..."""
    return [f"{name}{list(index)}" if shape else name for index in np.ndindex(shape)]
