import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from mcjax.diagnostics.ranks import RankNormaliser, Sorted

normal = np.random.default_rng(0).normal(size=(3, 2, 20_000))


def normal_scores(block):
    ranks = stats.rankdata(block.reshape(len(block), -1), axis=1)
    return stats.norm.ppf((ranks - 0.375) / (ranks.shape[1] + 0.25)).reshape(block.shape)


@pytest.mark.parametrize(
    "block",
    [normal, normal.round(1), 1 + 1e-15 * normal, np.where(normal > 4, 1e300, normal)],
    ids=["distinct", "tied", "last bits", "outliers"],
)
def test_scores_are_those_of_average_ranks(block):
    normalise, ordered = RankNormaliser(block[0]), Sorted.of(block)
    distances = abs(block - np.median(block, axis=(1, 2), keepdims=True))
    for order, values in ((ordered, block), (ordered.folded(), distances)):
        assert_allclose(normalise(order).reshape(block.shape), normal_scores(values), atol=1e-8)
