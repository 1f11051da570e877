"""Find the peaks of a density, and the shortest set that holds a given mass, from its quantiles.

`points` are sorted and carry equal mass, so the density is the inverse of their spacing. Windows
of equal mass suit heavy tails, hard boundaries and peaks of unequal width with no bandwidth.
"""

import itertools
import math

import numpy as np

# The fewest independent draws in a window whose width says anything about the density.
MIN_WINDOW = 8
# A valley must lower the log-density by this much, however many draws there are, since
# autocorrelated draws are rougher than their number suggests.
MIN_DEPTH = 0.2
# Chance makes intervals and gaps of fewer independent draws than this. Such an interval counts
# only if it holds this share of the region, and such a gap if it lacks this many sds of draws.
CHANCE_RUN = 32
MIN_SHARE = 0.05
GAP_SIGMAS = 3
# The half-width of the kernel that locates a peak is this share of its mass times size**(-1/7),
# the rate that balances bias and noise in the location of a mode.
SMOOTHING = 0.6
MAX_CELLS = 512

Span = tuple[int, int]


def highest_peak(points: np.ndarray, size: float) -> float:
    """Where the smoothed density is highest; `size` is the number of independent draws."""
    edges = [0, *_valleys(points, size), len(points)]
    peaks = [
        _peak(points[start:stop], size * (stop - start) / len(points))
        for start, stop in itertools.pairwise(edges)
    ]
    return min(peaks)[1]


def shortest_set(points: np.ndarray, size: float, prob: float) -> list[Span]:
    """The first and last index of each interval of the shortest set with mass `prob`."""
    target = max(1, math.ceil(prob * len(points) - 1e-6))
    points_per_draw = len(points) / size
    chance_run = CHANCE_RUN * points_per_draw
    valleys = _valleys(points, size)
    while valleys:
        edges = [0, *valleys, len(points)]
        basins = np.split(points, valleys)
        counts, density = _share_out(basins, target, min(chance_run, MIN_SHARE * target))
        spans = [
            _shortest(points, start, stop, count)
            for (start, stop), count in zip(itertools.pairwise(edges), counts, strict=True)
            if count
        ]
        for (_, last), (first, _) in itertools.pairwise(spans):
            held, expected = first - last, density * (points[first] - points[last])
            is_sparse = expected - held > GAP_SIGMAS * math.sqrt(expected * points_per_draw)
            if held < chance_run and not is_sparse:
                valleys = [valley for valley in valleys if not last < valley <= first]
                break
        else:
            return spans
    return [_shortest(points, 0, len(points), target)]


def _valleys(points: np.ndarray, size: float) -> list[int]:
    """Indices that separate peaks by more than chance would, in narrow windows and then wide."""
    valleys: list[int] = []
    num_windows = int(size / MIN_WINDOW)
    while num_windows >= 3:
        edges, log_widths = _windows(points, num_windows)
        # A log-width has sd sqrt(windows / size). Their range is seldom this many such sds.
        sigmas = 2 * math.sqrt(2 * math.log(num_windows)) + 2
        depth = max(sigmas * math.sqrt(num_windows / size), MIN_DEPTH)
        for left, middle, right in _rises(log_widths.tolist(), depth):
            if not any(edges[left] < valley <= edges[right + 1] for valley in valleys):
                start, stop = edges[middle], edges[middle + 1]
                valleys.append(start + 1 + int(np.diff(points[start : stop + 1]).argmax()))
        num_windows //= 2
    return sorted(valleys)


def _rises(values: list[float], depth: float) -> list[tuple[int, int, int]]:
    """Each place where values rise by `depth` and fall by as much: its start, top and end."""
    found, low, top = [], 0, 0
    for index, value in enumerate(values):
        if values[top] - max(values[low], value) > depth:
            found.append((low, top, index))
            low = top = index
        elif value < values[low]:
            low = top = index
        elif value > values[top]:
            top = index
    return found


def _windows(points: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The edges of `count` windows of equal mass, and the log of the mean spacing in each."""
    edges = np.linspace(0, len(points) - 1, count + 1).round().astype(int)
    spacing = np.diff(points[edges]) / np.diff(edges)
    return edges, np.log(np.maximum(spacing, np.finfo(float).tiny))


def _peak(points: np.ndarray, size: float) -> tuple[float, float]:
    """The least smoothed log-spacing of points that have one peak, and where it is."""
    if len(points) < 2:
        return math.inf, points[0]
    count = int(np.clip(size / 2, 1, min(MAX_CELLS, len(points) - 1)))
    edges, log_widths = _windows(points, count)
    distances = np.subtract.outer(np.arange(count), np.arange(count)) / count
    kernel = np.maximum(1 - (distances / (SMOOTHING * size ** (-1 / 7))) ** 2, 0) ** 2
    smoothed = kernel @ log_widths / kernel.sum(1)
    best = smoothed.argmin()
    return smoothed[best], points[(edges[best] + edges[best + 1]) // 2]


def _share_out(basins: list[np.ndarray], target: int, least: float) -> tuple[np.ndarray, float]:
    """How many of `target` points each basin keeps, and the density, in points, at their ends."""

    def count_above(points: np.ndarray, density: float) -> int:
        # The interval where the density is above a level has most mass in excess of that level.
        excess = np.arange(len(points)) - density * (points - points[0])
        last = int((excess - np.minimum.accumulate(excess)).argmax())
        count = last - int(excess[: last + 1].argmin()) + 1
        return count if count > max(least, 1) else 0

    extent = basins[-1][-1] - basins[0][0]
    low, high = 0.0, 100.0  # Bounds on log(density * extent).
    many, few = np.array([len(basin) for basin in basins]), np.zeros(len(basins), int)
    for _ in range(20):
        middle = (low + high) / 2
        counts = np.array([count_above(basin, math.exp(middle) / extent) for basin in basins])
        if counts.sum() >= target:
            low, many = middle, counts
        else:
            high, few = middle, counts
    # A flat stretch enters all at once, so take only as much of it as is needed.
    share = (target - few.sum()) / (many.sum() - few.sum())
    return np.ceil(few + share * (many - few)).astype(int), math.exp(low) / extent


def _shortest(points: np.ndarray, start: int, stop: int, count: int) -> Span:
    """The shortest run of `count` of `points[start:stop]`."""
    widths = points[start + count - 1 : stop] - points[start : stop - count + 1]
    first = start + int(widths.argmin())
    return first, first + count - 1
