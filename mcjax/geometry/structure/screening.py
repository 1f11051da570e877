"""Tell from a few gradients that a Hessian is dense, which spares compiling its products."""

import numpy as np

from mcjax.geometry.lanczos import Evaluate

# So many columns are read. That is more than the rank of any dense part that can be set aside.
NUM_COLUMNS = 7
# Most columns of a dense Hessian have more than this share of their entries.
DENSE_SHARE = 0.75
# A difference of gradients counts as zero below so many roundings.
ROUNDINGS = 100


def is_plainly_dense(evaluate: Evaluate, point: np.ndarray, scale: np.ndarray) -> bool:
    """Whether most entries at `point` are not zero, and a few outer products cannot explain them.

    Each column is the change of the gradient when one coordinate moves by its `scale`.
    """
    moved = np.linspace(0, len(point) - 1, NUM_COLUMNS).astype(int)
    points = np.tile(point, (NUM_COLUMNS + 1, 1))
    points[np.arange(NUM_COLUMNS), moved] += scale[moved]
    gradients = evaluate(points).gradient * scale
    if not np.isfinite(gradients).all():
        return False
    columns = gradients[:-1] - gradients[-1]
    noise = ROUNDINGS * np.finfo(point.dtype).eps * abs(gradients).max(0)
    if np.median((abs(columns) > noise).mean(1)) <= DENSE_SHARE:
        return False
    # Most squares hold no entry of a sparse part, so they are singular if the rest has a low rank.
    rows = np.arange(len(point) // NUM_COLUMNS * NUM_COLUMNS).reshape(NUM_COLUMNS, -1).T
    weakest = np.linalg.svd(columns.T[rows], compute_uv=False)[:, -1]
    return bool(np.mean(weakest > noise[rows].max(1)) > DENSE_SHARE)
