"""The bias from draws that lie nearer to 0 or 1 than floats can tell.

A gamma or beta law with a small shape puts much of its mass there, and those draws all come out
as the last float. That is harmless for the mean of x, and ruinous for the mean of log(x).
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._util import precision
from mcjax.diagnosis import Problem


def underflow_problems(
    subject: str, points: Any, estimate_from: Callable[[Any], Any], stderr: Any
) -> tuple[Problem, ...]:
    """Whether underflow among a sample of `points` biases an estimate by more than `stderr`.

    `estimate_from(points)` makes that estimate from the sample. It is called only if some
    points have underflowed.
    """
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(points) if _is_float(leaf)]
    edges = [
        (float((leaf == edge).mean(0).max()), distance, leaf.dtype)
        for leaf in leaves
        for edge, distance, _ in _edges(leaf.dtype)
        if leaf.size
    ]
    share, distance, dtype = max(edges, key=lambda edge: edge[0], default=(0, 0, float))
    if not share:
        return ()
    # If the share within d of the edge is a power of d, then the true draws lie on average this
    # many halvings of the distance beyond the last float.
    halvings = np.log(distance) / np.log(min(share, 1 - 1 / len(leaves[0]))) / np.log(2)
    with np.errstate(invalid="ignore"):
        change = estimate_from(jax.tree.map(_doubled, points)) - estimate_from(points)
    if not np.any(halvings * abs(change) > stderr):
        return ()
    cause = (
        f"About {share:.2%} of the draws lie nearer to 0 or 1 than {dtype} can tell, and the "
        "result depends on how near they are."
    )
    advice = precision.remedy(dtype, "draw the logarithm, as jax.random.loggamma does")
    return (Problem("precision", subject, cause, advice),)


def _edges(dtype: Any) -> list[tuple[Any, float, Any]]:
    """The last floats before 0 and 1, their distances from there, and the floats twice as far."""
    limits = jnp.finfo(dtype)
    tiny, gap = float(limits.tiny), float(limits.epsneg)
    return [(tiny, tiny, 2 * tiny), (1 - gap, gap, 1 - 2 * gap)]


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating)


def _doubled(leaf: Any) -> Any:
    """`leaf`, with each value at an edge moved twice as far from it."""
    if _is_float(leaf):
        leaf = np.asarray(leaf)
        for edge, _, farther in _edges(leaf.dtype):
            leaf = np.where(leaf == edge, farther, leaf).astype(leaf.dtype)
    return leaf
