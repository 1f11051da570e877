import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mcjax import diagnostics as d
from mcjax.diagnostics import quantities
from mcjax.diagnostics.convergence import measure
from tests.diagnostics.series import ar1


@pytest.mark.parametrize("num_draws", [1, 3, 4, 7, 300, 301])
def test_measure_gives_what_the_public_functions_give(num_draws):
    draws = ar1((6, num_draws, 6), np.array([-0.5, 0, 0.9, 0.995, 0, 0]), rejections=0.2)
    draws[..., 4], draws[..., 5] = 1, draws[..., 5] > 1
    expected = [d.ess_bulk(draws), d.ess_tail(draws), d.rhat(draws), d.nested_rhat(draws, 3)]
    assert_allclose(measure(draws, num_superchains=3), expected, rtol=1e-12, equal_nan=True)
    assert measure(draws).nested_rhat is None


def test_threads_change_nothing(monkeypatch):
    draws, results = ar1((8, 100, 700), 0.5), []
    for count in (1, 3):
        monkeypatch.setattr(quantities, "usable_threads", lambda count=count: count)
        results.append(measure(draws, 2))
    assert draws.size > quantities.THREADED_SIZE
    assert_array_equal(*results)
    assert_allclose(results[0].ess_bulk[-1], d.ess_bulk(draws[..., -1]))


def test_memory_does_not_grow_with_the_number_of_quantities(monkeypatch):
    monkeypatch.setattr(quantities, "keep_freed_memory", lambda: None)
    monkeypatch.setattr(quantities, "usable_threads", lambda: 1)
    draws, peaks = ar1((8, 100, 2000), 0), []
    for count in (200, 2000):
        tracemalloc.start()
        measure(draws[..., :count])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


def test_a_summary_does_not_import_scipy():
    code = """
import sys, numpy, mcjax.diagnostics
print(mcjax.diagnostics.summarise(numpy.arange(8000).reshape(4, -1), num_superchains=2))
assert "scipy.special" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, timeout=120)


@pytest.mark.parametrize("shape", [(4, 3), (8, 400), (8, 401), (4096, 1), (512, 50)])
def test_binned_ranks_change_little(shape):
    draws = ar1((*shape, 10), 0.5, rejections=0.2)
    draws[:2, :, 1] += 1
    draws[:2, :, 2] *= 2
    draws[..., 3] **= 2
    draws[..., 4] = 1 / draws[..., 4]
    draws[..., 5] = draws[..., 5].round()
    draws[..., 6] = 3
    draws[0, 0, 7] = np.nan
    draws[..., 8] *= 2.0**1021
    draws[0, :, 9] = 0.1
    exact, binned = measure(draws, 2), measure(draws, 2, approximate=True)
    assert_allclose(binned.ess_tail, exact.ess_tail, rtol=1e-12, equal_nan=True)
    assert_allclose(binned.ess_bulk, exact.ess_bulk, rtol=3e-3, equal_nan=True)
    assert_allclose(binned[2:], exact[2:], atol=5e-4, equal_nan=True)
    # A few draws are always sorted, and many are not.
    assert (binned.nested_rhat[0] == exact.nested_rhat[0]) == (shape == (4, 3))
