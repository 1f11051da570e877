"""Simulation-based calibration (Talts et al. 2018).

If parameters are drawn from the prior and data from those, then the parameters are one more draw
from the posterior of those data. So their ranks among the draws of a right fit are uniform.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from mcjax._util.arguments import as_count, key_words
from mcjax.diagnosis import Diagnosis, Problem, listed, warn_unless_ok
from mcjax.engine.many.batches import Batches, with_least_goal
from mcjax.errors import ArgumentError
from mcjax.result import Result
from mcjax.state import take
from mcjax.target.layout import Layout
from mcjax.validation import failures, uniformity
from mcjax.validation.ranking import Ranker

# The chance that the ranks of a right model fail the test, over all its quantities together.
FALSE_ALARM = 0.01
# Fewer data sets could show hardly any fault.
MIN_DATA_SETS = 10
# A prior often allows a few data sets that are hard to fit. More than this share is a problem.
TOLERATED_FAILURES = 0.05
LOG_DENSITY = "log-density"

# From a seed and a count to positions from the prior, and data sets, each stacked on a first axis.
Simulate = Callable[[np.ndarray, int], tuple[Any, Any]]


class Tested(NamedTuple):
    """The ranks of one quantity, and the band that their distribution function must stay in."""

    name: str
    ranks: np.ndarray
    band: uniformity.Band

    @property
    def excess(self) -> float:
        return self.band.excess(self.ranks)


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """The outcome of simulation-based calibration.

    Attributes:
        ranks: laid out like the draws, with a first axis of data sets. Each is the share of a
            fit's draws that lie below the true value, or NaN if the fit has no draws.
        ok: for each data set, whether the diagnosis of its fit is ok.
        diagnosis: it fails if the ranks are not uniform, or if many fits failed.
    """

    ranks: Any
    ok: np.ndarray
    diagnosis: Diagnosis
    _tested: list[Tested]

    def plot(self, names: Any = None, *, ax: Any = None) -> Any:
        """The distribution function of the ranks less the uniform one, in the band of the test.

        A hump means draws that are too high, and a dip draws that are too low. A hump and then a
        dip means a posterior that is too narrow, and the reverse one that is too wide.

        Args:
            names: scalars or whole arrays, or "log-density". By default, the least uniform few.
            ax: Axes to draw on, one for each panel.

        Returns:
            A matplotlib `Figure`.
        """
        from mcjax.plots.calibration import rank_bands

        curves = {
            x.name: np.stack([uniformity.counts_on_grid(x.ranks), *x.band]) / len(x.ranks)
            for x in self._tested
        }
        worst_first = [x.name for x in sorted(self._tested, key=lambda x: -x.excess)]
        return rank_bands(uniformity.GRID, curves, worst_first, names, ax)

    def __repr__(self) -> str:
        size = f"{len(self.ok):,} data sets, {len(self._tested):,} quantities"
        return f"Calibration: {size}\n{self.diagnosis}"


def calibrate(
    simulate: Simulate,
    model_for: Callable[[Any], Any],
    init: Any,
    key: Any,
    num_data_sets: Any,
    options: dict[str, Any],
) -> Calibration:
    """`model_for(data_set)` has the methods `logdensity` and `track` of a position like `init`."""
    began, seed = time.monotonic(), key_words(key)
    count, options = as_count("num_data_sets", num_data_sets, MIN_DATA_SETS), _completed(options)
    batches = Batches(
        lambda x, data: model_for(data).logdensity(x), Result._of, seed, began, options
    )
    truths, data = simulate(seed, count)
    ranker = Ranker(model_for, init, take(data, 0))
    # A start at the truth would flatter the sampler, but some data rule out the model's own.
    inits = [
        init if ranker.is_possible(init, take(data, i)) else take(truths, i) for i in range(count)
    ]

    ranks, ok = np.full((count, ranker.layout.size + 1), np.nan), np.zeros(count, bool)
    failed, rng = {}, np.random.default_rng([*seed, 1])
    for fit in batches.fit("calibrating", inits, lambda numbers: take(data, numbers)):
        ok[fit.number] = fit.diagnosis.ok
        if not fit.diagnosis.ok:
            failed[f"data set {fit.number}"] = fit.diagnosis
        if fit.draws is not None:
            truth, data_set = take((truths, data), fit.number)
            ranks[fit.number] = ranker.ranks(truth, fit, data_set, options.get("target_ess"), rng)

    tested = list(_tested(ranks, ranker.layout))
    problems, notes = _rank_problems(tested), []
    if batches.cut_short:
        problems += (failures.unfinished(batches.cut_short, count - ok.sum() - len(failed)),)
    if len(failed) > TOLERATED_FAILURES * count:
        problems += failures.summed_up(failed, "the fit to")
    if failed:
        kinds = sorted({x.problems[0].kind for x in failed.values()})
        notes.append(f"{len(failed):,} of {count:,} fits are not ok ({listed(kinds)}).")
    diagnosis = Diagnosis(problems, tuple(notes))
    warn_unless_ok(diagnosis)
    laid_out = jax.tree.unflatten(ranker.layout.tree, [x.free(ranks) for x in ranker.layout.leaves])
    return Calibration(laid_out, ok, diagnosis, tested)


def _completed(options: dict[str, Any]) -> dict[str, Any]:
    for name in options.keys() & {"data", "track", "keep_draws", "warm_start"}:
        raise ArgumentError(
            f"{name} has no use here: calibrate simulates its own data, ranks the model's own "
            "variables, and returns no draws. Leave it out."
        )
    return with_least_goal(options)  # a rank is taken among fewer draws still


def _tested(ranks: np.ndarray, layout: Layout) -> Iterator[Tested]:
    """Each variable has an equal share of the false alarms, so a long one cannot drown the rest."""
    sizes = [*filter(None, layout.sizes), 1]
    levels = np.repeat(FALSE_ALARM / len(sizes) / np.array(sizes), sizes)
    for name, column, level in zip([*layout.names(), LOG_DENSITY], ranks.T, levels, strict=True):
        if len(known := column[~np.isnan(column)]):
            yield Tested(name, known, uniformity.band(len(known), level))


def _rank_problems(tested: list[Tested]) -> tuple[Problem, ...]:
    outside = sorted((x for x in tested if x.excess >= 1), key=lambda x: -x.excess)
    if not outside:
        return ()
    problem = Problem(
        "miscalibrated",
        listed(x.name for x in outside),
        f"the ranks of the true values are not uniform, which chance explains in under "
        f"{FALSE_ALARM:.0%} of right models. {_fault(outside[0])}",
        "Look for a term that the density has and the simulator lacks, such as a factor, a "
        "potential or a scale, and for a custom distribution that does not draw from its density.",
    )
    return (problem,)


def _fault(tested: Tested) -> str:
    """What is most amiss in the ranks: their mean, or their distance from the middle."""
    offsets = tested.ranks - 0.5
    # On these scales, both are uniform on (-1/2, 1/2) if all is well.
    shift, spread = offsets.mean(), (2 * abs(offsets) - 0.5).mean()
    if abs(shift) > abs(spread):
        return f"The draws of {tested.name} are too {'low' if shift > 0 else 'high'}."
    return f"The posterior of {tested.name} is too {'narrow' if spread > 0 else 'wide'}."
