"""One run in a fresh process, with a record of the host and of its speed at the time."""

import functools
import importlib.metadata
import os
import platform
import statistics
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

from bench.jobs.clock import num_cores
from bench.runs import Run, fresh, source_digest
from bench.wide.catalogue import BAMBI, JAX, NUMPYRO, PYMC, Case

CORES = 2
# The job of each peer, its options and its package, in the order in which they are run.
PEERS = {
    "stanli": ("with_stanli", {}, "stanli"),
    "numpyro": ("with_numpyro", {}, "numpyro"),
    "nutpie-diag": ("with_nutpie", {"adaptation": "diag"}, "nutpie"),
    "nutpie-lowrank": ("with_nutpie", {"adaptation": "low_rank"}, "nutpie"),
}
PACKAGES = {
    BAMBI: ("bambi", "pymc", "pytensor", "numba"),
    PYMC: ("pymc", "pytensor", "numba"),
    NUMPYRO: ("numpyro",),
    JAX: (),
}
# Without this, which mcjax sets for itself, XLA runs out of memory on the largest crossed effects.
PRODUCTS_ONLY = "--xla_cpu_experimental_ynn_fusion_type=LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
# A job keeps to its own limit. The process may take this much longer, to measure its ESS.
JUDGING_SECONDS = 300


def peers_of(case: Case) -> list[str]:
    return [peer for peer in PEERS if peer != "stanli" or case.has_stan]


def calibration() -> float:
    """The seconds of a fixed workload: interpreted code, and then arithmetic on both cores."""
    values = np.linspace(0, 1, 2**15)

    def arithmetic(_: int) -> None:
        for _ in range(100):
            np.log1p(np.exp(values)).sum()

    def once() -> float:
        began = time.perf_counter()
        sum(len(str(i * i)) for i in range(150_000))
        list(pool.map(arithmetic, range(CORES)))
        return time.perf_counter() - began

    with ThreadPoolExecutor(CORES) as pool:
        return statistics.median(once() for _ in range(5))


@functools.cache
def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    return f"{min(CORES, num_cores())} cores of {names[0] if names else platform.machine()}"


def versions(case: Case, sampler: str) -> dict[str, str]:
    own = PEERS[sampler][2] if sampler in PEERS else sampler
    packages = "jax", *PACKAGES[case.posterior.library], own
    found = {name: importlib.metadata.version(name) for name in packages}
    return {"python": platform.python_version()} | found


def environment(case: Case, sampler: str, cache: str) -> dict[str, str]:
    settings = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
    settings["JAX_PLATFORMS"] = "cpu"
    if sampler in PEERS:
        # Each chain has a core already, so further threads of BLAS would only compete.
        settings |= {"OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
    if sampler in PEERS and case.name == "lecturers" and jax.__version_info__ >= (0, 12):
        settings["XLA_FLAGS"] = PRODUCTS_ONLY
    return settings


def measure(case: Case, sampler: str, key: int, limit: int, **options: Any) -> Run:
    """`options` go to the sampler's job."""
    labels = {"case": case.name, "sampler": sampler, "key": key, "limit": limit}
    job, fixed = PEERS[sampler][:2] if sampler in PEERS else ("ours", {})
    arguments = {"name": case.name, "key": key, "limit": limit} | fixed | options
    if hasattr(os, "sched_setaffinity"):
        arguments["cores"] = CORES
    host = {"machine": machine(), "versions": versions(case, sampler)}
    print(f"{case.name:<30}{sampler:<16}key {key:<6}", end="", flush=True)
    began, source, before = time.time(), source_digest(), calibration()
    with tempfile.TemporaryDirectory() as cache:
        settings = environment(case, sampler, cache)
        run = fresh(f"bench.wide.jobs.{job}.run", arguments, 2 * limit + JUDGING_SECONDS, settings)
    run |= host | {"calibration": (before + calibration()) / 2}
    ess = f"ESS {run['ess']:<8.0f}" if "ess" in run else ""
    print(f"{run['status']:<10}{ess:<12}{time.time() - began:6.1f} s in all", flush=True)
    if run["status"] == "failed":
        print(run["error"], file=sys.stderr)
        # A traceback holds the host's paths, which do not belong in a stored run.
        run["error"] = " ".join(x for x in run["error"][-200:].split() if os.sep not in x)
    run = {name: float(f"{x:.5g}") if isinstance(x, float) else x for name, x in run.items()}
    made = {"made": round(began), "source": None if sampler in PEERS else source}
    return labels | run | labels | made
