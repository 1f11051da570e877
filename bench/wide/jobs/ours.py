"""mcjax with nothing set but the goal and the limit, timed whole."""

import signal
import warnings
from typing import Any

import mcjax
from bench.jobs.clock import Clock
from bench.wide.jobs.setting import JAX_BACKEND, built
from bench.wide.moments import summarise
from bench.wide.verdicts import GOAL

# A run that overruns `max_seconds` by this factor is ended, and has timed out.
OVERRUN = 1.5


def run(name: str, key: int, limit: int) -> dict[str, Any]:
    # The problems are recorded with the run instead.
    warnings.simplefilter("ignore", mcjax.DiagnosisWarning)
    form, _ = built(name, *JAX_BACKEND, is_peer=False), mcjax.from_bambi
    clock = Clock()
    signal.alarm(round(OVERRUN * limit))
    try:
        result = form.sample(key=key, target_ess=GOAL, max_seconds=limit)
    except mcjax.McjaxError as error:
        return {"status": "refused", "error": str(error)}
    seconds = clock.seconds()
    clock.cancel_alarm()
    measured = {
        "seconds": seconds,
        "compile_seconds": clock.compile_seconds(),
        "gradients": int(result.num_evaluations),
        "is_flagged": not result.diagnosis.ok,
        "problems": sorted({problem.kind for problem in result.diagnosis.problems}),
    }
    if not result.num_draws:
        return measured | {"status": "no draw"}
    return measured | summarise(form.parameters(result.draws))
