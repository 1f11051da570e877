"""One small model with known moments, shared by the tests of long runs so that it compiles once."""

import contextlib
import json
import os
import signal
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import mcjax
from mcjax._util.progress import Progress
from mcjax.engine import checkpoint
from mcjax.engine.execution.executor import Executor

ROOT = Path(__file__).parents[2]
DATA = {"mean": np.array([1.0, -2.0]), "sd": np.array([1.0, 3.0])}
INIT = {"a": np.zeros(2), "s": 1.0}
MODEL = {"data": DATA, "constraints": {"s": mcjax.constraints.positive}}
# Of a[0], a[1] and s, which is gamma with shape 9.
MEAN, SD = np.array([1.0, -2.0, 9.0]), np.array([1.0, 3.0, 3.0])


def logdensity(position, data):
    z, s = (position["a"] - data["mean"]) / data["sd"], position["s"]
    return -(z * z).sum() / 2 + 8 * jnp.log(s) - s


def sample(**changes):
    return mcjax.sample(**{"logdensity": logdensity, "init": INIT, "key": 0} | MODEL | changes)


def flat(draws):
    return np.concatenate([draws["a"], draws["s"][..., None]], axis=-1)


def assert_right(values):
    """`(chain, draw, 3)` values have the true means and variances."""
    from tests.assertions import assert_chain_mean

    assert_chain_mean(values, MEAN)
    assert_chain_mean((values - MEAN) ** 2, SD**2)


def assert_same(first, second):
    """Two results have the same draws and statistics, bit for bit."""
    both = [(result.draws, result.stats) for result in (first, second)]
    assert jax.tree.structure(both[0]) == jax.tree.structure(both[1])
    for x, y in zip(*map(jax.tree.leaves, both), strict=True):
        np.testing.assert_array_equal(x, y, strict=True)
    assert first.num_evaluations == second.num_evaluations


def kinds(result):
    return [problem.kind for problem in result.diagnosis.problems]


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


@contextlib.contextmanager
def small_steps(num_draws=25):
    """Short segments, with a checkpoint after each."""
    with (
        mock.patch.object(checkpoint, "MAX_WAIT", 0),
        mock.patch.object(Executor, "segment_length", return_value=num_draws),
    ):
        yield


def press_ctrl_c():
    signal.raise_signal(signal.SIGINT)


@contextlib.contextmanager
def at(phase, count, action=press_ctrl_c):
    """Do `action` when a run reports progress in `phase` for the `count`th time."""
    seen = []

    def show(self, now, *details):
        if now == phase:
            seen.append(now)
            if len(seen) == count:
                action()

    with mock.patch.object(Progress, "show", show):
        yield
    assert len(seen) >= count


def start_job(environment=None, **orders):
    """Run `tests/engine/job.py` in a process of its own."""
    inherited = {name: x for name, x in os.environ.items() if not name.lower().endswith("_proxy")}
    return subprocess.Popen(
        [sys.executable, "-m", "tests.engine.job", json.dumps(orders, default=str)],
        cwd=ROOT,
        env=inherited | {"JAX_PLATFORMS": "cpu"} | (environment or {}),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(*jobs, code=0):
    """What each job printed, as JSON. No job outlives this call."""
    try:
        outputs = [job.communicate(timeout=240) for job in jobs]
    finally:
        for job in jobs:
            job.kill()
    sys.stderr.writelines(errors for _, errors in outputs)
    assert [job.returncode for job in jobs] == [code] * len(jobs)
    lines = ([x for x in out.splitlines() if x.startswith("{")] for out, _ in outputs)
    return [json.loads(found[-1]) if found else None for found in lines]
