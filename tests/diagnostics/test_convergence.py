import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mcjax import diagnostics as d
from mcjax.diagnostics import blocks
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
        monkeypatch.setattr(blocks, "_num_threads", lambda count=count: count)
        results.append(measure(draws, 2))
    assert draws.size > blocks.THREADED_SIZE
    assert_array_equal(*results)
    assert_allclose(results[0].ess_bulk[-1], d.ess_bulk(draws[..., -1]))


def test_memory_does_not_grow_with_the_number_of_quantities(monkeypatch):
    monkeypatch.setattr(blocks, "_keep_freed_memory", lambda: None)
    monkeypatch.setattr(blocks, "_num_threads", lambda: 1)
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
