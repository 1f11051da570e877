"""Figures that stay legible with thousands of chains. They need matplotlib.

Each takes a `Result`, or arrays `(chain, draw, ...)` in any pytree, and returns a `Figure`.
`names` picks scalars or whole arrays, as the summary writes them; by default, the first few.
`ax` gives Axes to draw on, one for each panel.
"""

from mcjax.plots.chains import autocorrelation, ranks, trace
from mcjax.plots.estimates import running
from mcjax.plots.marginals import histogram, pairs

__all__ = ["autocorrelation", "histogram", "pairs", "ranks", "running", "trace"]
