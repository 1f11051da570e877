"""From a density and a few points of its chains to the map that the structured kernel needs."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from mcjax.geometry.bounds import Unbounding, find_unbounding
from mcjax.geometry.conditional import Anchor, ColouredEntries, CombinedEntries, ConditionalMap
from mcjax.geometry.margins import Copula
from mcjax.geometry.structure.basis import find_basis
from mcjax.geometry.structure.derivatives import Derivatives
from mcjax.geometry.structure.elimination import Ordering, order_for_elimination
from mcjax.geometry.structure.hessian import Colouring, SparseCurvature
from mcjax.geometry.structure.laplace import LaplaceApproximation
from mcjax.geometry.structure.pattern import find_pattern, symmetric_pattern
from mcjax.geometry.structure.scales import MAX_SCALES, find_scales, runaway_scale
from mcjax.geometry.unsuited import UnsuitedError
from mcjax.target.layout import Layout
from mcjax.target.model import Model

# The scales are looked for at so many points.
NUM_POINTS = 3
# Of so many draws of an approximation that ignores the bounds, this share must lie within them.
NUM_DRAWS, MIN_INSIDE = 32, 0.3
# Beyond this Fisher divergence for each latent variable, the Gaussian is no guide to them.
MAX_MISFIT = 1.0
# A scale is far out from so many standard deviations.
FAR = 6
# A weighted sum of matrices loses digits in a funnel's neck, so float32 reads the entries by colour
# unless that takes more products than this.
FLOAT32_COLOURS = 16
# Up to this size an untuned map reads the whole Hessian. Above it, that is taken to be diagonal.
MAX_FULL_SIZE = 64


def analyse(
    model: Model,
    points: np.ndarray,
    given: np.ndarray | None,
    max_updates: float,
    likely: Sequence[int] = (),
) -> tuple[ConditionalMap, Copula, np.ndarray, Unbounding | None]:
    """The map around the posterior's centre, a proposal for its scales, and better `points`.

    It also gives the change of coordinates under which the map holds, if it needs one.

    Args:
        points: where the chains are, in rows.
        given: the indices of the scales, or None to find them.
        max_updates: the most operations that a factorisation may take.
        likely: indices that are taken for scales too, if there is room for them.

    Raises:
        UnsuitedError: with the reason why there is no such map.
    """
    derivatives, size = Derivatives(model), model.layout.size
    pattern, outer = find_pattern(derivatives, points[:2])
    whole = _confirmed(
        SparseCurvature(derivatives, pattern, outer, np.ones(size, bool)), points[:2]
    )
    # A matrix that is too costly even without its heaviest rows is not worth a search for scales.
    heaviest = np.argsort(-np.diff(whole.pattern.indptr))[:MAX_SCALES]
    order_for_elimination(whole.without(heaviest if given is None else given).pattern, max_updates)

    def fitted(
        scales: np.ndarray, start: np.ndarray
    ) -> tuple[LaplaceApproximation, Ordering, np.ndarray, np.ndarray]:
        curvature = whole.without(scales)
        ordering = order_for_elimination(curvature.pattern, 2 * max_updates)
        laplace, spread = (
            LaplaceApproximation(curvature, ordering.order),
            points[:, ~curvature.is_free].std(0),
        )
        return laplace, ordering, *laplace.fit(start, np.where(spread > 0, np.fmin(spread, 1), 1))

    scales = find_scales(whole, points[:NUM_POINTS]) if given is None else given
    if len(both := np.union1d(scales, likely).astype(int)) <= MAX_SCALES:
        scales = both
    start = np.median(points, axis=0)
    laplace, ordering, centre, covariance = fitted(scales, start)
    if given is None:
        missed = runaway_scale(laplace.curvature, points, centre)
        if missed is not None and len(scales) < MAX_SCALES:
            scales = np.union1d(scales, [missed])
            laplace, ordering, centre, covariance = fitted(scales, start)
        # The chains may have been where a scale was too large to show. The fit knows better.
        offsets = laplace.draw_offsets(centre, 2 * NUM_POINTS)
        more = find_scales(laplace.curvature, centre + offsets[::2], offsets[1::2])
        if 0 < len(more) <= MAX_SCALES - len(scales):
            laplace, ordering, centre, covariance = fitted(np.append(scales, more), centre)
    curvature, combined, sd = laplace.curvature, None, np.sqrt(np.diag(covariance))
    unbounding, misfit = _best_coordinates(laplace, centre)
    if not misfit < MAX_MISFIT:
        raise UnsuitedError("the latent variables are far from Gaussian", is_final=False)

    points = seen = _brought_in(laplace, centre, sd, points)
    if unbounding is None:
        anchor = laplace.anchor_at(centre, sd)
    else:  # a conditional mode may lie beyond the bounds, so the anchor cannot follow it
        derivatives.unbounding, seen = unbounding, unbounding.places(points)
        anchor = _fixed_anchor(unbounding.places(centre), len(sd))
    if len(curvature.probes) > (1 if derivatives.dtype == np.float64 else FLOAT32_COLOURS):
        combined = find_basis(laplace, anchor, sd, seen)
    if combined and len(combined.probes) >= len(curvature.probes):
        combined = None
    anchor = Anchor(*(x.astype(derivatives.dtype) for x in anchor))
    proposal = Copula.around(anchor.position[~curvature.is_free], covariance)
    transport = conditional_map(curvature, ordering, anchor, curvature.outer, combined)
    return transport, proposal, points, unbounding


def _best_coordinates(
    laplace: LaplaceApproximation, centre: np.ndarray
) -> tuple[Unbounding | None, float]:
    """The change of coordinates, if any, under which the Gaussian fits best, and its misfit."""
    derivatives, misfit = laplace.curvature.derivatives, laplace.misfit(centre)
    unbounding = find_unbounding(derivatives.states, centre, laplace.curvature.is_free)
    if unbounding is None:
        return None, misfit
    derivatives.unbounding, places, other = unbounding, unbounding.places(centre), np.inf
    with suppress(UnsuitedError):
        if (
            unbounding.is_inside(places + laplace.draw_offsets(places, NUM_DRAWS)).mean()
            > MIN_INSIDE
        ):
            other = laplace.misfit(places)
    derivatives.unbounding = None
    return (unbounding, other) if other < misfit else (None, misfit)


def _fixed_anchor(position: np.ndarray, num_scales: int) -> Anchor:
    no_ramps = np.zeros((0, num_scales), position.dtype)
    return Anchor(
        position, np.zeros((0, num_scales, len(position)), position.dtype), no_ramps, no_ramps
    )


def _brought_in(
    laplace: LaplaceApproximation, centre: np.ndarray, sd: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """`points`, with draws at the centre in place of those whose scales have negligible mass.

    The map is no guide so far out, so such a chain may never come in by itself. One that does
    spoils the proposal's fit on its way.
    """
    distances = abs((points - centre)[:, ~laplace.curvature.is_free] / sd)
    is_stranded, points = (distances > FAR).any(1), points.copy()
    if is_stranded.any():
        is_stranded[is_stranded] = laplace.are_negligible(centre, points[is_stranded])
    if is_stranded.any():
        points[is_stranded] = centre + laplace.draw_offsets(centre, is_stranded.sum())
    return points


def conditional_map(
    colouring: Colouring,
    ordering: Ordering,
    anchor: Anchor,
    outer: np.ndarray,
    combined: CombinedEntries | None,
) -> ConditionalMap:
    """The map in the dtype of its anchor. It reads the entries by colour unless `combined`."""
    dtype, places = anchor.position.dtype, ordering.place(colouring.rows, colouring.columns)
    entries: ColouredEntries | CombinedEntries
    if combined is None:
        sources = np.full(ordering.num_values, colouring.probes.size, np.uint32)
        sources[places] = colouring.sources
        entries = ColouredEntries(colouring.probes.astype(dtype), sources)
    else:
        basis = np.zeros((len(combined.basis), ordering.num_values), dtype)
        basis[:, places] = combined.basis
        entries = CombinedEntries(
            combined.probes.astype(dtype), combined.weigher.astype(dtype), basis
        )
    return ConditionalMap(
        np.flatnonzero(~colouring.is_free).astype(np.uint32),
        colouring.is_free,
        anchor,
        entries,
        outer.astype(dtype),
        ordering.elimination,
    )


def _confirmed(curvature: SparseCurvature, points: np.ndarray) -> SparseCurvature:
    """Without the entries that are zero at `points`, and checked to hold all that are not."""
    size, eps = points.shape[1], np.finfo(curvature.derivatives.dtype).eps
    entries = np.array([curvature.entries(point) for point in points])
    vector, matrix = 1 + np.random.default_rng(0).random((size,)), curvature.matrix(entries[-1])
    outer = abs(curvature.outer)
    error = abs(curvature.times(points[-1], vector[None])[0] - matrix @ vector)
    if not (error <= eps**0.4 * (abs(matrix) @ vector + outer @ vector @ outer)).all():
        raise UnsuitedError("the pattern of the Hessian changes from place to place", is_final=True)
    kept = np.flatnonzero(entries.any(0))
    pattern = symmetric_pattern(curvature.rows[kept], curvature.columns[kept], size)
    return SparseCurvature(curvature.derivatives, pattern, curvature.outer, curvature.is_free)


def untuned_map(layout: Layout, scales: np.ndarray) -> tuple[ConditionalMap, Copula]:
    """The map anchored at zero, and a standard normal proposal.

    It needs no look at the density, so it serves a structured kernel in a user's own loop.
    """
    size, count = layout.size, len(scales)
    pattern = symmetric_pattern(*np.triu_indices(size if size <= MAX_FULL_SIZE else 0), size)
    colouring = Colouring(pattern, np.isin(np.arange(size), scales, invert=True))
    ordering = order_for_elimination(colouring.pattern, np.inf)
    origin = _fixed_anchor(np.zeros(size, layout.dtype), count)
    no_outer = np.zeros((0, size))
    proposal = Copula.around(np.zeros(count, layout.dtype), np.eye(count))
    return conditional_map(colouring, ordering, origin, no_outer, None), proposal
