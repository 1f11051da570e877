"""Time a hidden Markov model in PyMC: with its states, summed by hand, and under `pm.sample`.

Run `python -m bench.hidden_markov`. Each form runs in a new process, and so must compile.
"""

import argparse
import subprocess
import sys
import time

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

import mcjax

FORMS = "states", "by-hand", "pm.sample"
MEANS = np.array([0.0, 2.5, 5.0])


def build(length: int, is_summed: bool) -> pm.Model:
    rng = np.random.default_rng(0)
    y = rng.normal(MEANS[np.cumsum(rng.random(length) < 0.1) % 3])
    with pm.Model() as model:
        moves = pt.log(pm.Dirichlet("moves", np.ones((3, 3))))
        means, noise = pm.Normal("means", MEANS, 0.3), pm.HalfNormal("noise")
        if is_summed:
            emitted = pm.logp(pm.Normal.dist(means, noise), y[:, None])
            weights = pytensor.scan(
                lambda own, before, moves: own + pt.logsumexp(before[:, None] + moves, 0),
                emitted[1:],
                emitted[0],
                moves,
                return_updates=False,
            )
            pm.Potential("y", pt.logsumexp(weights[-1]))
        else:
            state = pm.Categorical("state", np.ones(3) / 3, shape=length)
            pm.Potential("steps", moves[state[:-1], state[1:]])
            pm.Normal("y", means[state], noise, observed=y)
    return model


def run(form: str, length: int) -> None:
    model, began = build(length, form == "by-hand"), time.perf_counter()
    if form == "pm.sample":
        tree = pm.sample(model=model, random_seed=0, progressbar=False)
    else:
        tree = mcjax.from_pymc(model).sample(key=0).to_datatree()
    seconds = time.perf_counter() - began
    sizes = az.ess(tree, var_names=["moves", "means", "noise"])
    ess = min(float(x.min()) for x in sizes.data_vars.values())
    print(f"{form:10} {seconds:7.1f} s, ESS {ess:6.0f}, {ess / seconds:7.1f} a second")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--length", type=int, default=300)
    parser.add_argument("--form", choices=FORMS, help="run only this one, in this process")
    options = parser.parse_args()
    if options.form:
        run(options.form, options.length)
    for form in () if options.form else FORMS:
        arguments = "--form", form, "--length", str(options.length)
        subprocess.run([sys.executable, "-m", "bench.hidden_markov", *arguments], check=True)
