"""Terms of a log-likelihood that are zero in every draw, which ArviZ's PSIS refuses.

Most are padding or masked, and are no observations. They leave all three groups about observations,
which ArviZ needs to be alike. But a discrete observation may be certain under one model and not
under another, and ArviZ compares models only on the same observations. Such a term stays.
"""

from typing import Any

import numpy as np

SAMPLE_DIMS = ("chain", "draw")
# ArviZ pairs the variables of these groups by name.
OBSERVATION_GROUPS = ("log_likelihood", "posterior_predictive", "observed_data")
# A term that stays is made to vary by this much, which float64 still resolves after `exp`.
JITTER = 1e-10


def without_zero_terms(datasets: dict[str, Any]) -> dict[str, Any]:
    """The groups of a tree, which are `xarray.Dataset`s, with no such term left."""
    datasets = dict(datasets)
    for name in list(datasets.get("log_likelihood", ())):
        found = {x: datasets[x][name] for x in OBSERVATION_GROUPS if name in datasets.get(x, ())}
        terms = found["log_likelihood"]
        is_zero = ~(terms.values != 0).any((0, 1))
        if not is_zero.any():
            continue
        # A multivariate observation has more axes than its term.
        alike = {k: x for k, x in found.items() if _own(x)[: is_zero.ndim] == _own(terms)}
        is_certain = is_zero & _is_certain(alike, is_zero.shape)
        if is_certain.any():
            values = terms.values.astype(float)
            noise = np.random.default_rng(0).random(values.shape[:2])
            values[:, :, is_certain] = -JITTER * noise[..., None]
            datasets["log_likelihood"] = datasets["log_likelihood"].assign(
                {name: terms.copy(data=values)}
            )
        if not (is_kept := np.asarray(is_certain | ~is_zero)).all():
            datasets |= _cut({group: datasets[group] for group in alike}, name, is_kept)
    return datasets


def _is_certain(variables: dict[str, Any], shape: tuple[int, ...]) -> np.ndarray:
    """Where a term of zero can be the logarithm of a probability of one."""
    if "observed_data" not in variables:
        return np.zeros(shape, bool)
    observed = variables["observed_data"].values
    if observed.dtype.kind not in "biuf":
        return np.zeros(shape, bool)
    is_possible = np.isfinite(observed)
    is_possible &= (observed[is_possible] % 1 == 0).all()
    predicted = variables.get("posterior_predictive")
    if predicted is not None and predicted.shape[2:] == observed.shape:
        is_possible &= (predicted.values == observed).all((0, 1))
    return np.reshape(is_possible, (*shape, -1)).all(-1)


def _cut(datasets: dict[str, Any], name: str, is_kept: np.ndarray) -> dict[str, Any]:
    """The same groups, with only the kept observations of one variable."""
    terms = datasets["log_likelihood"][name]
    axes = terms.dims[2:]
    rest = {group: dataset.drop_vars(name) for group, dataset in datasets.items()}
    used = {k: {x for other in rest[k].data_vars.values() for x in other.dims} for k in rest}
    rest = {k: x.drop_vars([axis for axis in axes if axis not in used[k]]) for k, x in rest.items()}
    if not is_kept.any():  # The variable is no part of the likelihood, but may well be predicted.
        return {"log_likelihood": rest["log_likelihood"]}
    places = zip(axes, np.argwhere(is_kept).T, strict=True)
    labels = [terms[axis].values[where] for axis, where in places]
    joined = [", ".join(map(str, parts)) for parts in zip(*labels, strict=True)]
    # What is left of a matrix is ragged, so it gets one axis of its own.
    is_own = len(axes) == 1 and not any(axes[0] in x for x in used.values())
    axis = axes[0] if is_own else f"{name}_observation"
    for group, dataset in datasets.items():
        variable = dataset[name]
        first = variable.dims.index(axes[0])
        dims = *variable.dims[:first], axis, *variable.dims[first + len(axes) :]
        rest[group][name] = dims, variable.values[(slice(None),) * first + (is_kept,)]
        rest[group][axis] = labels[0] if len(axes) == 1 else joined
    return rest


def _own(variable: Any) -> list[tuple[str, int]]:
    """The names and sizes of a variable's axes, apart from the chain and the draw."""
    return [(axis, size) for axis, size in variable.sizes.items() if axis not in SAMPLE_DIMS]
