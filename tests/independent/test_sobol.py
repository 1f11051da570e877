import numpy as np
from scipy.stats import qmc

from mcjax.independent import sobol


def test_blocks_of_points_are_scipys_points():
    words = np.vstack([sobol.first_points(7, 16) ^ sobol.point(7, 16 * n) for n in range(8)])
    ours = sobol._reverse(words) / 2**32
    theirs = qmc.Sobol(7, scramble=False).random(128)
    np.testing.assert_array_equal(np.unique(ours, axis=0), np.unique(theirs, axis=0))


def test_scrambling_keeps_one_point_in_every_elementary_box():
    seeds = np.random.default_rng(0).integers(2**32, size=(sobol.SEEDS_PER_AXIS, 3, 2), dtype="u4")
    replicates = np.reshape(sobol.scramble(sobol.first_points(2, 64), seeds).below, (3, 64, 2))
    assert len(np.unique(replicates)) == replicates.size
    for points in replicates:
        for rows in 1, 2, 4, 8, 16, 32, 64:
            counts, *_ = np.histogram2d(*points.T, (rows, 64 // rows), [(0, 1), (0, 1)])
            assert (counts == 1).all()
