"""How far to sample before checking the draws again, and when to give up."""

import math

from mcjax.checks.mixing import ESS_NOISE
from mcjax.checks.tally import Tally
from mcjax.engine.execution.plan import Plan
from mcjax.target.model import Model

# The first check comes when R-hat has something to go on.
MIN_DRAWS, MIN_DRAWS_OF_MANY, MANY_CHAINS = 128, 16, 256
# Where it costs milliseconds, chains are long enough for R-hat to fall under the familiar 1.01.
CHEAP_WORK, CHEAP_DRAWS = 20_000, 400
# Aim a little past the estimated need, since falling just short costs another diagnosis.
MARGIN, MIN_GROWTH, MAX_GROWTH = 1.04, 1.1, 8.0
# Where a diagnosis is cheap, aim as far short of it, which saves `election` a seventh of its
# gradients. It is cheap if sampling takes the first amount of work for each value that it reads.
# Its fixed costs count as the second number of values.
CHEAP_CHECK_WORK, CHECK_OVERHEAD = 8000, 2**17
# A run may spend this much for each effective draw asked of it.
MAX_TRANSITIONS_PER_ESS, MAX_EVALUATIONS_PER_ESS = 5000, 300_000
# Short chains misjudge their need, so each chain spends this much before a run gives up.
PATIENT_TRANSITIONS, PATIENT_EVALUATIONS = 4000, 200_000
MIN_BUDGET_ESS = 1000


def first_check(target_ess: float, plan: Plan, model: Model) -> int:
    """Draws per chain before the first diagnosis."""
    fewest = MIN_DRAWS_OF_MANY if plan.num_chains >= MANY_CHAINS else MIN_DRAWS
    if plan.num_chains * (model.cost.work + 100 * model.layout.size) < CHEAP_WORK:
        fewest = max(fewest, CHEAP_DRAWS)
    return max(fewest, min(math.ceil(target_ess / plan.num_chains), 2 * fewest))


def is_cheap_to_check(sampling_work: float, num_values: int) -> bool:
    """Whether diagnosing so many values costs next to nothing beside drawing them."""
    return sampling_work > CHEAP_CHECK_WORK * (num_values + CHECK_OVERHEAD)


def next_check(num_draws: int, shortfall: float, target_ess: float, is_cheap: bool = False) -> int:
    """Draws per chain at the next diagnosis, given the last one's `shortfall`."""
    margin = MARGIN + ESS_NOISE / max(target_ess, MIN_BUDGET_ESS) ** 0.5
    growth = max(shortfall / margin if is_cheap else shortfall * margin, MIN_GROWTH)
    if growth > MAX_GROWTH:
        # Stop well short, so that the last leap starts from a sound estimate.
        growth = min(max(growth / 4, 2), MAX_GROWTH)
    return 2 * math.ceil(num_draws * growth / 2)


def is_hopeless(target_ess: float, shortfall: float, tally: Tally, num_chains: int) -> bool:
    """Whether reaching the target would overrun the budget."""
    transitions, evaluations = tally.transitions, tally.evaluations
    was_patient = (
        transitions >= PATIENT_TRANSITIONS * min(num_chains, MANY_CHAINS)
        or evaluations >= PATIENT_EVALUATIONS * min(num_chains, MANY_CHAINS)
    ) and transitions >= MIN_DRAWS * num_chains
    budget = max(target_ess, MIN_BUDGET_ESS)
    return was_patient and (
        transitions * shortfall > MAX_TRANSITIONS_PER_ESS * budget
        or evaluations * shortfall > MAX_EVALUATIONS_PER_ESS * budget
    )
