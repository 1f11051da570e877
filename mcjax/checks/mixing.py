"""Do the chains agree, and are there enough effective draws?"""

from collections.abc import Iterator

import numpy as np

from mcjax.checks.observed import Finding, Observed, flagged
from mcjax.diagnosis import Problem, listed
from mcjax.diagnostics.convergence import measure
from mcjax.diagnostics.moments import chance_factor, chance_score

# R-hat's usual limit, as the variance between chains over that within them. The worst of many
# scalars is allowed more, by as much as chance alone would add.
EXCESS = 1.01**2 - 1
# Below this, the ESS and R-hat are themselves too noisy to trust (Vehtari et al. 2021).
MIN_ESS: float = 400
# An estimate of the ESS is off by a share of about this over its square root.
ESS_NOISE = 5.0
# With more chains than this, their ensemble shows mixing that no one short chain can.
ENSEMBLE = 128
# Chains have forgotten their first draw when it correlates with their last by less than this.
MEMORY = 0.1
# R-hat this high is beyond what a somewhat short run gives.
FAR_APART = 1.1


def check_ess(observed: Observed) -> Iterator[Finding]:
    wanted, reference = MIN_ESS, "the least that can be trusted,"
    if observed.target_ess is not None:
        wanted, reference = observed.target_ess, "the target of"
    is_low = observed.ess < wanted
    for data_set in flagged(is_low):
        problem = Problem(
            "low_ess",
            listed(observed.named(is_low[data_set])),
            f"the effective sample size is as low as {observed.smallest_ess[data_set]:,.0f}, short "
            f"of {reference} {wanted:,.0f}.",
            "Draw more with Result.extend or target_ess=; if that is too slow, reparameterise.",
        )
        yield Finding(data_set, problem, _growth_for(wanted, observed.ess[data_set]))


def _growth_for(wanted: float, ess: np.ndarray) -> float:
    """How many times the draws it should take for the smallest of `ess` to be the `wanted` one.

    The smallest of many similar estimates is too low by chance, and less so in a longer run. With
    no allowance for that, `disease_map` samples twice as long as it needs to. Chains that have
    hardly mixed overstate their ESS, so they get none.
    """
    smallest = np.fmin.reduce(ess)
    noise = ESS_NOISE / np.sqrt(smallest) if smallest > MIN_ESS / 4 else 0.0
    score = np.sqrt(2 * np.log(np.sum(ess <= smallest * np.exp(2 * noise))))
    shortfall = wanted / smallest
    return float(max(shortfall * np.exp(score * noise * (shortfall**-0.5 - 1)), shortfall**0.5))


def check_agreement(observed: Observed) -> Iterator[Finding]:
    if observed.num_superchains is None and observed.num_draws < 4:
        cause = f"{observed.num_draws} draws a chain are too few to compare the chains."
        problem = Problem("too_few_draws", "all chains", cause, "Draw more.")
        yield from (Finding(data_set, problem, 4.0) for data_set in range(observed.num_data_sets))
        return
    rhat, limit = _rhat_and_limit(observed)
    excess = (rhat**2 - 1) / limit
    for data_set in flagged(excess > 1):
        apart = excess[data_set] > 1
        if _is_ensemble(observed):
            apart &= _remembers_or_drifts(observed.values[data_set])
        if apart.any():
            problem = _explain(observed, data_set, apart, rhat[data_set])
            yield Finding(data_set, problem, min(float(excess[data_set, apart].max()), 1e6))


def check_logdensity(observed: Observed) -> Iterator[Finding]:
    """The log-density sees parameters that `track` hides, and disagreement spread over many."""
    logdensity = observed.stats["lp"].astype(float, copy=False)
    count, num_chains, num_draws = logdensity.shape
    if (length := num_draws // 2) < 2:
        return
    groups = observed.num_superchains or num_chains
    whole = logdensity[:, : num_chains - num_chains % groups]
    halves = whole[..., :length], whole[..., -length:]
    means = np.concatenate([x.mean(2) for x in halves], 1).reshape(count, 2 * groups, -1)
    within = np.concatenate([x.var(2) for x in halves], 1).mean(1) + means.var(2).mean(1)
    rhat = np.sqrt(1 + means.mean(2).var(1, ddof=1) / within)
    for data_set in flagged(rhat > FAR_APART):
        own = logdensity[data_set, ..., None]
        if not np.ptp(own) > 1e-3 or (_is_ensemble(observed) and not _remembers_or_drifts(own)[0]):
            continue
        problem = Problem(
            "not_mixed",
            "lp",
            f"the chains disagree on the log-density itself (R-hat {rhat[data_set]:.2f}).",
            "Draw more with Result.extend. If that does not help, the chains are in separate "
            "modes: use kernel=mcjax.kernels.tempered(...) or mcjax.nested_sample.",
        )
        shortfall = min((rhat[data_set] ** 2 - 1) / (FAR_APART**2 - 1), 1e6)
        yield Finding(data_set, problem, shortfall, unless=("modes", "wandering", "not_mixed"))


def _is_ensemble(observed: Observed) -> bool:
    return observed.num_superchains is None and observed.num_chains > ENSEMBLE


def _rhat_and_limit(observed: Observed) -> tuple[np.ndarray, np.ndarray | float]:
    """The R-hat that suits the run, and the most by which its square may exceed one."""
    split, nested = observed.convergence.rhat, observed.convergence.nested_rhat
    count, groups = split.shape[1], observed.num_superchains
    if groups is None or nested is None:
        return split, EXCESS * chance_factor(2 * observed.num_chains - 1, count)
    # Even independent chains make superchains differ, by their share of the variance over M.
    with np.errstate(all="ignore"):
        share = np.fmin(1 - 1 / split**2 + 2 / observed.num_draws, 1)
    by_chance = share / (observed.num_chains // groups - 1)
    return nested, EXCESS + by_chance * chance_factor(groups - 1, 2 * count, 0.01)


def _remembers_or_drifts(values: np.ndarray) -> np.ndarray:
    """For each scalar, whether the ensemble's last draws recall its first, or differ from them."""
    num_chains, _, count = values.shape
    ends = values[:, [0, -1]].astype(float)
    score = chance_score(8 * count, 0.01)
    suspect = np.zeros(count, bool)
    with np.errstate(all="ignore"):
        for feature in (ends, np.abs(ends - np.median(ends, axis=(0, 1)))):
            change = feature[:, 1] - feature[:, 0]
            suspect |= np.abs(change.mean(0)) > score * change.std(0) / np.sqrt(num_chains)
            first, last = ((feature - feature.mean(0)) / feature.std(0)).swapaxes(0, 1)
            suspect |= (first * last).mean(0) > MEMORY + score / np.sqrt(num_chains)
    return suspect


def _explain(observed: Observed, data_set: int, apart: np.ndarray, rhats: np.ndarray) -> Problem:
    worst = int(np.argmax(np.where(apart, rhats, 0)))
    rhat, split_rhat = rhats[worst], observed.convergence.rhat[data_set, worst]
    subject = listed(observed.named(apart))
    label = "R-hat" if observed.num_superchains is None else "nested R-hat"
    seen = f"the chains disagree ({label} up to {rhat:.3f})"
    if rhat > FAR_APART or observed.num_superchains:
        draws = observed.values[data_set, :256, :, worst].astype(float)
        with np.errstate(all="ignore"):
            alone = (draws - draws.mean(1, keepdims=True)) / draws.std(1, keepdims=True)
        own_ess = measure(np.nan_to_num(alone)).ess_bulk / len(draws)
        # Chains that were merely short would differ by about 2 / own_ess of the variance.
        if own_ess > 15 and split_rhat**2 - 1 > max(20 / own_ess, 0.05):
            return Problem(
                "modes",
                subject,
                f"{seen}, though each mixes well on its own: they are in separate modes, whose "
                "weights these draws do not reflect.",
                "Use mcjax.nested_sample, which finds and weighs the modes of up to about 30 "
                "parameters. For more, use kernel=mcjax.kernels.tempered(mcjax.kernels.hmc()) or "
                "mcjax.smc. If the modes are relabellings, order them with constraints.ordered.",
            )
        if observed.num_draws >= 1000:
            return Problem(
                "wandering",
                subject,
                f"{seen} and still wander after {observed.num_draws:,} draws. The density may be "
                "improper, or these parameters may not be identified.",
                "Give them proper priors, or fix one of those that trade off. If the density is "
                "proper, the kernel moves too slowly: leave its settings to be tuned.",
            )
    return Problem(
        "not_mixed",
        subject,
        f"{seen}, so they are too short or have not converged.",
        "Draw more with Result.extend or target_ess=, and leave num_warmup to the library.",
    )
