"""Write the curvature as a weighted sum of a few fixed matrices, if it nearly is one.

In a centred model each scale multiplies one fixed matrix, and the sum is exact. A non-centred
one needs a matrix for each pair of scales, and a few more for what is left. One product, or a few,
then give the weights, where reading the entries takes one product for each colour.
"""

import functools
import math

import numpy as np

from mcjax.geometry.conditional import Anchor, CombinedEntries
from mcjax.geometry.structure.laplace import NEGLIGIBLE, Gaussian, LaplaceApproximation

# The most matrices to look for, for each scale and one more, beside those that the tails need.
MATRICES_PER_SCALE = 8
# The sum is tried at random scales, which spread so many times as widely as the posterior.
SPREAD = 2
# It is also tried at the scales of up to so many chains, beyond so many standard deviations.
MAX_CHAINS, FAR = 16, 5
# It is also tried along each scale, at the farthest of these that has any mass. Without that, a
# chain of `seasonal` sticks in a tail.
TAIL_REACHES = 10, 5, 3
# It will do if its errors there, whitened, have a sum of squares under this, so often in a row.
MAX_ERROR, PASSES = 0.01, 9
# With all its matrices, it will still do if as many last errors have a median under this.
USABLE_ERROR = 0.2
# With fewer equations than this for each weight, their fit magnifies what the sum leaves out. So a
# small model may need several products, up to the second number.
EQUATIONS_PER_WEIGHT, MAX_PROBES = 6, 4
# Matrices are independent down to this power of the machine's epsilon.
INDEPENDENT = 0.7


def find_basis(
    laplace: LaplaceApproximation, anchor: Anchor, sd: np.ndarray, points: np.ndarray
) -> CombinedEntries | None:
    """The sum, from the curvature at scales around the anchor's, which have these `sd`s.

    It must also hold at the scales of the chains' `points`, or those far away would be stuck.
    """
    curvature, rng, size = laplace.curvature, np.random.default_rng(0), len(anchor.position)
    is_latent, matrices = curvature.is_free, [curvature.entries(anchor.position)]
    dtype = curvature.derivatives.dtype
    unit = is_latent * abs(matrices[0][:size]) ** -0.5
    probes = unit * rng.uniform(1, 2, (MAX_PROBES, size)) * rng.choice([-1, 1], (MAX_PROBES, size))
    entry_unit = unit[curvature.rows] * unit[curvature.columns]

    @functools.lru_cache(1)
    def combination(count: int) -> CombinedEntries:
        """The sum that the first `count` matrices give. Most tries add none, so it is kept."""
        scaled = matrices[:count] * entry_unit
        scaled /= np.linalg.norm(scaled, axis=1, keepdims=True)
        _, strengths, basis = np.linalg.svd(scaled, full_matrices=False)
        is_independent = strengths > np.finfo(dtype).eps ** INDEPENDENT * strengths[0]
        basis = basis[is_independent] / np.where(entry_unit, entry_unit, np.inf)
        used = probes[: math.ceil(EQUATIONS_PER_WEIGHT * len(basis) / is_latent.sum())]
        units = np.tile(unit, len(used))
        products = np.array([(used @ curvature.matrix(x)).ravel() * units for x in basis])
        return CombinedEntries(used, np.linalg.pinv(products).T * units, basis)

    def error_at(change: np.ndarray, lowest: float) -> float:
        """The sum's error at such a change of the scales. If that is large, it gains a matrix.

        It is NaN where the sum does not matter, as the scales' log-density is below `lowest`.
        """
        point = anchor.followed(change)
        point[~is_latent] += change
        gaussian = Gaussian(laplace, entries := curvature.entries(point))
        if not gaussian.is_positive or laplace.marginal(point, gaussian) < lowest:
            return np.nan
        used, weigher, basis = combination(len(matrices))
        products = (used @ gaussian.matrix).ravel().astype(dtype)
        summed = weigher.astype(dtype) @ products @ basis.astype(dtype)
        wrong = curvature.matrix(summed) - gaussian.matrix
        offset = is_latent * (wrong @ gaussian.solve(gaussian.draw_gradient(rng)))
        if (error := offset @ gaussian.solve(offset)) >= MAX_ERROR:
            matrices.append(entries)
        return error

    offsets = (points - anchor.position)[:, ~is_latent]
    farthest = offsets[np.argsort(-np.linalg.norm(offsets / sd, axis=1))[:MAX_CHAINS]]
    for change in farthest[np.linalg.norm(farthest / sd, axis=1) > FAR]:
        error_at(change, -np.inf)
    # A matrix that hardly shows near the anchor can spoil the sum in a scale's long tail.
    lowest = laplace.marginal(anchor.position) - NEGLIGIBLE
    for change in np.concatenate([np.diag(sd), -np.diag(sd)]):
        for reach in TAIL_REACHES:
            if not np.isnan(error_at(reach * change, lowest)):
                break
    most, errors = len(matrices) + MATRICES_PER_SCALE * (len(sd) + 1), []
    for change in SPREAD * sd * rng.normal(size=(3 * most, len(sd))):
        if not np.isnan(error := error_at(change, lowest)):
            errors.append(error)
        if len(errors) >= PASSES and max(errors[-PASSES:]) < MAX_ERROR:
            return combination(len(matrices))
        if len(matrices) >= most:
            break
    is_usable = len(errors) >= PASSES and np.median(errors[-PASSES:]) < USABLE_ERROR
    return combination(len(matrices)) if is_usable else None
