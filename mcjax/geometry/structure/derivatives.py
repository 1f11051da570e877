"""The density's value, gradient and curvature at any point, from one compiled program."""

from typing import Any

import jax
import numpy as np

from mcjax.geometry.bounds import Unbounding
from mcjax.geometry.unsuited import UnsuitedError
from mcjax.jaxpr.equations import primitives
from mcjax.jaxpr.program import Program
from mcjax.jaxpr.rewrites.long_arrays import has_grouped_rows
from mcjax.state import State
from mcjax.target.density import hessian_products
from mcjax.target.gradient import Inputs, Rewrites, replaying, trace_gradient
from mcjax.target.model import Model

# A call multiplies the Hessian by up to so many vectors, as far as their arrays stay this small.
MAX_VECTORS, MAX_VALUES = 4, 2**19
# What is left after subtracting outer products counts as zero below so many roundings.
ROUNDINGS = 1000


class Derivatives:
    """Takes and gives NumPy arrays in float64. Curvature is minus the Hessian.

    Attributes:
        unbounding: if it is set, all points and derivatives are in its coordinates.
    """

    unbounding: Unbounding | None = None

    def __init__(self, model: Model) -> None:
        self.size, self.dtype = model.layout.size, model.layout.dtype
        self._width = int(np.clip(MAX_VALUES // max(model.cost.largest, self.size), 1, MAX_VECTORS))
        sums_in_parts = jax.default_backend() == "cpu" and has_grouped_rows(model.cost, self.size)
        jaxpr, inputs = trace_gradient(model, transposes=False)
        density = replaying(jaxpr, Rewrites(sums_in_parts=sums_in_parts))
        self._inputs = jax.device_put(inputs)

        def evaluate(inputs: Inputs, point: jax.Array, vectors: jax.Array) -> Any:
            return hessian_products(density(inputs), point, vectors)

        vectors = np.zeros((self._width, self.size), self.dtype)
        pieces = not model.cost.has_loop  # a loop is fast only as one function
        options = {"in_pieces": pieces, "plain_sums": True, "long_scatters": sums_in_parts}
        try:
            self._program = Program(evaluate, self._inputs, vectors[0], vectors, **options)
            self._program.prepare(self._inputs, vectors[0], vectors)
        except Exception as error:  # whatever a user's rule or callback raises when differentiated
            raise UnsuitedError(
                "JAX cannot differentiate the density twice", is_final=True
            ) from error
        # Far proposals for the scales would set off a solver's checks, whose errors end a run.
        if any("callback" in name for name in primitives(self._program.trace.jaxpr)):
            raise UnsuitedError("the density calls back to Python", is_final=True)

    def at(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-density and its gradient."""
        value, gradient, _ = self._launch(point, np.zeros((0, self.size)))
        return float(value), np.asarray(gradient, float)

    def times(self, point: np.ndarray, vectors: np.ndarray, outer: np.ndarray) -> np.ndarray:
        """Each row of `vectors` times the curvature, less the outer products of rows of `outer`."""
        batches = (vectors[i : i + self._width] for i in range(0, len(vectors), self._width))
        # All the calls are set going before any is waited for, so that they overlap.
        pending = [self._launch(point, batch)[2] for batch in batches]
        products = -np.concatenate(pending, dtype=float)[: len(vectors)]
        if len(outer):
            products -= vectors @ outer.T @ outer
            noise = np.finfo(self.dtype).eps * (abs(vectors) @ abs(outer.T) @ abs(outer))
            products[abs(products) < ROUNDINGS * noise] = 0
        return products

    def states(self, points: np.ndarray) -> State:
        """The states at points in rows."""
        return State(points, *map(np.array, zip(*map(self.at, points), strict=True)))

    def _launch(self, point: np.ndarray, vectors: np.ndarray) -> tuple[Any, ...]:
        def multiply(point: np.ndarray, vectors: np.ndarray) -> tuple[jax.Array, ...]:
            return self._program(self._inputs, point.astype(self.dtype), vectors.astype(self.dtype))

        padded = np.zeros((self._width, self.size))
        padded[: len(vectors)] = vectors
        if self.unbounding is None:
            return multiply(point, padded)
        return self.unbounding.multiply(lambda *x: jax.device_get(multiply(*x)), point, padded)
