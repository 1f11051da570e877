"""Tell which coordinates are scales: those on which the curvature of the others depends.

The entry that links a scale to one of the variables which it governs is proportional to that
variable's offset from its mean, so it changes sign as the variable moves. The entries of a mean or
of a regression coefficient may grow and shrink, but a log-concave likelihood keeps their sign.
"""

import numpy as np

from mcjax.geometry.structure.hessian import SparseCurvature

# An independence proposal for more scales than this is seldom accepted.
MAX_SCALES = 12
# The entries are compared so many standard deviations either side of a point.
REACH = 8
# A scale has at least so many entries that change sign. If more coordinates do than can be scales,
# it has the second factor more than those that are left over.
MIN_ENTRIES, CONTRAST = 2, 3
# The whitened squares of those entries add up to about 2 REACH² for the scale of centred variables.
# For a coefficient whose entries are near zero and flip by chance, they add up to less than this.
MIN_STRENGTH = 1.0


def find_scales(
    curvature: SparseCurvature, points: np.ndarray, steps: np.ndarray | None = None
) -> np.ndarray:
    """The indices of the scales among the free coordinates.

    `points` are in rows, and so are `steps` from them that are typical of the posterior. Without
    those, each coordinate steps by its standard deviation given all the others.
    """
    size, rng = points.shape[1], np.random.default_rng(0)
    rows, columns = curvature.rows[size:], curvature.columns[size:]
    diagonals = abs(np.array([curvature.entries(x)[:size] for x in points]))
    units = np.nan_to_num(np.maximum(diagonals, np.median(diagonals, axis=0)) ** -0.5, posinf=0)
    if steps is None:
        steps = units * rng.choice([-1, 1], points.shape)
    smallest = np.finfo(curvature.derivatives.dtype).eps  # a product below this is only rounding

    def changes_sign(steps: np.ndarray) -> np.ndarray:
        """For each entry, the whitened square by which it changes sign; zero if it does not."""
        flips = np.zeros(len(rows))
        for point, step, unit in zip(points, REACH * steps, units, strict=True):
            ahead, behind = (curvature.entries(point + x)[size:] for x in (step, -step))
            flips = np.fmax(flips, -ahead * behind * (unit[rows] * unit[columns]) ** 2)
        return flips * (flips > smallest)

    candidates = _cover(rows, columns, changes_sign(steps))
    if not len(candidates):
        return candidates
    # A mean's entries change sign with a correlation, so test again with the candidates held.
    is_candidate = np.isin(np.arange(size), candidates)
    flips = changes_sign(steps * ~is_candidate) * (is_candidate[rows] != is_candidate[columns])
    return np.intersect1d(candidates, _cover(rows, columns, flips))


def runaway_scale(curvature: SparseCurvature, points: np.ndarray, mode: np.ndarray) -> int | None:
    """The index of a scale that was missed, if the `mode` of the free coordinates shows one.

    That mode then lies far down the scale's funnel, where the curvature dwarfs that at `points`.
    The scale is the coordinate that has moved furthest.
    """
    start, is_free = np.median(points, axis=0), curvature.is_free
    before, after = (abs(curvature.entries(x)[: len(x)][is_free]) for x in (start, mode))
    if not np.finfo(curvature.derivatives.dtype).eps * after.max() > before.max():
        return None
    distances = np.where(is_free, abs(mode - start) / points.std(0), 0)
    return int(np.nan_to_num(distances, posinf=0).argmax())


def _cover(rows: np.ndarray, columns: np.ndarray, flips: np.ndarray) -> np.ndarray:
    """The few coordinates in whose rows most of the entries that flip lie, picked greedily."""
    ends, flips, picked, counts = np.stack([rows, columns])[:, flips > 0], flips[flips > 0], [], []
    for _ in range(MAX_SCALES + 1):
        count = np.bincount(ends.ravel(), minlength=1)
        strength = np.bincount(ends.ravel(), np.tile(flips, 2), minlength=1)
        count *= (count >= MIN_ENTRIES) & (strength > MIN_STRENGTH)
        picked.append(best := count.argmax())
        counts.append(count[best])
        is_left = (ends != best).all(0)
        ends, flips = ends[:, is_left], flips[is_left]
    return np.array(picked)[np.array(counts) > CONTRAST * counts[-1]]
