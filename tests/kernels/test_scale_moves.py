import numpy as np
import pytest

from mcjax.kernels.scale_moves import MAX_ROUNDING, rounding_problems


@pytest.mark.parametrize("pressed", [MAX_ROUNDING / 2, np.nan])
def test_draws_that_press_against_the_limit_of_rounding_ask_for_float64(pressed):
    rounding = np.full((16, 1000), MAX_ROUNDING / 1000, np.float32)
    rounding[0, :3] = pressed
    assert not rounding_problems(rounding)
    rounding[:, :300] = pressed
    (problem,) = rounding_problems(rounding)
    assert problem.kind == "precision"
    assert "jax_enable_x64" in problem.remedy
