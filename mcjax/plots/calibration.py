"""The ranks of simulation-based calibration, against the band that uniform ones stay in."""

from typing import Any

import numpy as np

from mcjax.diagnosis import listed
from mcjax.errors import ArgumentError
from mcjax.plots.panels import ALARM, DEFAULT_PANELS, MAIN, MAX_PANELS, Names, legend, panels


def rank_bands(
    grid: np.ndarray, curves: dict[str, np.ndarray], worst_first: list[str], names: Names, ax: Any
) -> Any:
    """Each of the `curves` has three rows: a distribution function, and the edges of its band."""
    chosen = [x for x in curves if x in worst_first[:DEFAULT_PANELS]] if names is None else []
    for wanted in [names] if isinstance(names, str) else names or ():
        if not (matches := [x for x in curves if wanted in (x, x.partition("[")[0])]):
            raise ArgumentError(f"names has {wanted!r}. Use some of {listed(curves)}.")
        chosen += matches
    if not 0 < len(chosen) <= MAX_PANELS:
        raise ArgumentError(f"names picks {len(chosen)} scalars. Pick from 1 to {MAX_PANELS}.")
    figure, axes = panels(chosen, ax)
    points = np.append(0, grid)
    for panel, name in zip(axes, chosen, strict=True):
        curve, lower, upper = np.pad(curves[name] - grid, [(0, 0), (1, 0)])
        shade = {"color": MAIN, "alpha": 0.2, "linewidth": 0}
        panel.fill_between(points, lower, upper, label="where uniform ranks stay", **shade)
        is_inside = ((lower <= curve) & (curve <= upper)).all()
        panel.plot(points, curve, color=MAIN if is_inside else ALARM)
        panel.set(xlabel="rank of the true value", ylabel="ECDF less uniform")
    legend(axes, ax is None)
    return figure
