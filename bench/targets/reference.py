"""The moments of the applied targets, computed without mcjax.

With up to a thousand latent variables, they come from importance sampling. A few outer coordinates
are drawn from a Student t. Given those, the latent variables are drawn from their Laplace
approximation, whose precision is a band matrix. With more, the weights are too uneven, so the
moments come from a long run of Stan or of NumPyro.

This takes minutes, so `python -m bench.targets.reference [names]` stores them in `reference.json`.
"""

import json
import sys
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import linalg, optimize, special, stats

from bench import judge
from bench.targets.large import LARGE, REFERENCE
from bench.targets.moments import weighted
from bench.targets.own import Target
from mcjax._util.memory import keep_freed_memory

DEGREES_OF_FREEDOM, MAX_NEWTON_STEPS, TOLERANCE = 5, 50, 1e-3


class Plan(NamedTuple):
    """How to draw from one target. Any plan gives the right moments, and a good one sooner.

    Attributes:
        latent: the latent coordinates, in the order of the band.
        width: the number of diagonals above the main one.
        count: the draws of the latent variables at each outer point.
        rounds: the outer points of each round. All but the last only fit the next one's proposal.
        newton_steps: the most that are taken towards the mode at each outer point.
    """

    latent: np.ndarray
    width: int
    count: int
    rounds: tuple[int, ...] = (256, 256, 2048)
    newton_steps: int = MAX_NEWTON_STEPS


PLANS = {
    "counties": Plan(5 + np.arange(772).reshape(2, -1).T.ravel(), 1, 8),
    "survey": Plan(np.r_[:4, 8:83], 78, 16, (128, 128, 1024), newton_steps=1),
}


class Laplace:
    """The normal approximation to the `latent` coordinates of a target, given the others."""

    def __init__(self, target: Target, latent: np.ndarray, width: int) -> None:
        self.latent, self.outer = latent, np.setdiff1d(np.arange(target.dim), latent)
        self.mode = np.zeros(target.dim)
        # Columns of one colour share no row of the band, so one product gives them all.
        index, count = np.arange(len(latent)), min(2 * width + 1, len(latent))
        probes = np.zeros((count, target.dim))
        probes[index % count, latent] = 1
        rows = index + np.arange(-width, 1)[:, None]

        @jax.jit
        def expand(x: Any) -> Any:
            gradient, product = jax.linearize(jax.grad(target.logdensity), x)
            band = -jax.vmap(product)(probes)[index % count, latent[rows.clip(0)]]
            return target.logdensity(x), gradient[latent], band

        self._expand = expand
        self._mean_gradient = jax.jit(lambda x: jax.vmap(jax.grad(target.logdensity))(x).mean(0))

    def fit(self, outer: np.ndarray, num_steps: int = MAX_NEWTON_STEPS) -> float:
        """Set `mode` and the upper Cholesky `factor`, and give the approximate log marginal."""
        self.mode[self.outer] = outer
        for _ in range(num_steps):
            value, gradient, band = map(np.asarray, self._expand(self.mode.copy()))
            self.factor = linalg.cholesky_banded(band)
            step = linalg.cho_solve_banded((self.factor, False), gradient)
            self.mode[self.latent] += step / max(abs(step).max(), 1)
            if step @ gradient < TOLERANCE:
                break
        return float(value + step @ gradient / 2 - np.log(self.factor[-1]).sum())

    def draw(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Whole positions, and their log-density under the approximation, up to a constant."""
        # Skewness parts the mean from the mode, and in many dimensions that spoils the weights.
        # So the centre takes a Newton step on the mean gradient of some trial draws.
        noise = rng.normal(size=(len(self.latent), count // 2))
        trials = self._positions(np.hstack([noise, -noise]))
        gradient = np.asarray(self._mean_gradient(trials))[self.latent]
        noise = rng.normal(size=(len(self.latent), count))
        positions = self._positions(noise)
        positions[:, self.latent] += linalg.cho_solve_banded((self.factor, False), gradient)
        return positions, np.log(self.factor[-1]).sum() - (noise**2).sum(0) / 2

    def _positions(self, noise: np.ndarray) -> np.ndarray:
        positions = np.tile(self.mode, (noise.shape[1], 1))
        positions[:, self.latent] += linalg.lapack.dtbtrs(self.factor, noise)[0].T
        return positions


def nested_importance(target: Target, plan: Plan) -> dict[str, Any]:
    """The means and sds of the quantities, and the effective number of outer points behind them."""
    laplace, rng = Laplace(target, plan.latent, plan.width), np.random.default_rng(0)
    evaluate = jax.jit(jax.vmap(lambda x: (target.logdensity(x), target.quantities(x))))
    centre, spread = _peak(laplace)
    for size in plan.rounds:
        uniform = stats.qmc.Sobol(len(centre), seed=rng).random(size)
        standard = stats.t.ppf(uniform, DEGREES_OF_FREEDOM)
        points = centre + standard @ np.linalg.cholesky(spread).T
        log_weights, values = [], []
        for point, height in zip(points, stats.t.logpdf(standard, DEGREES_OF_FREEDOM), strict=True):
            laplace.fit(point, plan.newton_steps)
            positions, log_proposal = laplace.draw(rng, plan.count)
            log_density, quantities = map(np.asarray, evaluate(positions))
            log_weights.append(log_density - log_proposal - height.sum())
            values.append(quantities)
        shares = special.softmax(special.logsumexp(log_weights, axis=1))
        centre, spread = shares @ points, np.atleast_2d(np.cov(points.T, aweights=shares))
    mean, sd = weighted(np.concatenate(log_weights), np.concatenate(values))
    return {"ess": round(1 / (shares @ shares)), "mean": mean.tolist(), "sd": sd.tolist()}


def _peak(laplace: Laplace) -> tuple[np.ndarray, np.ndarray]:
    """The mode of the outer coordinates, and a rough covariance from the curvature on each axis."""
    size, step = len(laplace.outer), 0.02
    options = {"bounds": [(-5, 5)] * size, "options": {"eps": 1e-3, "maxiter": 30}}
    found = optimize.minimize(lambda x: -laplace.fit(x), np.zeros(size), **options)
    sides = [laplace.fit(found.x + x) + laplace.fit(found.x - x) for x in step * np.eye(size)]
    return found.x, np.diag(step**2 / abs(np.array(sides) + 2 * found.fun))


def from_stan(name: str) -> np.ndarray:
    from bench.jobs import expert_stan

    return expert_stan.nuts(name, key=100, num_draws=4000)["draws"]


def from_numpyro(name: str) -> np.ndarray:
    from numpyro.infer import MCMC, NUTS

    target = LARGE[name]()
    sizes = {"num_warmup": 1000, "num_samples": 30_000, "thinning": 5, "num_chains": 2}
    kernel = NUTS(potential_fn=lambda x: -target.logdensity(x))
    run = MCMC(kernel, **sizes, chain_method="sequential", progress_bar=False)
    run.run(jax.random.key(100), init_params=np.zeros((2, target.dim)))
    return np.asarray(run.get_samples(group_by_chain=True))


LONG_RUNS = {"series": from_stan, "spatial_field": from_numpyro}


def moments(name: str) -> dict[str, Any]:
    if name in PLANS:
        return nested_importance(LARGE[name](), PLANS[name])
    values = judge.quantities(name, LONG_RUNS[name](name))
    mean, sd = values.mean((1, 2)), values.std((1, 2))
    return {"ess": round(judge.smallest_ess(values)), "mean": mean.tolist(), "sd": sd.tolist()}


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    keep_freed_memory()
    for name in sys.argv[1:] or [*PLANS, *LONG_RUNS]:
        found = moments(name)
        print(f"{name}: an ESS of {found['ess']}", flush=True)
        stored = json.loads(REFERENCE.read_text()) | {name: found}
        lines = (f"{json.dumps(name)}: {json.dumps(x)}" for name, x in stored.items())
        REFERENCE.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
