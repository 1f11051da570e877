"""The density as a function of each leaf's own part of the flat vector.

Under `vmap` over a few leaves, what depends only on the others is then computed once.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun

from mcjax.jaxpr.terms import Terms
from mcjax.jaxpr.tracing import trace
from mcjax.target.data import Data
from mcjax.target.density import Density
from mcjax.target.layout import Layout
from mcjax.target.user_code import explained, scalar_function


class ByLeaf:
    """One trace of a model's density.

    Attributes:
        closed: its inputs are the `pieces` of a flat position, and then the `arrays` of the data.
    """

    def __init__(self, density: Callable[[Data], Density], data: Data, layout: Layout) -> None:
        def evaluate(pieces: list[Array], data: Data) -> Array:
            values, total = [], 0.0
            for leaf, piece in zip(layout.leaves, pieces, strict=True):
                value = free = piece.reshape(leaf.free_shape)
                if leaf.constraint:
                    value = leaf.constraint.constrain(free)
                    total += leaf.constraint.log_jacobian(free).sum()
                values.append(value.astype(leaf.dtype))
            logdensity = scalar_function("logdensity", density(data).logdensity)
            return (logdensity(layout.tree.unflatten(values)) + total).astype(layout.dtype)

        self.layout, self.arrays = layout, jax.tree.leaves(data)
        self._zeros = self.pieces(np.zeros(layout.size, layout.dtype))
        with explained("logdensity"):
            self.closed, _ = trace(evaluate, self._zeros, data)

    def __call__(self, *pieces: Any) -> Array:
        return jaxpr_as_fun(self.closed)(*pieces, *self.arrays)[0]

    def pieces(self, flat: Any) -> list[Any]:
        return [flat[leaf.start : leaf.stop] for leaf in self.layout.leaves]

    @cached_property
    def terms(self) -> Terms:
        """Their sources are coordinates of the flat vector."""
        return Terms.of(self, *self._zeros, with_checks=True)
