"""The sampling rate on two cores against one: figure 5."""

import os

from bench import targets
from bench.runs import Runs, latest, median
from bench.tables import Figure, Report, ratio, table

TARGETS, STAND_INS = ("garch", "mixture"), ("logistic", "state_space")


def run(runs: Runs) -> None:
    machine = runs.machine
    if machine["backend"] != "cpu" or machine["cores"] < 2 or not hasattr(os, "sched_setaffinity"):
        print("cores: skipped, as it needs the CPU backend, two cores and CPU affinity")
        return
    goal = 5000 if runs.quick else 20_000
    for target in TARGETS if TARGETS[0] in targets.available() else STAND_INS:
        for key in range(runs.num_keys):
            for cores in 1, 2:
                arguments = {"target": target, "goal": goal, "cores": cores, "key": key}
                runs.measure("cores", "mcjax", "ours.sampling_rate", **arguments)


def report(runs: Runs) -> Report:
    stored, rows, figures = runs.stored(part="cores"), [], []
    for target in TARGETS + STAND_INS:
        one, two = (
            median(latest(stored, target=target, cores=cores), lambda run: run["rate"])
            for cores in (1, 2)
        )
        if one or two:
            rows.append([target, one, two, ratio(two, one)])
        if target in TARGETS:
            figures.append(Figure(5, f"{target}: rate on two cores over one", ratio(two, one), 1.6))
    header = ["target", "one core", "two cores", "ratio"]
    return Report(table("Gradients per second while sampling", header, rows), figures)
