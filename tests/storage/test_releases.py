"""What releases 0.1.0 and 0.3.1 pickled, and the new kinds of state that 0.3.1 stored.

Never write the files in `version_1/release_*` again: mend the reader. Each `objects.pickle` is what
`released.objects` gave, and that of 0.3.1 also has `sample_many` with `keep_draws=False`. The other
files come from the calls in the tests below, and are deflated to keep them small. The checkpoint
`many` lacks the file of data set 3, as if its run had been killed.
"""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.special

import mcjax
from mcjax import kernels
from tests.assertions import assert_chain_mean, assert_within_errors
from tests.storage import released

pytestmark = pytest.mark.filterwarnings("ignore::mcjax.DiagnosisWarning")
FILES = Path(__file__).parent / "version_1"
LATER = FILES / "release_0_3_1"
# Of the data sets in `released.MANY`, these are sound.
SOUND = [0, 2, 4, 5]


@pytest.fixture(scope="module", params=["release_0_1_0", "release_0_3_1"])
def objects(request):
    return pickle.loads((FILES / request.param / "objects.pickle").read_bytes())


def test_a_pickled_function_or_class_is_todays(objects):
    assert {name: getattr(mcjax, name) for name in objects["public"]} == objects["public"]
    assert {name: getattr(kernels, name) for name in objects["of kernels"]} == objects["of kernels"]


def test_pickled_results_are_whole(objects):
    result = objects["result"]
    assert result.summary().to_dict() == objects["summary"].to_dict()
    assert objects["summary"]["mean"] == pytest.approx(result.draws.mean())
    estimate = objects["estimate"]
    assert_within_errors(estimate.value, -2, estimate.stderr)
    for name in ("rejection", "inversion"):
        assert_within_errors(objects[name].draws.mean(), 1, 0.1)
    evidence = objects["smc"].log_evidence
    assert_within_errors(evidence.value, -np.log(5) / 2, evidence.stderr)
    assert "ok" in repr(objects["smc"])


def test_pickled_distributions_work(objects):
    assert objects["distribution"].log_prob(1.0) == pytest.approx(-np.log(8 * np.pi) / 2)
    assert objects["proposal"].log_prob(np.ones(2)) > objects["proposal"].log_prob(np.zeros(2))


def test_a_pickled_result_goes_on_with_a_pickled_constraint(objects):
    model = {"logdensity": released.normal, "constraints": objects["constraint"]}
    longer = objects["result"].extend(500, **model)
    np.testing.assert_array_equal(longer.draws[:, :8], objects["result"].draws)
    assert_chain_mean(longer.draws, 1)


@pytest.mark.slow
def test_pickled_kernels_and_models_sample(objects):
    for kernel in objects["kernels"]:
        assert_chain_mean(mcjax.sample(released.normal, 0.0, key=0, kernel=kernel).draws, 1)
    assert_chain_mean(objects["model"].sample(key=0).draws["mean"], released.OBSERVED.sum() / 4)


@pytest.mark.parametrize("name", ["structured.npz", "discrete.npz", "discrete"])
def test_a_result_opens_whole(name):
    result = mcjax.load(LATER / name)
    with np.load((LATER / name).with_suffix(".npz")) as plain:
        draws = {x.removeprefix("draws/"): plain[x] for x in plain if x.startswith("draws/")}
        stats = {x.removeprefix("stats/"): plain[x] for x in plain if x.startswith("stats/")}
    np.testing.assert_equal(result.draws, draws.get("x", draws))
    np.testing.assert_equal(result.stats, stats)


@pytest.mark.slow
def test_the_structured_kernel_goes_on():
    old = mcjax.load(LATER / "structured.npz")
    longer = old.extend(500, logdensity=released.funnel, kernel=kernels.structured("x[0]"))
    np.testing.assert_array_equal(longer.draws[:, :4], old.draws)
    assert (longer.num_warmup, longer.stats.keys()) == (old.num_warmup, old.stats.keys())
    assert_chain_mean(longer.draws[..., :1] ** [1, 2], [0, 1])


@pytest.mark.slow
def test_discrete_variables_go_on_from_a_file_and_from_a_checkpoint(tmp_path):
    shift = np.linspace(-8, 8, 2001)
    terms = -((released.OBSERVED[:, None, None] - shift - np.array([[0], [1]])) ** 2) / 2
    density = np.exp(scipy.special.logsumexp(terms, 1).sum(0) - shift**2 / 2)
    truth = scipy.special.softmax(terms, 1)[:, 1] @ density / density.sum()

    model, old = (
        mcjax.from_numpyro(released.labelled, released.OBSERVED),
        mcjax.load(LATER / "discrete.npz"),
    )
    parts = {"logdensity": model.logdensity, "track": model.track, "kernel": model.kernel}
    folder = shutil.copytree(LATER / "discrete", tmp_path / "run")
    resumed = model.sample(key=0, num_chains=8, num_draws=1000, checkpoint=folder)
    for longer in (old.extend(996, **parts), resumed):
        np.testing.assert_array_equal(longer.draws["label"][:, :4], old.draws["label"])
        assert_chain_mean(longer.draws["label"], truth)


def test_results_of_many_data_sets_open_whole():
    saved = mcjax.load(LATER / "many.npz")
    pickled = pickle.loads((LATER / "objects.pickle").read_bytes())["many"]
    for results in (saved, pickled):
        assert np.flatnonzero(results.ok).tolist() == SOUND
        assert [results[i].diagnosis.problems[0].kind for i in (1, 3)] == ["bad_data", "modes"]
        table = results.summary()
        centres = released.CENTRES["centre"][SOUND]
        assert_within_errors(table["mean"][SOUND], centres, table["mcse_mean"][SOUND])
    with np.load(LATER / "many.npz") as plain:
        np.testing.assert_array_equal(saved[2].draws, plain["blocks/0/values"][1, ..., 0])


def test_a_checkpoint_of_many_data_sets_goes_on(tmp_path):
    folder = shutil.copytree(LATER / "many", tmp_path / "run")
    assert mcjax.load(folder)[3].diagnosis.problems[0].kind == "unfinished"
    resumed = mcjax.sample_many(released.mixture, checkpoint=folder, **released.MANY)
    assert [resumed[i].diagnosis.problems[0].kind for i in (1, 3)] == ["bad_data", "modes"]
    saved = mcjax.load(LATER / "many.npz")
    for index in SOUND:
        np.testing.assert_array_equal(resumed[index].draws, saved[index].draws)
