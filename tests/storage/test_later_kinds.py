"""What release 0.2.0 saved of the states that it added opens whole and goes on.

The files in `version_1/later_kinds/` are deflated results of these calls. Never write them again.
"sketched" ran under MCJAX_PLAN=accelerator, with a sketch beside its draws.
"""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import mcjax
from tests.assertions import assert_chain_mean

pytestmark = pytest.mark.filterwarnings("ignore::mcjax.DiagnosisWarning")
FILES = Path(__file__).parent / "version_1" / "later_kinds"


def funnel(x):
    return -(x[0] ** 2) / 2 - jnp.sum(x[1:] ** 2) * jnp.exp(-2 * x[0]) / 2 - 5 * x[0]


def stairs(x):
    return -jnp.floor(2 * abs(x[0])) - x[1] ** 2 / 2


# Each has a mean of zero, and a statistic that its kernel reports.
CALLS = {
    "structured": ({"logdensity": funnel, "kernel": mcjax.kernels.structured("x[0]")}, "rounding"),
    "jumps": ({"logdensity": stairs}, "walk_acceptance_rate"),
    "fitted": ({"logdensity": mcjax.black_box(lambda x: -(x @ x) / 2)}, "acceptance_rate"),
    "sketched": ({"logdensity": lambda x: -(x @ x) / 2}, "energy"),
}


@pytest.mark.parametrize("name", CALLS)
def test_it_opens_whole(name):
    result = mcjax.load(FILES / f"{name}.npz")
    with np.load(FILES / f"{name}.npz") as plain:
        np.testing.assert_array_equal(result.draws, plain["draws/x"], strict=True)
    assert CALLS[name][1] in result.stats


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_it_goes_on_with_its_tuning(name):
    old = mcjax.load(FILES / f"{name}.npz")
    longer = old.extend(500, **CALLS[name][0])
    np.testing.assert_array_equal(longer.draws[:, : old.num_draws], old.draws)
    assert (longer.num_warmup, longer.stats.keys()) == (old.num_warmup, old.stats.keys())
    assert_chain_mean(longer.draws, 0)
