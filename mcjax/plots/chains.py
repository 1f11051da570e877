"""How the chains move, and whether they agree."""

from typing import Any

import numpy as np

from mcjax import diagnostics
from mcjax._util.arguments import as_count
from mcjax.plots.panels import ACCENT, ALARM, MAIN, Names, choose, legend, panels

# Fewer chains than this are each drawn, as their quantiles would say little.
MIN_CHAINS_FOR_BANDS = 8
MAX_POINTS = 1000
RANK_BINS, MAX_RANK_ROWS = 20, 32


def trace(draws: Any, names: Names = None, *, ax: Any = None) -> Any:
    """The spread of all chains at each draw, and the chains with the lowest and highest mean.

    Level bands show that the ensemble has settled. A stuck chain shows as a flat line.
    """
    scalars = choose(draws, names)
    figure, axes = panels([*scalars], ax)
    for panel, values in zip(axes, scalars.values(), strict=True):
        steps = np.arange(0, values.shape[1], -(-values.shape[1] // MAX_POINTS))
        shown = values[:, steps]
        panel.set_xlabel("draw")
        if len(values) < MIN_CHAINS_FOR_BANDS:
            panel.plot(steps, shown.T, linewidth=0.6, label=_chain_labels(len(values)))
            continue
        _bands(panel, steps, shown)
        means = values.mean(1)
        panel.plot(steps, shown[means.argmin()], ACCENT, linewidth=0.6, label="lowest chain")
        panel.plot(steps, shown[means.argmax()], ALARM, linewidth=0.6, label="highest chain")
    legend(axes, ax is None)
    return figure


def ranks(draws: Any, names: Names = None, *, ax: Any = None) -> Any:
    """Where each group of neighbouring chains falls among all draws. Agreement is an even white."""
    from scipy.stats import rankdata

    scalars = choose(draws, names)
    figure, axes = panels([*scalars], ax)
    for panel, values in zip(axes, scalars.values(), strict=True):
        shares = (rankdata(values).reshape(values.shape) - 0.5) / values.size
        groups = np.array_split(shares, min(len(values), MAX_RANK_ROWS))
        rows = np.array([np.histogram(x, RANK_BINS, (0, 1))[0] / x.size for x in groups])
        # Ties leave the pooled ranks uneven, so each bin is compared with its own pooled share.
        pooled = np.histogram(shares, RANK_BINS, (0, 1))[0] / shares.size
        ratio = np.divide(rows, pooled, out=np.ones_like(rows), where=pooled > 0)
        extent = 0, 1, len(values) - 0.5, -0.5
        image = panel.imshow(ratio, "RdBu_r", aspect="auto", vmin=0, vmax=2, extent=extent)
        panel.set(xlabel="rank among all draws", ylabel="chain")
        panel.yaxis.get_major_locator().set_params(integer=True)
    figure.colorbar(image, ax=axes, label="draws, over their fair share", extend="max")
    return figure


def autocorrelation(draws: Any, names: Names = None, *, max_lag: int = 50, ax: Any = None) -> Any:
    """The autocorrelation at each lag, about the mean of all chains.

    About their own means, short or stuck chains would look better mixed than they are.
    """
    scalars, max_lag = choose(draws, names), as_count("max_lag", max_lag)
    figure, axes = panels([*scalars], ax)
    for panel, values in zip(axes, scalars.values(), strict=True):
        count, deviations = values.shape[1], values - values.mean()
        lags = np.arange(min(max_lag + 1, count))
        covariances = np.array(
            [np.einsum("ij,ij", deviations[:, k:], deviations[:, : count - k]) for k in lags]
        ) / (count - lags)
        correlations = covariances / (covariances[0] or np.nan)
        panel.fill_between(lags, correlations, color=MAIN, alpha=0.25, linewidth=0)
        panel.plot(lags, correlations, color=MAIN)
        panel.axhline(0, color="black", linewidth=0.6)
        panel.set(xlabel="lag", ylabel="autocorrelation")
        time = diagnostics.autocorrelation_time(values)
        panel.text(0.97, 0.85, f"time {time:.3g}", ha="right", transform=panel.transAxes)
    return figure


def _bands(panel: Any, steps: np.ndarray, values: np.ndarray) -> None:
    q5, q25, q50, q75, q95 = np.quantile(values, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
    shade = {"color": MAIN, "alpha": 0.25, "linewidth": 0}
    panel.fill_between(steps, q5, q95, label="middle 50% and 90% of chains", **shade)
    panel.fill_between(steps, q25, q75, **shade)
    panel.plot(steps, q50, color=MAIN, label="median")


def _chain_labels(count: int) -> Any:
    return [f"chain {i}" for i in range(count)] if count > 1 else None
