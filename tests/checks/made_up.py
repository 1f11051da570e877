"""What the checks read, made up without running a sampler."""

import dataclasses

import numpy as np

from mcjax import kernels
from mcjax.checks.judge import judge
from mcjax.checks.observed import Observed
from mcjax.checks.tally import Tally
from mcjax.diagnostics.convergence import measure
from mcjax.state import State, Transitions
from mcjax.target.layout import Layout

NUM_CHAINS, NUM_DRAWS = 16, 400


def standard_normal(x):
    return -np.square(x).sum(-1) / 2


def normal_draws(seed=0, num_draws=NUM_DRAWS, num_chains=NUM_CHAINS):
    return np.random.default_rng(seed).normal(size=(num_chains, num_draws, 2))


@dataclasses.dataclass
class Run:
    """The draws `(chain, draw, 2)` of one data set. By default there is nothing wrong with them."""

    positions: np.ndarray = dataclasses.field(default_factory=normal_draws)
    logdensity: object = standard_normal
    gradient: object = np.negative
    record: object = None
    stats: dict = dataclasses.field(default_factory=dict)
    best_mode_was_rare: bool = False


def observed(runs, constraint=None, kernel=None, dtype=float, target_ess=None):
    layout = Layout.of(np.zeros(2, dtype), [constraint])
    positions = np.stack([run.positions for run in runs]).astype(layout.dtype)

    def of_each(function):
        return np.stack([function(run, x) for run, x in zip(runs, positions, strict=True)])

    def record(run, points):
        return run.record(points) if run.record else layout.unflatten(points)

    def statistic(name, usual):
        return of_each(lambda run, x: np.broadcast_to(run.stats.get(name, usual), x.shape[:2]))

    heights = of_each(lambda run, x: run.logdensity(x)).astype(layout.dtype)
    states = State(positions, heights, of_each(lambda run, x: run.gradient(x)))
    flags = "diverging", "nonfinite", "outside", "inconsistent"
    stats = {name: statistic(name, False) for name in flags} | {"lp": heights}
    by_draw = {name: x.swapaxes(1, 2) for name, x in stats.items()}
    values = of_each(record)
    return Observed(
        names=layout.names(),
        values=values,
        stats=stats,
        convergence=measure(np.moveaxis(values, 0, 2)),
        num_draws=values.shape[2],
        num_superchains=None,
        target_ess=target_ess,
        tally=Tally.of(Transitions(None, by_draw["lp"], None, by_draw), 0),
        kernel=kernel or kernels.hmc(),
        layout=layout,
        first=State(*(x[:, :, 0] for x in states[:3])),
        last=State(*(x[:, :, -1] for x in states[:3])),
        tracked=any(run.record for run in runs),
        evaluate=lambda places, points: np.array(
            [runs[place].logdensity(x) for place, x in zip(places, points, strict=True)]
        ),
        record=lambda place, points: record(runs[place], points),
        best_mode_was_rare=np.array([run.best_mode_was_rare for run in runs]),
    )


def kinds(runs, **model):
    """The kinds of problem that each run is found to have."""
    return [[x.kind for x in found.diagnosis.problems] for found in judge(observed(runs, **model))]
