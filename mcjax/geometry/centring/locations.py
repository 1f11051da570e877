"""Find the coordinates that set the prior means of centred latent variables.

A normal prior pulls on a variable u with the force p (m - u), where the mean m is often linear in a
few other coordinates. So a sparse regression of that force on the position, by orthogonal matching
pursuit (Pati, Rezaiifar and Krishnaprasad 1993), fits it without error.
"""

import numpy as np

from mcjax.geometry.centring.map import SparseLinear
from mcjax.geometry.points import at_most

# A mean has at most so many terms.
MAX_TERMS = 4
# So many variables are asked which coordinates they follow. A location is named by this many of
# them, which tells it from a neighbour in a series.
MAX_ASKED, MIN_FOLLOWERS = 512, 3
# A fit is exact if it leaves this share of the force.
EXACT = 0.003


def find_locations(
    points: np.ndarray, forces: np.ndarray, is_centred: np.ndarray
) -> tuple[SparseLinear, np.ndarray]:
    """The means and the precisions of the priors of the centred variables.

    A variable whose mean is not of this form is taken to have a constant one.

    Args:
        points: in rows, in which the centred coordinates vary independently.
        forces: the part of the gradient there that comes from those priors.
    """
    size, centred = points.shape[1], np.flatnonzero(is_centred & np.isfinite(forces).all(0))
    x, y = points - points.mean(0), forces - forces.mean(0)
    chosen, _, is_exact = _pursue(x, y, at_most(centred, MAX_ASKED), centred)
    named = chosen[1:, is_exact]
    counts = np.bincount(named[named >= 0], minlength=size)
    locations = np.flatnonzero(counts >= MIN_FOLLOWERS)

    latent = np.setdiff1d(centred, locations)
    chosen, coefficients, is_exact = _pursue(x, y, latent, locations)
    precision = np.full(size, np.nan)
    own = (x[:, latent] * y[:, latent]).sum(0) / np.square(x[:, latent]).sum(0)
    precision[latent] = -np.where(is_exact, coefficients[0], own)
    is_used = is_exact & (chosen[1:] >= 0)
    rows = np.flatnonzero(is_used.any(1))
    indices, weights = np.zeros((len(rows), size), np.uint32), np.zeros((len(rows), size))
    indices[:, latent] = np.where(is_used, chosen[1:], 0)[rows]
    weights[:, latent] = np.where(is_used, coefficients[1:] / precision[latent], 0)[rows]
    linear = SparseLinear(indices, weights, np.zeros(size))
    constant = points.mean(0) + forces.mean(0) / precision - linear.of(points.mean(0))
    return linear._replace(constant=np.nan_to_num(constant)), precision


def _pursue(
    x: np.ndarray, y: np.ndarray, targets: np.ndarray, candidates: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Regress each target's column of `y` on its own column of `x`, and on a few `candidates`.

    This gives the columns chosen and their coefficients as `(term, target)`, the target's own first
    and -1 for none, and which fits are exact.
    """
    chosen = np.full((1 + MAX_TERMS, len(targets)), -1)
    coefficients, going = np.zeros(chosen.shape), np.arange(len(targets))
    chosen[0], norms = targets, np.linalg.norm(x[:, candidates], axis=0)
    for count in range(1, len(chosen) + 1):
        design, values = x.T[chosen[:count, going].T].mT, y.T[targets[going], :, None]
        fitted = np.linalg.pinv(design) @ values
        coefficients[:count, going] = fitted[..., 0].T
        left = (values - design @ fitted)[..., 0]
        is_rough = np.linalg.norm(left, axis=1) > EXACT * np.linalg.norm(values, axis=(1, 2))
        going, left = going[is_rough], left[is_rough]
        if count == len(chosen) or count > len(candidates) or not len(going):
            break
        chosen[count, going] = candidates[abs(left @ x[:, candidates] / norms).argmax(1)]
    return chosen, coefficients, np.isin(np.arange(len(targets)), going, invert=True)
