"""`from_stan` against stanli's own sampler, on the Stan programs of the wide benchmark.

    python -m bench.stan_programs [name ...]

It prints the seconds that each needs, from the program's text, for a smallest bulk ESS of `GOAL`.
stanli makes four chains with Stan's defaults, and its time after warm-up is scaled to that goal.
"""

import sys
import time
from pathlib import Path

import numpy as np
import stanli

import mcjax
from bench.wide.catalogue import CASES
from bench.wide.forms import stan_twin
from bench.wide.verdicts import GOAL

SET_ASIDE = (Path(__file__).parent / "wide/set_aside.txt").read_text().split()
# The comparison is of the programs on which stanli takes longer than so many seconds.
SLOW = 5


def with_stanli(code: str, data: dict) -> float:
    began = time.perf_counter()
    model = stanli.Model(stan_code=code, data=data)
    warm = model.sample(seed=1, samples=1, refresh=0)
    warmed = time.perf_counter()
    starts = [
        model.unconstrain({name: warm.draws(name)[chain, -1] for name in parameters(model)})
        for chain in range(warm.n_chains)
    ]
    tuning = {"inv_metric": np.array(warm.inv_metric), "step_size": float(warm.step_size.mean())}
    fit = model.sample(
        seed=2, warmup=0, adapt_engaged=False, inits=np.array(starts), refresh=0, **tuning
    )
    sampled = time.perf_counter() - warmed
    return warmed - began + sampled * GOAL / np.nanmin(fit.summary().ess_bulk)


def parameters(model: stanli.Model) -> set[str]:
    return {name.partition("[")[0] for name in model.constrained_names}


def main(names: list[str]) -> None:
    ratios = []
    for case in CASES.values():
        name = case.posterior.name
        if not case.has_stan or name in SET_ASIDE or (names and name not in names):
            continue
        code, data = stan_twin(case)
        began = time.perf_counter()
        result = mcjax.from_stan(code, data).sample(key=0, target_ess=GOAL, progress=False)
        ours, theirs = time.perf_counter() - began, with_stanli(code, data)
        verdict = "ok" if result.diagnosis.ok else "NOT ok"
        print(f"{name:15} mcjax {ours:7.1f} s ({verdict})   stanli {theirs:7.1f} s", flush=True)
        ratios += [theirs / ours] * int(theirs > SLOW)
    if ratios:
        mean = np.exp(np.log(ratios).mean())
        print(f"On the {len(ratios)} slow programs, mcjax is {mean:.1f} times sooner.")


if __name__ == "__main__":
    main(sys.argv[1:])
