"""Fit a `Rescaling` to a density, by probing it at several values of each scale.

The probes are made with all but the scales at zero. A scale then moves no effect of a model that
is not centred, so the likelihood's own curvature stays as it is, whatever its form.

A scale is kept for what it buys. Its gradient's spread among the chains' points is the inverse of
how far it can move in a step. Carrying the latent variables along must not make that worse.
"""

from typing import NamedTuple

import jax
import numpy as np

from mcjax.geometry.lanczos import Evaluate
from mcjax.geometry.locations import MIN_FOLLOWERS, find_locations
from mcjax.geometry.points import at_most
from mcjax.geometry.rescaling import MAX_LOG_RATIO, Rescaling, SparseLinear
from mcjax.geometry.scale_probes import (
    FEW_PROBES,
    MANY_PROBES,
    CurvatureReader,
    Scale,
    as_scale,
    candidates,
    shifted,
)
from mcjax.state import State

# A fit reads at most so many points, and so many values.
MAX_POINTS, MAX_VALUES = 512, 2**21
# A gradient has vanished if this share of it is left, and two means are the same if they differ by
# this share of a standard deviation.
NEGLIGIBLE = 0.05
# The search ends after so many more candidates in a row have failed than have passed, or after so
# many in all.
PATIENCE, MAX_CANDIDATES = 12, 2048
# A variable follows at most so many scales. Under a horseshoe prior it has three.
MAX_PARENTS = 3
# A prior's sd is a power of its scale. This is well below the half that a variance has.
MIN_SLOPE = 0.2
# Either part of a variable's curvature is taken to be at least this share of the other.
MIN_PART = 1e-4
# The map may shorten the steps of a scale by the first factor, as it also evens out their length.
# It must lengthen them by the second, multiplied over all the scales.
MAX_LOSS, MIN_GAIN = 1.4, 1.2


class _Law(NamedTuple):
    """How a scale acts on its latent variables.

    Attributes:
        latent: their indices.
        slopes: of log t, for each of them.
        saturation: the share of 1 / t² that is its floor, at the centre.
    """

    scale: Scale
    latent: np.ndarray
    slopes: np.ndarray
    saturation: np.ndarray
    is_noncentred: bool


def find_rescaling(
    evaluate: Evaluate, position: np.ndarray, gradient: np.ndarray
) -> Rescaling | None:
    """The map for points in rows, or None if none lets a scale move much further in a step."""
    position, gradient = fitted_points(position, gradient)
    reader = CurvatureReader(evaluate, position, gradient)
    origin, laws = _find_laws(reader)
    while laws:
        rescaling = _assembled(reader, origin, laws).refitted(position, gradient)
        pulled = rescaling.to_reference(State(position, 0, gradient)).gradient
        indices = [law.scale.coordinate for law in laws]
        gains = _spread(gradient[:, indices]) / _spread(pulled[:, indices])
        is_kept = gains * MAX_LOSS > 1
        if is_kept.all():
            return (
                _cast(rescaling, position.dtype) if np.log(gains).sum() > np.log(MIN_GAIN) else None
            )
        laws = [law for law, flag in zip(laws, is_kept, strict=True) if flag]
    return None


def fitted_points(position: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As many of the rows as a fit reads."""
    limit = int(np.clip(MAX_VALUES // position.shape[1], 16, MAX_POINTS))
    return at_most(position, limit), at_most(gradient, limit)


def _find_laws(reader: CurvatureReader) -> tuple[np.ndarray, list[_Law]]:
    """The point at which all but the scales are zero, and the laws that show there."""
    scales, is_free, misses = [], np.ones(len(reader.unit), bool), 0
    is_taken = ~is_free
    for index in (x for x in candidates(reader)[:MAX_CANDIDATES] if not is_taken[x]):
        is_free[index], misses = False, misses + 1
        if (scale := as_scale(reader, index)) and (law := _law_of(reader, is_free, scale)):
            scales.append(scale)
            is_taken[law.latent], misses = True, 0
        else:
            is_free[index] = True
        if misses >= PATIENCE + len(scales):
            break
    # A law is read again once the other scales are in their places.
    laws = [law for scale in scales if (law := _law_of(reader, is_free, scale))]
    return np.where(is_free, 0, reader.centre), laws


def _law_of(reader: CurvatureReader, is_free: np.ndarray, scale: Scale) -> _Law | None:
    """The law of a scale that multiplies its variables or is their prior's sd; or else None.

    At zero, the gradient of a variable that is not centred is in proportion to t. That of a centred
    one holds its prior's mean times t².
    """
    origin = np.where(is_free, 0, reader.centre)
    points = shifted(origin, scale.coordinate, [-scale.shift, scale.shift, scale.far_shift])
    further = shifted(origin, scale.coordinate, [0, -scale.far_shift])
    gradient, weights = reader.gradients(np.vstack([points, further])), scale.influence * is_free
    force = gradient[:2] - gradient[2]
    slopes = np.log(force[1] / force[0]) / (2 * scale.shift)

    def varying_curvature(is_moved: np.ndarray) -> np.ndarray:
        curvature = reader.read(
            points, reader.steps(2 if is_moved.sum() == 1 else FEW_PROBES, is_moved)
        )[1]
        return curvature[:2] - curvature[2]

    vanishes = is_free & (abs(gradient[2]) < NEGLIGIBLE * abs(force).max(0)) & np.isfinite(slopes)
    if vanishes.any():
        curvature = varying_curvature(vanishes)
        powers = 4 * scale.shift * slopes / np.log(curvature[1] / curvature[0])
        if weights @ (abs(powers - 1) < 0.5) > weights @ vanishes / 2:
            ratios = (gradient[[0, 1, 3, 4]] - gradient[2])[:, vanishes]
            return _Law(scale, np.flatnonzero(vanishes), *_saturating(ratios, scale.shift), True)

    # The noise of the data acts as a prior would, but its means differ from variable to variable.
    curvature = varying_curvature(is_free)
    slopes, means = np.log(curvature[1] / curvature[0]) / (4 * scale.shift), force[1] / curvature[1]
    is_member = (
        is_free & (abs(curvature).max(0) * reader.unit**2 > MIN_PART) & np.isfinite(slopes + means)
    )
    common = np.median(means[is_member]) if is_member.sum() >= MIN_FOLLOWERS else 0
    is_member &= (abs(means - common) < NEGLIGIBLE * reader.unit) & (abs(slopes) > MIN_SLOPE)
    if (abs(common) > NEGLIGIBLE * reader.unit[is_member]).any():
        # The intercept of a Poisson model passes so far, but its force is not zero at that mean.
        left = np.diff(reader.gradients(points[1:] + common * is_member), axis=0)[0]
        is_member &= abs(left) < NEGLIGIBLE * abs(force[1])
    if weights @ is_member > weights.sum() / 2:
        slopes = slopes[is_member]
        return _Law(scale, np.flatnonzero(is_member), slopes, 0 * slopes, False)
    return None


def _saturating(ratios: np.ndarray, shift: float) -> tuple[np.ndarray, np.ndarray]:
    """Slopes and saturations, from multiples of t: below, above, at the centre, and at its most."""
    inverses = ratios**-2
    floor = np.where(inverses[3] < inverses[:3].min(0), inverses[3], 0)
    below, above = inverses[:2] - floor
    return np.log(below / above) / (4 * shift), floor / inverses[2]


def _assembled(reader: CurvatureReader, origin: np.ndarray, laws: list[_Law]) -> Rescaling:
    """The map with no offsets."""
    centre, size = reader.centre, len(origin)
    parents, slopes, saturation = _strongest(laws, reader.spread)
    is_latent, leaders = slopes[0] != 0, [laws[i] for i in np.unique(parents[0, slopes[0] != 0])]
    is_noncentred = is_latent & np.array([law.is_noncentred for law in laws])[parents[0]]

    def far_from(point: np.ndarray, laws: list[_Law]) -> np.ndarray:
        point = point.copy()
        point[[law.scale.coordinate for law in laws]] += [law.scale.far_shift for law in laws]
        return point

    steps = reader.orthogonal_steps(is_latent)
    whole, fixed = reader.read(np.stack([centre, far_from(centre, leaders)]), steps)[1]
    varying = whole - fixed
    pivot = SparseLinear(np.zeros((0, size), np.uint32), np.zeros((0, size)), np.zeros(size))
    if (is_centred := is_latent & ~is_noncentred).any():
        steps, far = (
            reader.steps(MANY_PROBES, is_centred),
            far_from(origin, [x for x in leaders if not x.is_noncentred]),
        )
        pulls = reader.gradients(origin + steps) - reader.gradients(far + steps)
        pivot, prior = find_locations(origin + steps, pulls, is_centred)
        varying = np.where(is_centred, prior, varying)
        is_latent[pivot.sources] = False

    is_latent &= np.isfinite(fixed + varying) & (np.maximum(fixed, varying) > 0)
    fixed, varying = np.maximum(fixed, MIN_PART * varying), np.maximum(varying, MIN_PART * fixed)
    squared_ratio = np.where(is_latent, varying / fixed, 0)
    indices, slopes = (
        np.array([law.scale.coordinate for law in laws], np.uint32)[parents],
        slopes * is_latent,
    )
    level = np.log(squared_ratio / (1 - saturation)) / 2 - (slopes * centre[indices]).sum(0)
    return Rescaling(
        log_ratio=SparseLinear(indices, slopes, np.where(is_latent, level, -MAX_LOG_RATIO)),
        floor=np.where(is_latent, saturation / squared_ratio, 0),
        pivot=SparseLinear(pivot.indices, *(np.where(is_latent, x, 0) for x in pivot[1:])),
        offset=np.zeros(size),
        unit=np.sqrt(1 + squared_ratio),
        is_noncentred=is_noncentred,
        precision=np.where(is_latent, fixed, 1),
    )


def _strongest(laws: list[_Law], spread: np.ndarray) -> tuple[np.ndarray, ...]:
    """The laws that act most on each coordinate.

    This gives their numbers and slopes as `(parent, size)`, and the saturation under the first.
    """
    latent, slopes, saturation = (np.concatenate([law[i] for law in laws]) for i in (1, 2, 3))
    numbers = np.repeat(np.arange(len(laws)), [len(law.latent) for law in laws])
    influence = abs(slopes) * spread[[law.scale.coordinate for law in laws]][numbers]
    order = np.lexsort((-influence, latent))
    rank = np.arange(len(order)) - np.searchsorted(latent[order], latent[order])
    order, rank = order[rank < MAX_PARENTS], rank[rank < MAX_PARENTS]

    def by_rank(values: np.ndarray) -> np.ndarray:
        table = np.zeros((rank.max() + 1, len(spread)), values.dtype)
        table[rank, latent[order]] = values[order]
        return table

    return by_rank(numbers), by_rank(slopes), by_rank(saturation)[0]


def _spread(values: np.ndarray) -> np.ndarray:
    """The mean deviation of each column. In a funnel the variance may be infinite."""
    return abs(values - np.median(values, axis=0)).mean(0)


def _cast(rescaling: Rescaling, dtype: np.dtype) -> Rescaling:
    return jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, rescaling)
