"""Compare `mcjax.nested_sample` with other samplers, on targets whose evidence is known.

    python -m bench.nested [--seeds 3] [--targets wobble egg_box] [--samplers mcjax nautilus]
    python -m bench.nested --coverage --seeds 100

The samplers run in turn, each in a new process with no cache of compiled programs. The clock starts
after the imports, and includes compiling. With `--coverage`, only mcjax runs, in this process, and
its time is not reported.
"""

import argparse
import importlib
import json
import math
import os
import subprocess
import sys
import time
from typing import Any, NamedTuple

import jax
import numpy as np

from bench.nested.samplers import SAMPLERS, Outcome
from bench.nested.targets import TARGETS
from bench.tables import ratio, table

LIBRARIES = {"dynesty": "dynesty", "nautilus": "nautilus", "nss": "blackjax"}
FAR_OFF, MOST_DIMENSIONS_FOR_CALLS = 5, 10


class Summary(NamedTuple):
    """Of the runs of one sampler on one target. Times and calls are medians."""

    runs: int
    ok: int
    covered: int
    ok_and_far_off: int
    rms_error: float
    stderr: float
    calls: float | None
    seconds: float | None


def summarise(outcomes: list[Outcome], truth: float, seconds: list[float]) -> Summary:
    errors = np.array([abs(x.log_evidence - truth) for x in outcomes])
    stderrs, is_ok = np.array([x.stderr for x in outcomes]), np.array([x.is_ok for x in outcomes])
    calls = [x.calls for x in outcomes if x.calls is not None]
    return Summary(
        len(outcomes),
        int(is_ok.sum()),
        int((errors <= 1.96 * stderrs).sum()),
        int((is_ok & ~(errors <= FAR_OFF * stderrs)).sum()),
        math.sqrt(np.mean(errors**2)),
        float(np.median(stderrs)),
        float(np.median(calls)) if calls else None,
        float(np.median(seconds)) if seconds else None,
    )


def run_here(sampler: str, name: str, seed: int) -> None:
    target = TARGETS[name]()
    importlib.import_module(LIBRARIES.get(sampler, "mcjax"))
    start = time.perf_counter()
    outcome = SAMPLERS[sampler](target, seed)
    print(json.dumps([outcome, time.perf_counter() - start]))


def run_apart(sampler: str, name: str, seed: int, options: Any) -> tuple[Outcome, float]:
    """A run that fails or takes too long has no evidence, and the time at which it ended."""
    command = [sys.executable, "-m", "bench.nested", "--job", sampler, name, str(seed)]
    command += ["--float32"] * options.float32
    environment = {k: x for k, x in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    start = time.perf_counter()
    try:
        printed = subprocess.check_output(command, env=environment, timeout=options.limit)
    except subprocess.SubprocessError as error:
        print(error, file=sys.stderr)
        return Outcome(math.nan, math.nan, None, False), time.perf_counter() - start
    outcome, seconds = json.loads(printed.splitlines()[-1])
    return Outcome(*outcome), seconds


def measure(name: str, options: Any) -> dict[str, Summary]:
    target, seeds = TARGETS[name](), range(options.seeds)
    truth = target.log_evidence()
    if options.coverage:
        return {"mcjax": summarise([SAMPLERS["mcjax"](target, x) for x in seeds], truth, [])}
    runs = [{x: run_apart(x, name, seed, options) for x in options.samplers} for seed in seeds]
    return {
        x: summarise([run[x][0] for run in runs], truth, [run[x][1] for run in runs])
        for x in options.samplers
    }


def ratios(name: str, summaries: dict[str, Summary]) -> list[float | None]:
    """The peers' times over ours, and our calls over those of nautilus."""
    seconds = {x: summary.seconds for x, summary in summaries.items()}
    calls = {x: summary.calls for x, summary in summaries.items()}
    better = min((seconds[x] for x in ("dynesty", "nautilus") if x in seconds), default=None)
    is_small = TARGETS[name]().size <= MOST_DIMENSIONS_FOR_CALLS
    return [
        ratio(better, seconds.get("mcjax")),
        ratio(seconds.get("nss"), seconds.get("mcjax")),
        ratio(calls.get("black_box"), calls.get("nautilus")) if is_small else None,
    ]


def geometric_mean(values: Any) -> float | None:
    known = [x for x in values if x is not None]
    return float(np.exp(np.log(known).mean())) if known else None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=list(SAMPLERS))
    parser.add_argument("--limit", type=float, default=900, help="the most seconds for one run")
    parser.add_argument("--coverage", action="store_true")
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--job", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    if options.job:
        return run_here(*options.job[:2], int(options.job[2]))

    header, compared = ["sampler", *(x.replace("_", " ") for x in Summary._fields)], {}
    for name in options.targets:
        summaries = measure(name, options)
        print(table(name, header, [[x, *row] for x, row in summaries.items()]), end="", flush=True)
        compared[name] = ratios(name, summaries)
    if not options.coverage:
        compared["geometric mean"] = [*map(geometric_mean, zip(*compared.values(), strict=True))]
        header = ["target", "dynesty or nautilus / mcjax", "NSS / mcjax", "calls / nautilus's"]
        print(table("Ratios", header, [[x, *row] for x, row in compared.items()]))


if __name__ == "__main__":
    main()
