"""Each check finds a made-up fault that no other check does, and blames only its data set."""

import jax.numpy as jnp
import numpy as np
import pytest

from mcjax import Diagnosis, Problem, constraints, kernels
from mcjax.checks import certainty, judge, mixing, motion, numbers, probes, trajectories, unreached
from tests.checks.made_up import Run, kinds, normal_draws, observed, standard_normal

SOMETIMES = np.arange(400) % 10 == 0
APART = np.repeat([[[-4.0, 0.0]], [[4.0, 0.0]]], 8, axis=0)


def changed(index, value, **sizes):
    draws = normal_draws(**sizes)
    draws[index] = value
    return draws


def two_ends(x):
    return standard_normal(abs(x) - [5, 0])


def shifted(centre):
    return Run(normal_draws() + centre, lambda x: standard_normal(x - centre), lambda x: centre - x)


class Proposing(kernels.Kernel):
    """Proposes nothing below -20, and complains if its chains end above 1,000."""

    noise_shape = transition = None

    def _fixed_proposals(self, layout):
        return [lambda x: jnp.where(x[0] > -20, 0.0, -jnp.inf)]

    def diagnose(self, first, last, stats):
        problem = Problem("ladder", "the kernel", "is far out.", "Come back.")
        return Diagnosis((problem,) * bool(last.position.min() > 1000)), 0.0


FAR_MODE = Run(normal_draws() + np.array([5, 0]), two_ends)
CUT_OFF = Run(abs(normal_draws()) - [20, 0], lambda x: standard_normal(x + np.array([20, 0])))
SLOW = np.repeat(normal_draws(num_draws=10), 40, axis=1)
# For each check: the kind that it reports, a run with that fault, and the model's options.
FAULTS = {
    numbers.check_finite: ("nonfinite_draws", Run(record=lambda x: np.where(x > 3, np.nan, x)), {}),
    numbers.check_logdensity_precision: (
        "precision",
        Run(logdensity=lambda x: standard_normal(x) - 1e16),
        {},
    ),
    numbers.check_position_precision: ("precision", shifted(4e15), {}),
    numbers.check_tails: ("heavy_tails", Run(record=lambda x: x[..., :1] ** 3 / x[..., ::-1]), {}),
    trajectories.check_nonfinite: ("nan", Run(stats={"nonfinite": SOMETIMES}), {}),
    trajectories.check_consistency: ("inconsistent", Run(stats={"inconsistent": SOMETIMES}), {}),
    trajectories.check_divergences: ("divergences", Run(stats={"diverging": SOMETIMES}), {}),
    motion.check_frozen: ("frozen", Run(changed(np.s_[..., 0], 0.5)), {}),
    certainty.check_certainty: (
        "modes",
        Run(changed(np.s_[..., 0], np.arange(16)[:, None] % 2)),
        {"kernel": kernels.enumeration(range(-9, 10)), "dtype": int},
    ),
    motion.check_stuck: ("stuck", Run(changed(3, 0.5)), {}),
    motion.check_local_modes: ("local_modes", Run(best_mode_was_rare=True), {}),
    unreached.check_far_bound: ("modes", FAR_MODE, {"constraint": constraints.interval(0, 1)}),
    unreached.check_proposal: ("outside_proposal", CUT_OFF, {"kernel": Proposing()}),
    mixing.check_agreement: ("modes", Run(normal_draws() + APART), {}),
    mixing.check_ess: ("low_ess", Run(SLOW), {}),
    mixing.check_logdensity: (
        "not_mixed",
        Run(normal_draws() + np.maximum(APART, 0), record=lambda x: x[..., [1, 1]]),
        {},
    ),
    probes.check_far_tails: ("heavy_tails", Run(logdensity=lambda x: -np.log1p(x**2).sum(-1)), {}),
}
each_check = pytest.mark.parametrize("check", FAULTS, ids=lambda check: check.__name__)


def test_every_check_has_a_fault_here():
    modules = certainty, mixing, motion, numbers, probes, trajectories, unreached
    written = {x for module in modules for name, x in vars(module).items() if name[:6] == "check_"}
    assert written == {*judge.CAUSES, *judge.SYMPTOMS} == FAULTS.keys()


@each_check
def test_a_fault_is_found_in_its_own_data_set(check):
    kind, faulty, model = FAULTS[check]
    before, found, after = kinds([Run(), faulty, Run(normal_draws(1))], **model)
    assert kind in found
    assert before == after == []
    assert kinds([faulty], **model) == [found]


@each_check
def test_without_its_check_the_fault_is_missed(check, monkeypatch):
    for name in ("CAUSES", "SYMPTOMS"):
        monkeypatch.setattr(judge, name, [x for x in getattr(judge, name) if x is not check])
    kind, faulty, model = FAULTS[check]
    assert kind not in kinds([faulty], **model)[0]


def test_a_kernels_own_problem_is_reported():
    assert kinds([Run(), shifted(2000.0)], kernel=Proposing()) == [[], ["ladder"]]


def test_a_density_that_does_not_fall_is_improper():
    assert kinds([Run(), Run(logdensity=lambda x: -(x[..., 0] ** 2) / 2)])[1][-1] == "improper"


def test_a_constraint_that_rounds_its_values_is_flagged():
    narrow = Run(1e-3 * normal_draws(), lambda x: standard_normal(1e3 * x))
    model = {"constraint": constraints.interval(1e5, 1e5 + 10), "dtype": np.float32}
    wide, coarse = kinds([Run(), narrow], **model)
    assert "precision" in coarse
    assert "precision" not in wide


def test_a_chain_far_below_many_others_is_stuck():
    draws = normal_draws(num_chains=100, num_draws=50)
    draws[7] += 12
    assert "stuck" in kinds([Run(draws)])[0]


def test_too_few_draws_are_not_compared():
    assert "too_few_draws" in kinds([Run(normal_draws(num_draws=3))])[0]


@pytest.mark.parametrize(
    ("kind", "fault"),
    [
        ("wrong_gradient", {"gradient": lambda x: -3 * x}),
        ("wall", {"stats": {"outside": SOMETIMES}}),
        ("improper", {"logdensity": lambda x: np.sqrt(np.square(x).sum(-1))}),
    ],
)
def test_a_failure_is_explained_once_no_more_draws_are_to_come(kind, fault, monkeypatch):
    monkeypatch.setattr(judge, "SYMPTOMS", [mixing.check_ess])
    runs = [Run(SLOW), Run(SLOW, **fault)]
    plain, explained = kinds(runs)
    assert (plain, explained.count(kind)) == (["low_ess"], 1)
    _, interim = judge.judge(observed(runs), goes_on=lambda _: True)
    assert [problem.kind for problem in interim.diagnosis.problems] == ["low_ess"]


def test_a_rare_divergence_is_only_a_note():
    once = np.arange(16 * 4000).reshape(16, 4000) == 5
    draws = normal_draws(num_draws=4000)
    plain, noted = judge.judge(observed([Run(draws), Run(draws, stats={"diverging": once})]))
    assert plain.diagnosis == Diagnosis()
    assert "1 of 64,000 trajectories diverged" in noted.diagnosis.notes[0]
