"""NumPyro's NUTS. It adapts inside its step, so one program serves warm-up and sampling."""

from typing import Any

from numpyro.infer import NUTS

from bench import targets
from bench.jobs.driver import chain_per_core, nuts_warmup


def nuts(target: str, key: int, dense: bool) -> dict[str, Any]:
    model = targets.load(target)
    kernel = NUTS(potential_fn=lambda x: -model.logdensity(x), dense_mass=dense)
    num_warmup = nuts_warmup(model.dim, dense)

    def prepare(key: Any, start: Any) -> Any:
        return [kernel.init(key, num_warmup, start, (), {})], 1

    def step(state: Any) -> Any:
        state = kernel.sample(state, (), {})
        return state, (state.z, state.num_steps)

    return chain_per_core(prepare, step, target, key, num_warmup)
