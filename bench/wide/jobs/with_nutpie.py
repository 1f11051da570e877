"""nutpie: native through numba for PyMC and Bambi, and otherwise calling JAX through Python."""

import signal
from collections.abc import Callable
from typing import Any

import numpy as np
import nutpie
from nutpie.compiled_pyfunc import from_pyfunc

from bench.jobs.clock import Clock
from bench.jobs.with_nutpie import gradient_callback
from bench.wide.forms import Form, PyMCForm, Values, over_draws
from bench.wide.jobs.rounds import LONG, TIMED, Drawn, pursue, start_clock
from bench.wide.jobs.setting import built

POLL_MILLISECONDS = 20

# The compiled model, and a function from its stored draws to the parameters.
Compiled = tuple[Any, Callable[[Values], Values]]


def through_numba(form: PyMCForm) -> Compiled:
    compiled = nutpie.compile_pymc_model(form.source, backend="numba", var_names=form.names())
    return compiled, form.parameters


def through_jax(form: Form) -> Compiled:
    free = form.unconstrained()
    callback = gradient_callback(free.flat_logdensity)
    callback(free.start(np.random.default_rng(0)))
    compiled = from_pyfunc(
        free.dim,
        lambda: callback,
        lambda *_: lambda x: {"x": x},
        [np.dtype("float64")],
        [(free.dim,)],
        ["x"],
        make_initial_point_fn=lambda seed: free.start(np.random.default_rng(seed)),
    )
    variables = over_draws(lambda x: free.variables(free.unflatten(x)))
    return compiled, lambda draws: form.parameters(variables(draws["x"]))


class Background:
    """A sampler that is paused between rounds, with a clock that stands still meanwhile."""

    def __init__(self, compiled: Compiled, clock: Clock, limit: int, **options: Any) -> None:
        self.parameters, self.clock, self.limit = compiled[1], clock, limit
        self.paused_at: float | None = None
        self.paused_seconds = 0.0
        # The seconds at each report of progress, and the transitions of each chain by then.
        self.marks: list[tuple[float, list[int]]] = [(clock.seconds(), [0] * options["chains"])]
        self.num_warmup: int | None = None
        options |= {"progress_callback": self._note, "progress_rate": POLL_MILLISECONDS}
        self.max_draws = options["draws"]
        self.sampler = nutpie.sample(compiled[0], blocking=False, progress_bar=False, **options)

    def seconds(self) -> float:
        return (self.paused_at or self.clock.seconds()) - self.paused_seconds

    def draw(self, wanted: int) -> Drawn:
        if self.paused_at:
            self.paused_seconds += self.clock.seconds() - self.paused_at
            self.paused_at = None
            self.sampler.resume()
        while self._least_draws() < wanted and self.seconds() < self.limit:
            try:
                return self._read(self.sampler.wait(timeout=POLL_MILLISECONDS / 1000))
            except TimeoutError:
                continue
        if self._least_draws() < 1:
            signal.raise_signal(signal.SIGALRM)
        self.sampler.pause()
        self.paused_at = self.clock.seconds()
        return self._read(self.sampler.inspect())

    def stop(self) -> None:
        """Chains that are left running would crash the interpreter as it exits."""
        if self.paused_at:
            self.sampler.cancel()

    def _note(self, chains: list[Any]) -> None:
        self.num_warmup = chains[0].total_draws - self.max_draws
        if not self.paused_at:
            self.marks.append((self.seconds(), [chain.finished_draws for chain in chains]))
        if self._least_draws() > 0:
            self.clock.cancel_alarm()

    def _least_draws(self) -> int:
        return 0 if self.num_warmup is None else min(self.marks[-1][1]) - self.num_warmup

    def _read(self, trace: Any) -> Drawn:
        self.clock.cancel_alarm()
        stats = trace.sample_stats
        lengths = np.isfinite(stats["logp"].values).sum(1)  # a shorter chain ends in NaNs
        count, num_warmup = int(lengths.min()), trace.warmup_sample_stats.sizes["draw"]
        times, done = map(
            np.array, zip(*self.marks, (self.seconds(), lengths + num_warmup), strict=True)
        )
        spans = []
        for own in done.T:
            reached, first = np.unique(own, return_index=True)
            spans.append(np.interp([num_warmup, num_warmup + count], reached, times[first]))
        warmed, finished = np.mean(spans, axis=0)
        draws = {name: x.values[:, :count] for name, x in trace.posterior.data_vars.items()}
        return Drawn(
            self.parameters(draws),
            float(warmed),
            float(finished - warmed),
            int(trace.warmup_sample_stats["n_steps"].sum()),
            int(stats["n_steps"][:, :count].sum()),
            int(stats["diverging"][:, :count].sum()),
        )


def run(name: str, key: int, limit: int, adaptation: str, is_long: bool = False) -> dict[str, Any]:
    plan = LONG if is_long else TIMED
    form = built(name, "nutpie.compile_pymc", "pytensor.link.numba.dispatch")
    clock = start_clock(limit)
    compiled = through_numba(form) if isinstance(form, PyMCForm) else through_jax(form)
    dim, compile_seconds = int(compiled[0].n_dim), clock.seconds()
    options = {"chains": plan.chains, "cores": plan.chains, "draws": plan.max_draws(dim)}
    options |= {"seed": key + 1, "adaptation": adaptation}
    if is_long:
        options |= {"tune": plan.num_warmup, "target_accept": plan.acceptance}
    background = Background(compiled, clock, limit, **options)
    measured = pursue(background.draw, plan, dim)
    background.stop()
    return measured | {"compile_seconds": compile_seconds}
