"""Models that solve an ordinary differential equation at every gradient."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array, lax
from jax.experimental.ode import odeint
from jax.scipy.stats import nbinom, norm
from scipy.integrate import solve_ivp

from bench.wide.forms import Density, Values
from bench.wide.models.common import Program, table


def runge_kutta(slope: Callable[[Array], Array], start: Array, steps: np.ndarray) -> Array:
    """The state after each of `steps`, by the classical method of order four."""

    def advance(state: Array, step: Array) -> tuple[Array, Array]:
        k1 = slope(state)
        k2 = slope(state + step / 2 * k1)
        k3 = slope(state + step / 2 * k2)
        state += step / 6 * (k1 + 2 * k2 + 2 * k3 + slope(state + step * k3))
        return state, state

    return lax.scan(advance, start, steps)[1]


def theophylline() -> Program:
    """Saturable elimination of a drug in 12 people, by RK4. Data: Boeckmann et al. (1994)."""
    samples = table("datasets", "Theoph")
    hours, seen, dose = (samples[x].to_numpy().reshape(12, 11).T for x in ("Time", "conc", "Dose"))
    substeps = 4
    steps = np.diff(hours, axis=0).repeat(substeps, axis=0) / substeps

    def model() -> None:
        means = numpyro.sample("means", dist.Normal(np.log([1.5, 0.5, 1.5]), 0.5))
        spreads = numpyro.sample("spreads", dist.HalfNormal(0.5).expand([3]))
        z = numpyro.sample("logs_z", dist.Normal().expand([12, 3]))
        absorption, volume, capacity = jnp.exp(numpyro.deterministic("logs", means + spreads * z)).T
        saturation = numpyro.sample("saturation", dist.LogNormal(np.log(10), 0.5))

        def slope(state: Array) -> Array:
            clock, level = state
            inflow = dose[0] / volume * absorption * jnp.exp(-absorption * clock)
            return jnp.stack([np.ones(12), inflow - capacity * level / (saturation + abs(level))])

        levels = runge_kutta(slope, jnp.zeros((2, 12)), steps)[substeps - 1 :: substeps, 1]
        noise = numpyro.sample("noise", dist.HalfNormal(1))
        numpyro.sample("y", dist.Normal(levels, noise), obs=seen[1:])

    return model


def cholera() -> Density:
    """An SIR epidemic for weekly deaths in England in 1849, by diffrax. Data: Farr (1852)."""
    days = table("HistData", "CholeraDeaths1849").query("cause_of_death == 'Cholera'")
    deaths = days.sort_values("date").deaths.to_numpy()[126:364].reshape(-1, 7).sum(1)
    weeks = np.arange(len(deaths) + 1.0)
    # The reproduction number less one, the rate of recovery, the share that is ill at first, the
    # deaths if all fell ill, and the dispersion.
    guess = np.log([0.5, 1, 1e-3, 1e5, 10])

    def slope(_: Array, logs: Array, rates: tuple[Array, Array]) -> Array:
        (susceptible, ill), (infection, recovery) = jnp.exp(logs), rates
        return jnp.stack([-infection * ill, infection * susceptible - recovery])

    def logdensity(p: Values) -> Array:
        excess, recovery, seed, size, dispersion = jnp.exp(p["logs"])
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(slope),
            diffrax.Tsit5(),
            t0=0,
            t1=weeks[-1],
            dt0=0.5,
            y0=jnp.stack([0.0, jnp.log(seed)]),
            args=((1 + excess) * recovery, recovery),
            saveat=diffrax.SaveAt(ts=weeks),
            stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-8),
            max_steps=256,
            throw=False,
        )
        expected = 1 - size * jnp.diff(jnp.exp(solution.ys[:, 0]))
        fit = nbinom.logpmf(deaths, dispersion, dispersion / (dispersion + expected)).sum()
        is_solved = solution.result == diffrax.RESULTS.successful
        return jnp.where(is_solved, norm.logpdf(p["logs"], guess).sum() + fit, -jnp.inf)

    return Density(logdensity, {"logs": guess})


def predators() -> Program:
    """Lotka and Volterra's cycles over 21 years, by JAX's `odeint`. Simulated."""
    years = np.arange(21.0)

    def slope(state: Any, _: Any, rates: Any) -> list[Any]:
        prey, hunters = state
        return [(rates[0] - rates[1] * hunters) * prey, (rates[3] * prey - rates[2]) * hunters]

    true_rates = 0.55, 0.028, 0.8, 0.024
    truth = solve_ivp(
        lambda t, x: slope(x, t, true_rates), (0, 20), [33, 6], t_eval=years, rtol=1e-9
    )
    counts = np.random.default_rng(2).lognormal(np.log(truth.y.T), 0.25)

    def model() -> None:
        start = numpyro.sample("start", dist.LogNormal(np.log(10), 1).expand([2]))
        guess, doubt = np.array([1, 0.05, 1, 0.05]), np.array([0.5, 0.05, 0.5, 0.05])
        rates = numpyro.sample("rates", dist.TruncatedNormal(guess, doubt, low=0))
        path = odeint(slope, [*start], years, rates, rtol=1e-6, atol=1e-5, mxstep=1000)
        noise = numpyro.sample("noise", dist.LogNormal(-1, 1).expand([2]))
        numpyro.sample("y", dist.LogNormal(jnp.log(jnp.stack(path, axis=1)), noise), obs=counts)

    return model
