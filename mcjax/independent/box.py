"""A region of integration, as a map from the unit cube."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcjax._util import precision
from mcjax._util.memory import require_dimension
from mcjax.distributions.transforms import between
from mcjax.distributions.uniforms import Uniforms
from mcjax.errors import ArgumentError
from mcjax.target.layout import Layout


class Box:
    """All points between `lower` and `upper`: numbers, arrays or dicts of them, maybe infinite."""

    def __init__(self, lower: Any, upper: Any) -> None:
        try:
            pairs = jax.tree.map(_broadcast, lower, upper, is_leaf=_is_array)
        except ArgumentError:
            raise
        except (TypeError, ValueError) as error:
            raise ArgumentError(
                f"lower is {lower!r} and upper is {upper!r}. Pass numbers, arrays of one shape, "
                "or dicts of them with the same keys."
            ) from error
        self._layout = Layout.of(jax.tree.map(lambda pair: pair[0], pairs))
        self.dimension = self._layout.size
        leaves = [pair.reshape(2, -1) for pair in jax.tree.leaves(pairs)]
        ends = np.hstack(leaves) if self.dimension else np.zeros((2, 1))
        if not (ends[0] < ends[1]).all():
            raise ArgumentError(
                f"lower is {lower!r} and upper is {upper!r}. Each lower limit must be below its "
                "upper limit; use -math.inf or math.inf for none."
            )
        self.lower, self.upper = ends.astype(self._layout.dtype)
        if not (self.lower < self.upper).all():
            raise ArgumentError(
                f"lower is {lower!r} and upper is {upper!r}, which {self._layout.dtype} cannot "
                "tell apart. " + precision.remedy(self._layout.dtype, "shift the variable to zero")
            )
        # From the limits as given, since rounding can change a narrow box's width by much.
        widths = ends[1] - ends[0]
        self.volume = math.prod(widths[np.isfinite(widths)].tolist())

    def place(self, uniforms: Uniforms) -> tuple[Any, Array]:
        """Points of the box for `(count, dimension)` uniforms, and the log Jacobian at each.

        An infinite axis is covered with tails like a Cauchy law's, at a scale of one. The
        Jacobian leaves out the constant `volume` of the finite axes.
        """
        has_lower, has_upper = np.isfinite(self.lower), np.isfinite(self.upper)
        lower, upper = np.where(has_lower, self.lower, 0), np.where(has_upper, self.upper, 0)
        finite = has_lower & has_upper
        log_jacobian = jnp.zeros(len(uniforms.below))
        flat = between(uniforms, jnp.asarray(lower), jnp.asarray(upper))
        if not finite.all():
            below, above = uniforms
            rise = jnp.where(has_upper, 0, below / above)
            fall = jnp.where(has_lower, 0, above / below)
            scale = np.where(has_lower | has_upper, 1, 3 / 8)  # so that half are within 1
            flat = jnp.where(finite, flat, lower + upper + scale * (rise - fall))
            slope = jnp.where(has_upper, 0, above**-2) + jnp.where(has_lower, 0, below**-2)
            log_jacobian += jnp.log(jnp.where(finite, 1, scale * slope)).sum(-1)
        return self._layout.unflatten(flat), log_jacobian


def as_interval(lower: Any, upper: Any) -> tuple[float, float]:
    """The ends of the support of a one-dimensional law."""
    box = Box(-math.inf if lower is None else lower, math.inf if upper is None else upper)
    if box.dimension != 1:
        raise ArgumentError("This method is one-dimensional. Pass numbers for lower and upper.")
    return float(box.lower[0]), float(box.upper[0])


def _is_array(value: Any) -> bool:
    return not isinstance(value, dict)


def _broadcast(lower: Any, upper: Any) -> np.ndarray:
    require_dimension("The box", np.broadcast_shapes(np.shape(lower), np.shape(upper)))
    return np.stack(np.broadcast_arrays(np.asarray(lower, float), np.asarray(upper, float)))
