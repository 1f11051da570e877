import pytest

from mcjax import ArgumentError, kernels

WALK = kernels.random_walk()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: kernels.random_walk(step_size=-1), "step_size"),
        (lambda: kernels.random_walk(steps="cauchy"), "steps"),
        (lambda: kernels.random_walk(steps="uniform", covariance=1), "covariance"),
        (lambda: kernels.mala(step_size=1, target_acceptance=0.5), "contradict"),
        (lambda: kernels.nuts(target_acceptance=80), "target_acceptance"),
        (lambda: kernels.nuts(max_depth=1000), "max_depth"),
        (lambda: kernels.slice_sampler(width=0), "width"),
        (lambda: kernels.slice_sampler(directions="up"), "directions"),
        (lambda: kernels.slice_sampler(ends=min, width=1), "ends"),
        (lambda: kernels.metropolis_hastings(0.5), "propose"),
        (lambda: kernels.independence(0.5), "proposal"),
        (lambda: kernels.enumeration([1, 1]), "values"),
        (lambda: kernels.gibbs([min, max]), "blocks"),
        (lambda: kernels.gibbs({}), "blocks"),
        (lambda: kernels.gibbs({"x": WALK}, scan="fast"), "scan"),
        (lambda: kernels.gibbs({"x": kernels.random_walk}), "parentheses"),
        (lambda: kernels.adler_overrelaxation(min, alpha=-1), "alpha"),
        (lambda: kernels.ordered_overrelaxation(min, num_draws=0), "num_draws"),
        (lambda: kernels.sitewise(kernels.gibbs({"x": WALK})), "inside gibbs"),
        (lambda: kernels.tempered(kernels.hmc), "parentheses"),
        (lambda: kernels.tempered(kernels.gibbs({"x": min})), "heated"),
        (lambda: kernels.tempered(kernels.sitewise(WALK, min)), "heated"),
        (lambda: kernels.tempered(WALK, temperatures=[1, 0.5]), "rise from 1"),
        (lambda: kernels.tempered(WALK, temperatures=[1, 2], num_rungs=2), "already"),
        (lambda: kernels.tempered(WALK, max_temperature=0.5), "max_temperature"),
    ],
)
def test_a_bad_setting_is_refused_by_name(make, message):
    with pytest.raises(ArgumentError, match=message):
        make()
