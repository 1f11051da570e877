"""Find the outer products that make a sparse curvature dense, as a soft constraint on a sum does.

In a few columns of the dense part, nearly every row is a combination of the same few vectors. The
rare entries of the sparse part are outliers from that, which are left out of the fit.
"""

import numpy as np

from mcjax.geometry.structure.derivatives import Derivatives

# The columns are read in so many groups, of which one must hold no outlier of a row.
NUM_GROUPS, GROUP_SIZE = 5, 6
# The share of the rows, those of least leverage, that each round of trimming keeps.
KEPT_SHARE = 0.8


def find_outer_products(
    derivatives: Derivatives, points: np.ndarray, known: np.ndarray, dense: np.ndarray
) -> np.ndarray:
    """Rows whose outer products, beside those of `known`, explain some of the `dense` rows.

    There are none if the dense part is not positive definite and of very low rank. It must be
    the same at the first and the last of `points`.
    """
    rng, size = np.random.default_rng(0), derivatives.size
    tolerance, nothing = np.finfo(derivatives.dtype).eps ** 0.6, np.zeros((0, size))

    def columns_at(indices: np.ndarray, point: np.ndarray = points[0]) -> np.ndarray:
        vectors = (np.arange(size) == indices[:, None]).astype(float)
        return derivatives.times(point, vectors, known).T

    # Separate constraints make separate dense blocks, which are found one at a time. A column that
    # is dense for a reason of its own, such as an intercept's, is rare and unlike the others.
    tried = abs(columns_at(rng.choice(dense, 3))[dense])
    block = min((dense[x > tolerance * x.max()] for x in tried.T), key=len)
    if len(block) < 2 * NUM_GROUPS * GROUP_SIZE:
        return nothing
    chosen = rng.choice(block, (NUM_GROUPS + 1) * GROUP_SIZE, replace=False)
    columns = columns_at(chosen)
    clipped = (columns[block] / np.median(abs(columns[block]), axis=0)).clip(-10, 10)
    unit = clipped / np.linalg.norm(clipped, axis=0)
    likeness = np.median(abs(unit.T @ unit), axis=0)
    typical = np.sort(np.argsort(likeness)[GROUP_SIZE:])
    chosen, columns = chosen[typical], columns[:, typical]
    if (vectors := _common_span(columns[block], tolerance)) is None:
        return nothing

    groups = np.arange(len(chosen)).reshape(NUM_GROUPS, -1)
    estimates = np.array([columns[:, x] @ np.linalg.pinv(vectors[:, x]) for x in groups])
    both = np.stack([columns, columns_at(chosen, points[-1])])
    misses = np.array(
        [
            abs(both[..., x] - y @ vectors[:, x]).sum(2).max(0)
            for x, y in zip(groups, estimates, strict=True)
        ]
    )
    loadings = estimates[misses.argmin(0), np.arange(size)]
    # No group fits a row that is dense for a reason of its own, such as an intercept's.
    loadings[misses.min(0) > tolerance * abs(loadings).sum(1)] = 0
    values, axes = np.linalg.eigh(np.linalg.lstsq(loadings[chosen], vectors.T)[0])
    return (loadings @ axes * np.sqrt(values)).T if (values > 0).all() else nothing


def _common_span(rows: np.ndarray, tolerance: float) -> np.ndarray | None:
    """The few vectors that span the rows without an outlier, by trimming those of high leverage."""
    while len(rows) > 2 * GROUP_SIZE:
        left, strengths, vectors = np.linalg.svd(rows, full_matrices=False)
        rank = np.sum(strengths > tolerance * strengths[0])
        # An outlier's column is shared by a few rows, so each of them has a large leverage.
        leverage = (left[:, :rank] ** 2).sum(1)
        if rank < GROUP_SIZE and leverage.max() < 1 / GROUP_SIZE:
            return vectors[:rank]
        rows = rows[np.argsort(leverage)[: int(KEPT_SHARE * len(rows))]]
    return None
