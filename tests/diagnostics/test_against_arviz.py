from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mcjax import diagnostics
from tests.diagnostics.series import ar1

az = pytest.importorskip("arviz")
if hasattr(az, "Numba"):  # ArviZ 0.23 fails in its numba path under NumPy 2.4
    az.Numba.disable_numba()

DRAWS = {
    "sticky": ar1((4, 500), 0.5, rejections=0.3),
    "odd": ar1((4, 301), 0.7),
    "antithetic": ar1((2, 400), -0.8),
    "slow": ar1((4, 1000), 0.99),
    "short": ar1((64, 11), 0.3),
    "long": ar1((2, 17_000), 0.2),
    "shifted": ar1((4, 200), 0.2) + np.arange(4)[:, None],
    "wider": ar1((4, 200), 0.2) * np.arange(1, 5)[:, None],
    "wide range": np.exp(12 * ar1((4, 200), 0.5)),
    "counts": np.round(3 * ar1((4, 200), 0.5)),
}
each_array = pytest.mark.parametrize("draws", DRAWS.values(), ids=DRAWS)


@each_array
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (diagnostics.rhat, partial(az.rhat, method="rank")),
        (diagnostics.ess_bulk, partial(az.ess, method="bulk")),
        (diagnostics.ess_tail, partial(az.ess, method="tail", prob=(0.05, 0.95))),
        (diagnostics.ess_mean, partial(az.ess, method="mean")),
        (partial(diagnostics.ess_quantile, prob=0.3), partial(az.ess, method="quantile", prob=0.3)),
        (diagnostics.mcse_mean, partial(az.mcse, method="mean")),
        (diagnostics.mcse_sd, partial(az.mcse, method="sd")),
        (
            partial(diagnostics.mcse_quantile, prob=0.3),
            partial(az.mcse, method="quantile", prob=0.3),
        ),
    ],
)
def test_agrees_with_arviz(ours, theirs, draws):
    assert_allclose(ours(draws), theirs(draws), rtol=1e-7)


@pytest.mark.skipif(not hasattr(az, "rhat_nested"), reason="ArviZ has nested R-hat from 1.0")
@each_array
@pytest.mark.parametrize("method", ["rank", "identity"])
def test_nested_rhat_agrees_with_arviz(draws, method):
    ids = np.arange(len(draws)) % 2
    ours = diagnostics.nested_rhat(draws, superchain_ids=ids, rank_normalise=method == "rank")
    assert_allclose(ours, az.rhat_nested(draws, superchain_ids=ids, method=method), rtol=1e-7)
