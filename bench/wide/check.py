"""Check the models without sampling any: `python -m bench.wide.check [names]`.

Each must have a finite log-density and gradient at its initial point. A non-centred spelling must
have the density of the centred one, and a Stan program that of its twin, up to a constant.
"""

import sys
import traceback
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bench.wide.catalogue import CASES, JAX, Case, select
from bench.wide.forms import JaxForm, PyMCForm, Unconstrained, build, stan_twin

# In units of log-density. PyMC's distances between points carry a jitter of their own.
TOLERANCE = 1e-3
NUM_POINTS = 3
# A determinant of the full field's Jacobian would be too costly.
SMALL_SIDE = 8


def points(form: Unconstrained) -> list[np.ndarray]:
    rng = np.random.default_rng(0)
    centre = np.concatenate([np.ravel(x) for x in form.centre.values()])
    return [centre, *rng.normal(centre, 0.3, (NUM_POINTS, form.dim))]


def stan_gap(case: Case, names: list[str], form: Unconstrained, heights: list[float]) -> float:
    """Each twin transforms its variables as Stan does, so the Jacobians are equal too."""
    import stanli

    code, data = stan_twin(case)
    model, variables = stanli.Model(stan_code=code, data=data), jax.jit(form.variables)
    gaps = []
    for point, height in zip(points(form), heights, strict=True):
        values = jax.device_get(variables(form.unflatten(point)))
        free = model.unconstrain({name: values[name].tolist() for name in names})
        gaps.append(model.log_prob_grad(free)[0] - height)
    return float(np.ptp(gaps))


def centring_gap(case: Case, noncentred: Unconstrained) -> float:
    """The change of variables is differentiated by JAX, so no model has to state it."""
    variables = noncentred.variables
    if case.posterior.library == JAX:
        from bench.wide.models.fields import field

        density = field("noncentred", SMALL_SIDE)
        noncentred, variables = JaxForm(density).unconstrained(), density.parameters
        centred = JaxForm(field("centred", SMALL_SIDE)).unconstrained()
    else:
        centred = build(CASES[f"{case.posterior.name}:centred"]).unconstrained()

    def to_centred(flat: Any) -> Any:
        position = noncentred.unflatten(flat)
        values = variables(position)
        logs = {f"{name}_log__": jnp.log(x) for name, x in values.items()}
        known = logs | values | position
        return jnp.concatenate([jnp.ravel(known[name]) for name in centred.centre])

    @jax.jit
    def gap(flat: Any) -> Any:
        jacobian = jnp.linalg.slogdet(jax.jacfwd(to_centred)(flat))[1]
        moved = centred.flat_logdensity(to_centred(flat)) + jacobian
        return moved - noncentred.flat_logdensity(flat)

    return float(np.ptp([gap(point) for point in points(noncentred)]))


def is_finite_natively(form: PyMCForm) -> bool:
    model = form.source
    found = model.compile_fn([model.logp(), model.dlogp()], inputs=model.value_vars)
    return all(np.isfinite(x).all() for x in found(model.initial_point(random_seed=0)))


def check(case: Case) -> bool:
    model = build(case)
    form = model.unconstrained()
    evaluate = jax.jit(jax.value_and_grad(form.flat_logdensity))
    heights, gradients = zip(*map(evaluate, points(form)), strict=True)
    gaps = {}
    if case.has_stan:
        gaps["Stan"] = stan_gap(case, model.free_names(), form, heights)
    if case.spelling == "noncentred":
        gaps["centred"] = centring_gap(case, form)
    is_finite = np.isfinite(heights[0]) and np.isfinite(gradients[0]).all()
    is_only_native = not is_finite and isinstance(model, PyMCForm) and is_finite_natively(model)
    is_ok = bool(is_finite or is_only_native) and all(gap < TOLERANCE for gap in gaps.values())
    notes = "".join(f"  differs from {name} by {gap:.0e}" for name, gap in gaps.items())
    notes += "  finite in PyTensor, but not in its JAX translation" * is_only_native
    verdict = "ok" if is_ok else "FAILED"
    print(f"{case.name:<30}{verdict:<8}{form.dim:>6} dimensions {heights[0]:>12.5g}{notes}")
    return is_ok


def main(names: list[str]) -> int:
    jax.config.update("jax_enable_x64", True)
    failed = []
    for case in select(names or ["all"]):
        try:
            is_ok = check(case)
        except Exception:
            print(f"{case.name:<30}FAILED\n{traceback.format_exc(limit=-3)}")
            is_ok = False
        if not is_ok:
            failed.append(case.name)
    print(f"These failed: {', '.join(failed)}" if failed else "All passed.")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
