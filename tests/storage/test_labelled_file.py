"""A file with the optional parts of version 1: labels, a log prior, positions and a precision.

`version_1_labelled.npz` is a deflated result of `MODEL`. Never write it again: mend the reader.
"""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mcjax

pytestmark = pytest.mark.filterwarnings("ignore::mcjax.DiagnosisWarning")
FILE = Path(__file__).parent / "version_1_labelled.npz"
MODEL = {
    "logdensity": lambda p: -(p["../b"] @ p["../b"]) / 2,
    "track": lambda p: p | {"mu": p["../b"].repeat(300)},
}


def test_it_opens_whole():
    pytest.importorskip("xarray")
    result = mcjax.load(FILE)
    tree, b = result.to_datatree(), result.draws["../b"]
    assert result.summary().labels[:3] == ("../b[2020-01-01]", "../b[2020-01-02]", "mu[0]")
    assert_array_equal(result.draws["mu"], b.repeat(300, -1))
    assert_allclose(tree["log_prior"]["...b"], -(b**2) / 2)
    assert (tree["observed_data"]["y"].dims, tree["constant_data"]["n"]) == (("day",), 7)
    assert tree["posterior"].attrs["made_by"] == "a model"


@pytest.mark.slow
def test_it_goes_on_in_its_own_precision(float32):
    old = mcjax.load(FILE)
    longer = old.extend(4, **MODEL)
    assert (longer._values.shape, longer.draws["mu"].dtype) == ((4, 8, 2), np.float64)
    assert_array_equal(longer.draws["mu"][:, :4], old.draws["mu"])
    assert longer.summary().labels == old.summary().labels
