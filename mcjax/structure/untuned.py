"""A map that needs no look at the density, for a structured kernel in a user's own loop."""

import numpy as np

from mcjax.geometry.conditional import Anchor, ConditionalMap
from mcjax.geometry.margins import Copula
from mcjax.structure.analysis import conditional_map
from mcjax.structure.elimination import order_for_elimination
from mcjax.structure.hessian import Colouring
from mcjax.structure.pattern import symmetric_pattern
from mcjax.target.layout import Layout

# Up to this size the whole Hessian is read. Above it, the Hessian is taken to be diagonal.
MAX_FULL_SIZE = 64


def untuned_map(layout: Layout, scales: np.ndarray) -> tuple[ConditionalMap, Copula]:
    """The map anchored at zero, and a standard normal proposal."""
    size, count = layout.size, len(scales)
    pattern = symmetric_pattern(*np.triu_indices(size if size <= MAX_FULL_SIZE else 0), size)
    colouring = Colouring(pattern, np.isin(np.arange(size), scales, invert=True))
    ordering = order_for_elimination(colouring.pattern, np.inf)
    no_drift, no_ramps = (np.zeros(x, layout.dtype) for x in [(0, count, size), (0, count)])
    origin = Anchor(np.zeros(size, layout.dtype), no_drift, no_ramps, no_ramps)
    no_outer = np.zeros((0, size))
    proposal = Copula.around(np.zeros(count, layout.dtype), np.eye(count))
    return conditional_map(colouring, ordering, origin, no_outer, None), proposal
