"""Tuners whose target acceptance rate depends on how many coordinates move at once."""

from dataclasses import replace

from mcjax.adaptation.tuner import Tuner, first_guess, tuner_for
from mcjax.kernels.base import Kernel, State
from mcjax.kernels.random_walk import RandomWalk
from mcjax.kernels.sitewise import Sitewise, sites
from mcjax.target.layout import Layout


def _sized(kernel: Kernel, size: int) -> Kernel:
    return kernel.for_size(size) if isinstance(kernel, RandomWalk) else kernel


@tuner_for.register
def _(kernel: RandomWalk, layout: Layout, state: State) -> Tuner:
    return Tuner(*first_guess(kernel.for_size(layout.size), layout, state))


@tuner_for.register
def _(kernel: Sitewise, layout: Layout, state: State) -> Tuner:
    target = _sized(kernel.kernel, sites(layout)[0].size).target_acceptance
    return Tuner(*first_guess(replace(kernel, target_acceptance=target), layout, state))
