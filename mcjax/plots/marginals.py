"""The distribution of one scalar, or of each pair."""

from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np

from mcjax import diagnostics
from mcjax._util.arguments import as_count, require_callable
from mcjax.errors import ArgumentError
from mcjax.plots.panels import (
    ACCENT,
    ALARM,
    MAIN,
    Names,
    choose,
    is_constant,
    legend,
    new_figure,
    panels,
)
from mcjax.result import Result

# The share of draws left off each end, so that a heavy tail does not squash the rest.
CLIPPED = 0.001
MAX_BINS, CURVE_POINTS = 80, 300
DEFAULT_PAIRED, MAX_PAIRED, MAX_DIVERGENCES = 4, 10, 1000


def histogram(
    draws: Any,
    names: Names = None,
    *,
    density: Callable[[Any], Any] | None = None,
    weights: Any = None,
    bins: Any = None,
    ax: Any = None,
) -> Any:
    """The pooled draws of each scalar, as a density.

    Args:
        density: a normalised density to draw over them, such as a SciPy `pdf`. It is called on
            an array of points: the integers, if the draws are integers.
        weights: one for each draw.
        bins: a number of bins, or their edges.
    """
    scalars = choose(draws, names)
    if density is not None:
        require_callable("density", density)
    figure, axes = panels([*scalars], ax)
    for panel, values in zip(axes, scalars.values(), strict=True):
        if bins is None and is_constant(values):
            # A bar of any width would look like a uniform distribution.
            panel.axvline(values.flat[0], color=MAIN, label="draws")
            panel.set(xlabel=f"always {values.flat[0]:.6g}", yticks=[])
            continue
        edges = bins if np.ndim(bins) else _edges(values, bins, weights)
        heights, edges = diagnostics.histogram(values, edges, weights=weights)
        panel.stairs(heights, edges, fill=True, color=MAIN, alpha=0.5, label="draws")
        if density is not None:
            points, marker = np.linspace(edges[0], edges[-1], CURVE_POINTS), ""
            if _is_whole(values):
                points, marker = np.unique(np.round(points[1:-1])), "."
            panel.plot(points, density(points), color=ACCENT, marker=marker, label="density")
    if density is not None:
        legend(axes, ax is None)
    return figure


def pairs(draws: Any, names: Names = None) -> Any:
    """The joint density of each pair of scalars, with a result's divergent draws in red.

    Scalars that never change have no density, and are left out.
    """
    scalars = choose(draws, names, DEFAULT_PAIRED, MAX_PAIRED, constants=False)
    if len(scalars) < 2:
        raise ArgumentError("pairs needs two scalars that vary. Pass more names, or use histogram.")
    stats = draws.stats if isinstance(draws, Result) else {}
    divergent = np.flatnonzero(stats.get("diverging", False))
    marked = divergent[:: max(-(-len(divergent) // MAX_DIVERGENCES), 1)]

    side = len(scalars) - 1
    figure = new_figure(2.2 + 2 * side, 1.8 + 1.8 * side)
    axes = figure.subplots(side, side, sharex="col", sharey="row", squeeze=False)
    for panel in axes[np.triu_indices(side, 1)]:
        panel.remove()
    columns = [(name, x.ravel(), _edges(x)) for name, x in scalars.items()]
    for i, j in combinations(range(side + 1), 2):
        (x_name, x, x_edges), (y_name, y, y_edges) = columns[i], columns[j]
        panel = axes[j - 1, i]
        counts = np.histogram2d(x, y, (x_edges, y_edges))[0].T
        # The root keeps the tails visible beside the peak.
        shades = np.ma.masked_equal(np.sqrt(counts), 0)
        panel.pcolormesh(x_edges, y_edges, shades, cmap="Blues", vmin=0, rasterized=True)
        if len(marked):
            panel.scatter(x[marked], y[marked], 6, ALARM, linewidths=0)
        panel.set_xlabel(x_name, parse_math=False)
        panel.set_ylabel(y_name, parse_math=False)
        panel.label_outer()
    if len(marked):
        title = f"{len(marked):,} of {len(divergent):,} divergent draws shown"
        figure.suptitle(title, color=ALARM, fontsize="medium")
    return figure


def _edges(values: np.ndarray, bins: Any = None, weights: Any = None) -> np.ndarray:
    lower, upper = diagnostics.quantile_interval(values, 1 - 2 * CLIPPED, weights=weights)
    if lower == upper or (bins is None and _is_whole(values)):
        width = max(np.ceil((upper - lower) / MAX_BINS), 1)
        return np.arange(lower - 0.5, upper + width, width)
    bins = min(int(2 * values.size ** (1 / 3)), MAX_BINS) if bins is None else bins
    return np.linspace(lower, upper, as_count("bins", bins) + 1)


def _is_whole(values: np.ndarray) -> bool:
    return bool((values == np.round(values)).all())
