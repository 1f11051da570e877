"""How large the worst of many statistics gets by chance."""

from statistics import NormalDist


def chance_score(num_statistics: int, prob: float = 0.05) -> float:
    """The normal score that the largest of `num_statistics` exceeds with probability `prob`."""
    return -NormalDist().inv_cdf(prob / max(num_statistics, 1))


def chance_factor(degrees_of_freedom: int, num_statistics: int, prob: float = 0.05) -> float:
    """The same for variance estimates, as a multiple of their mean (Wilson and Hilferty 1931)."""
    variance = 2 / (9 * max(degrees_of_freedom, 1))
    return (1 - variance + chance_score(num_statistics, prob) * variance**0.5) ** 3
