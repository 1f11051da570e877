"""Stan's NUTS through stanli, which interprets a program and so needs no C++ compiler."""

from typing import Any

import numpy as np
import stanli

from bench.wide.catalogue import CASES
from bench.wide.forms import Values, stan_twin
from bench.wide.jobs.rounds import LONG, TIMED, Block, Chain, Threads, pursue, start_clock
from bench.wide.jobs.setting import built

# Each block is a call of its own, which goes on from the last draw with the adapted settings.
BLOCK = 250
STAN_ACCEPTANCE = 0.8


def run(name: str, key: int, limit: int, is_long: bool = False) -> dict[str, Any]:
    plan, twin = LONG if is_long else TIMED, built(name)
    names, free_names = twin.names(), twin.free_names()
    code, data = stan_twin(CASES[name])
    clock = start_clock(limit)
    program = stanli.stan_to_mir(code)
    models = [stanli.Model(mir=program, data=data) for _ in range(plan.chains)]
    shapes = {}

    def chain(index: int) -> Chain:
        model, rng, fit = models[index], np.random.default_rng([key, index]), None

        def sample(**options: Any) -> Any:
            return model.sample(chains=1, seed=int(rng.integers(1, 2**31)), refresh=0, **options)

        def warm_up() -> int:
            nonlocal fit
            acceptance = plan.acceptance or STAN_ACCEPTANCE
            fit = sample(warmup=plan.num_warmup, samples=1, save_warmup=True, delta=acceptance)
            shapes.update({name: fit[name].shape[1:] for name in names})
            return int(fit["n_leapfrog__"].sum())

        def advance() -> Block:
            nonlocal fit
            tuning = {"inv_metric": fit.inv_metric, "step_size": float(fit.step_size[0])}
            inits = model.unconstrain({name: fit[name][-1].tolist() for name in free_names})
            fit = sample(warmup=0, samples=BLOCK, adapt_engaged=False, inits=inits, **tuning)
            rows = np.column_stack([fit[name].reshape(BLOCK, -1) for name in names])
            return Block(rows, fit["n_leapfrog__"], fit["divergent__"])

        return Chain(warm_up, advance)

    def parameters(rows: np.ndarray) -> Values:
        ends = np.cumsum([np.prod(shapes[name], dtype=int) for name in names])
        return dict(zip(names, np.split(rows, ends[:-1], axis=-1), strict=True))

    threads = Threads([chain(index) for index in range(plan.chains)], parameters, clock, limit)
    return pursue(threads.draw, plan, models[0].n_unconstrained)
