"""Points at every scale, for finding a one-dimensional law wherever it lies."""

import math

import jax.numpy as jnp
import numpy as np

# Distances between these powers of two are covered closely, and the rest in long strides.
CLOSE_OCTAVES, LONG_STRIDE = (-20, 40), 8


def at_every_scale(lower: float, upper: float, per_octave: int) -> np.ndarray:
    """Sorted points of the default float type, with both ends, or their stand-ins if infinite.

    They reach only as far as can be squared without overflow.
    """
    dtype = jnp.result_type(float)
    reach = np.finfo(dtype).maxexp // 2 // LONG_STRIDE * LONG_STRIDE - LONG_STRIDE
    close, far = (
        np.arange(*CLOSE_OCTAVES, 1 / per_octave),
        np.arange(-reach, reach + 1, LONG_STRIDE),
    )
    distances = 2.0 ** np.concatenate([close, far])
    anchors = [x for x in (lower, 0.0, upper) if math.isfinite(x)]
    points = np.add.outer(anchors, np.concatenate([-distances, [0], distances])).ravel()
    if math.isfinite(upper - lower):
        points = np.append(points, np.linspace(lower, upper, 32 * per_octave + 1))
    return np.unique(points.clip(lower, upper).astype(dtype))
