"""An estimate as its samples come in."""

from typing import Any

import jax
import numpy as np

from mcjax._util.arguments import as_probability
from mcjax.checks.averages import average
from mcjax.diagnostics.quantities import MIN_DRAWS_TO_SPLIT
from mcjax.errors import ArgumentError
from mcjax.estimate import Estimate
from mcjax.plots.panels import ACCENT, MAIN, Names, choose, legend, panels
from mcjax.result import Result
from mcjax.target.layout import Layout

NUM_POINTS = 24
# The intervals of fewer samples are so wide that they would flatten the rest.
MIN_SAMPLES = 64

# The counts of samples, and at each the estimate and the two ends of its interval.
Path = tuple[Any, Any, Any, Any]


def running(
    estimate: Any, names: Names = None, *, truth: Any = None, prob: float = 0.95, ax: Any = None
) -> Any:
    """An estimate against the number of samples so far, in a band that is its interval.

    Args:
        estimate: an `Estimate` from `expectation` or `integrate`; or draws, whose mean is shown
            with an error that allows for autocorrelation.
        truth: a value to mark, or one for each panel.
        prob: the level of the interval.
    """
    prob = as_probability("prob", prob)
    if isinstance(estimate, Estimate):
        paths = _recorded(estimate, names, prob)
    else:
        groups = estimate.num_superchains if isinstance(estimate, Result) else None
        paths = {name: _of_mean(x, groups, prob) for name, x in choose(estimate, names).items()}
    if np.size(truth) not in (1, len(paths)):
        raise ArgumentError(f"truth has {np.size(truth)} values. Pass one, or {len(paths)}.")
    figure, axes = panels([*paths], ax)
    truths = np.broadcast_to(np.ravel(truth), len(paths))
    for panel, (counts, value, lower, upper), mark in zip(
        axes, paths.values(), truths, strict=True
    ):
        label = f"{100 * prob:g}% interval"
        panel.plot(counts, value, color=MAIN, label="estimate")
        panel.fill_between(counts, lower, upper, color=MAIN, alpha=0.25, linewidth=0, label=label)
        if mark is not None:
            panel.axhline(mark, color=ACCENT, linestyle="--", label="truth")
        panel.set(xscale="log", xlabel="samples")
        _label_counts(panel.xaxis, counts)
    legend(axes, ax is None)
    return figure


def _recorded(estimate: Estimate, names: Names, prob: float) -> dict[str, Path]:
    history = estimate.running
    if history is None:
        raise ArgumentError(
            "This estimate has no running record. Pass one from mcjax.expectation or "
            "mcjax.integrate, or pass the result or the draws themselves."
        )
    # The history passes for one chain. An early interval may be unbounded, and is left blank.
    value, lower, upper = (
        choose(jax.tree.map(lambda x: np.asarray(x)[None], tree), names, finite=False)
        for tree in (history.value, *history.interval(prob))
    )
    counts = np.asarray(history.num_samples)
    kept = counts >= min(MIN_SAMPLES, counts[-1] / 8)
    return {
        x: (counts[kept], value[x][0, kept], lower[x][0, kept], upper[x][0, kept]) for x in value
    }


def _of_mean(values: np.ndarray, num_superchains: int | None, prob: float) -> Path:
    num_chains, num_draws = values.shape
    if num_draws <= MIN_DRAWS_TO_SPLIT:
        raise ArgumentError(
            f"estimate has {num_draws} draws in each chain. Pass more than {MIN_DRAWS_TO_SPLIT}."
        )
    lengths = np.unique(np.geomspace(MIN_DRAWS_TO_SPLIT, num_draws, NUM_POINTS).round().astype(int))
    layout = Layout.of(0.0)
    estimates = [average(values[:, :n, None], layout, num_superchains) for n in lengths]
    lower, upper = np.transpose([x.interval(prob) for x in estimates])
    return num_chains * lengths, [x.value for x in estimates], lower, upper


def _label_counts(axis: Any, counts: np.ndarray) -> None:
    from matplotlib import ticker

    # A short range would hold only one power of ten, or none.
    axis.set_major_locator(
        ticker.LogLocator(subs=(1, 2, 5) if counts[-1] < 100 * counts[0] else (1,))
    )
    axis.set_major_formatter(ticker.EngFormatter(sep=""))
    axis.set_minor_formatter(ticker.NullFormatter())
