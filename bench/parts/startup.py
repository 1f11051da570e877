"""What a repeat call and an import cost: figure 6."""

from bench.runs import Runs, latest, median
from bench.tables import Figure, Report, table

# Each measurement's job, what it compares, and the most that their ratio may be.
MEASUREMENTS = {
    "repeat": ("ours.repeat", "a call with new data over the first call", 0.2),
    "import": ("imports.both", "what import mcjax adds over import jax", 0.25),
}


def run(runs: Runs) -> None:
    for part, (job, _, _) in MEASUREMENTS.items():
        for key in range(runs.num_keys):
            runs.measure(part, "mcjax", job, key=key)


def report(runs: Runs) -> Report:
    rows, figures = [], []
    for part, (_, what, most) in MEASUREMENTS.items():
        keys = latest(runs.stored(part=part))
        share = median(keys, lambda run: run["added"] / run["base"])
        if keys:
            times = median(keys, lambda run: run["added"]), median(keys, lambda run: run["base"])
            rows.append([what, *times, share])
        figures.append(Figure(6, what, share, most, at_most=True))
    return Report(table("Starting up", ["what", "seconds", "over", "ratio"], rows), figures)
