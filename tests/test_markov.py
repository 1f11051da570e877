import numpy as np
import pytest
from numpy.testing import assert_allclose

from mcjax import ArgumentError, markov
from tests.assertions import assert_mean

WALK = np.array([[2, 2, 0], [1, 2, 1], [0, 2, 2]]) / 4
FLIP = [[0, 1], [1, 0]]
DRAINING = [[0, 1, 0], [0, 0, 1], [0, 1, 0]]


def test_a_lazy_walk_is_irreducible_aperiodic_and_reversible():
    assert_allclose(markov.stationary(WALK), [0.25, 0.5, 0.25])
    assert (markov.is_irreducible(WALK), markov.period(WALK), markov.is_reversible(WALK)) == (
        True,
        1,
        True,
    )
    assert not markov.is_reversible(WALK, [1, 1, 1])


def test_periods_cycles_and_transient_states():
    cycle = np.roll(np.eye(3), 1, 1)
    assert (markov.period(FLIP), markov.period(cycle), markov.is_reversible(cycle)) == (2, 3, False)
    assert not markov.is_irreducible(DRAINING)
    assert [markov.period(DRAINING, state) for state in range(3)] == [0, 2, 2]
    assert_allclose(markov.stationary(DRAINING), [0, 0.5, 0.5])


def test_tiny_stationary_probabilities_keep_their_digits():
    target = 10.0 ** -np.arange(0, 100, 20)
    assert_allclose(
        markov.stationary(markov.metropolis_hastings(target, np.full((5, 5), 0.2))), target
    )


def test_the_law_after_some_steps():
    assert_allclose(markov.law_after(WALK, 0, 0), [1, 0, 0])
    assert_allclose(markov.law_after(WALK, [1, 0, 0], 5), np.linalg.matrix_power(WALK, 5)[0])
    assert_allclose(markov.law_after(WALK, 2, 1e18), [0.25, 0.5, 0.25])


def test_the_metropolis_matrix_and_an_asymmetric_proposal():
    target = np.array([0.2, 0.3, 0.5])
    matrix = markov.metropolis_hastings(target, (1 - np.eye(3)) / 2)
    assert_allclose(matrix, [[0, 1 / 2, 1 / 2], [1 / 3, 1 / 6, 1 / 2], [0.2, 0.3, 0.5]])
    assert_allclose(1 - target @ np.diag(matrix), 0.7)
    assert markov.is_reversible(markov.metropolis_hastings(target, WALK), target)


def test_simulated_paths_follow_the_law_of_each_step():
    paths = markov.simulate(WALK, [0.9, 0.1, 0], key=0, num_draws=4, num_chains=20_000)
    laws = [markov.law_after(WALK, [0.9, 0.1, 0], steps)[:2] for steps in range(4)]
    assert_mean(paths[..., None] == np.arange(2), np.array(laws))
    assert abs(np.diff(paths)).max() == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: markov.stationary(WALK.T), "transpose"),
        (lambda: markov.stationary([[1, 0]]), "square"),
        (lambda: markov.stationary(np.eye(2)), "2 sets"),
        (lambda: markov.period(DRAINING), "state="),
        (lambda: markov.law_after(WALK, 3, 1), "from 0 to 2"),
        (lambda: markov.metropolis_hastings([1, 1], WALK), "one for each"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ArgumentError, match=message):
        call()
