from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.ops import segment_sum

import mcjax
from mcjax import DensityError, DiagnosisWarning, distributions, kernels
from tests.target.inspection.calls import evaluated, sample

LABELS = np.array([1, 2, 4, 3, 1, 2])


def scanned(a, g):
    return lax.scan(lambda total, i: (total + a[i], None), 0.0, g)[0]


def looped(a, g):
    return lax.while_loop(lambda x: x[0] < 2, lambda x: (x[0] + 1, a[g].sum()), (0, 0.0))[1]


STRAY = {
    "a gather": lambda a, g: a[g].sum(),
    "a scan": scanned,
    "a segment sum": lambda a, g: a @ segment_sum(jnp.ones(6), g, 4),
}
MORE_STRAY = {
    "captured labels": lambda a, _: a[LABELS].sum(),
    "a column named mode": lambda a, g: a[{"mode": g}["mode"]].sum(),
    "a fixed index": lambda a, _: a[4],
    "take": lambda a, g: jnp.take(a, g).sum(),
    "take_along_axis": lambda a, g: jnp.take_along_axis(a, g, 0).sum(),
    "a second axis": lambda a, g: jnp.outer(a, a)[0, g].sum(),
    "a scatter": lambda a, g: a.at[g].add(1.0) @ a,
    "an update": lambda a, g: lax.dynamic_update_slice(a, jnp.ones(1), (g[2],)) @ a,
    "a slice": lambda a, g: lax.dynamic_slice(a, (g[3],), (2,)).sum(),
    "bincount": lambda a, g: a @ jnp.bincount(g, length=4),
    "jit": jax.jit(lambda a, g: a[g].sum()),
    "checkpoint": jax.checkpoint(lambda a, g: a[g].sum()),
    "vmap": lambda a, g: jax.vmap(lambda i: a[i])(g).sum(),
    "labels by a counter": lambda a, g: lax.fori_loop(0, 6, lambda i, x: x + a[g[i]], 0.0),
    "labels of labels": lambda a, g: a[g[g - 1]].sum(),
    "computed labels": lambda a, g: a[jnp.floor(g * 1.1).astype(int) % 5].sum(),
    "a branch": lambda a, g: lax.cond(a[0] > 0, lambda: a[g].sum(), lambda: 0.0),
    "a while loop": looped,
    "the wrong mask": lambda a, g: jnp.where(g != 3, a[g], 0).sum(),
    "a false promise": lambda a, g: a.at[g].get(mode="promise_in_bounds").sum(),
}


def cases(quick, slow):
    marked = [pytest.param(x, id=name, marks=pytest.mark.slow) for name, x in slow.items()]
    return [pytest.param(x, id=name) for name, x in quick.items()] + marked


@pytest.mark.parametrize("logdensity", cases(STRAY, MORE_STRAY))
def test_an_index_out_of_range_is_named(logdensity):
    message = r"logdensity uses the index 4.* axis of size 4 \(test_indices.py, line \d+\)"
    with pytest.raises(DensityError, match=message):
        sample(logdensity, LABELS)


def test_the_error_names_the_data_and_its_remedy_works():
    with pytest.raises(DensityError, match=r"simulate uses the index 2, taken from data\['g'\]"):
        evaluated(lambda a, data: a[data["g"]], {"g": np.array([1, 2])})
    beta, value = evaluated(lambda a, data: a[data["g"] - 1], {"g": np.array([1, 2])})
    np.testing.assert_array_equal(value, beta)


PADDED = np.array([0, 1, 1, 2, 2])
DOUBTFUL = {"padding in a segment sum": lambda a, g: a @ segment_sum(jnp.ones(5), g, 2)}
MORE_DOUBTFUL = {
    "padding in a scatter": lambda a, g: a.at[g].add(1.0) @ a,
    "padding beside an empty group": lambda a, g: a @ jnp.ones(3).at[2 * (g > 1) + 1].add(1)[1:],
    "a last class for all the rest": lambda a, g: a[g].sum(),
    "a next neighbour": lambda a, _: lax.fori_loop(0, 2, lambda i, x: x + a[i + 1], 0.0),
    "gaps that are summed out": lambda a, g: jnp.nansum(jnp.take(a, g)),
    "a negative index that wraps twice": lambda a, g: a[-g - 1].sum(),
    "labels that are one too low": lambda a, g: a @ segment_sum(jnp.ones(5), g // 2 - 1, 2),
}


@pytest.mark.parametrize("function", cases(DOUBTFUL, MORE_DOUBTFUL))
def test_what_may_be_meant_runs_with_a_warning(function):
    with pytest.warns(DiagnosisWarning, match="^Index out of range: simulate uses .*mode='drop'"):
        beta, value = evaluated(function, PADDED)
    np.testing.assert_allclose(value, jax.jit(function)(beta, PADDED))


MEANT = {
    "clipped": lambda a, g: a.at[g].get(mode="clip").sum(),
    "dropped": lambda a, g: a @ segment_sum(jnp.ones(5), g, 2, mode="drop"),
    "masked by where": lambda a, g: jnp.where(g < 2, a[g], 0).sum(),
}
MORE_MEANT = {
    "one clipped index": lambda a, g: a.at[g[4]].get(mode="clip"),
    "filled": lambda a, g: jnp.take(a, g, fill_value=0).sum(),
    "clipped by a partial": lambda a, g: clipped(a, g).sum(),
    "dropped from a scatter": lambda a, g: a.at[g].set(0.5, mode="drop") @ a,
    "masked by a product": lambda a, g: jnp.exp(a[g]) @ (g < 2),
    "masked by minus infinity": lambda a, g: jax.nn.logsumexp(a[g] + jnp.log(g < 2)),
    "masked before a segment sum": lambda a, g: a @ segment_sum(1.0 * (g < 2), g, 2),
    "padded with minus one": lambda a, g: a @ segment_sum(jnp.ones(5), jnp.where(g < 2, g, -1), 2),
    "padded with a far label": lambda a, g: a @ segment_sum(jnp.ones(5), g + 97 * (g > 1), 2),
    "sliced off": lambda a, g: a[g][:3].sum(),
    "masked after a scan": lambda a, g: lax.map(lambda i: a[i], g) @ (g < 2),
    "an unused last step": lambda a, _: lax.scan(lambda x, i: (a[i + 1], x), a[0], jnp.arange(2))[
        1
    ].sum(),
    "a branch not taken": lambda a, g: lax.cond(g[4] < 2, lambda: a[g[4]], lambda: a[0]),
    "JAX's own indices": lambda a, g: jnp.repeat(a, g[1::-1], total_repeat_length=1).sum(),
    "an unknown primitive": lambda a, g: a[jnp.argsort(g)[:2]].sum(),
}
clipped = partial(jnp.take, mode="clip")


@pytest.mark.parametrize("function", cases(MEANT, MORE_MEANT))
def test_what_is_meant_is_no_error(function):
    beta, value = evaluated(function, PADDED)
    np.testing.assert_allclose(value, jax.jit(function)(beta, PADDED))


def shifted(x, g):
    return -((x - jnp.arange(4.0)[g].sum()) ** 2)


def conditional(key, _, g):
    return segment_sum(jnp.ones(6), g, 4) + jax.random.normal(key, 4)


LAW, OPTIONS = distributions.normal(), {"key": 0, "data": LABELS}
ENTRIES = {
    "expectation": lambda: mcjax.expectation(shifted, LAW, num_samples=99, **OPTIONS),
    "integrate": lambda: mcjax.integrate(shifted, 0, 1, num_samples=256, **OPTIONS),
    "importance": lambda: mcjax.importance_sample(shifted, LAW, num_samples=99, **OPTIONS),
    "rejection": lambda: mcjax.rejection_sample(shifted, LAW, num_samples=99, **OPTIONS),
    "smc": lambda: mcjax.smc(shifted, LAW, num_particles=400, **OPTIONS),
    "fit_proposal": lambda: mcjax.fit_proposal(shifted, 0.0, data=LABELS),
    "track": lambda: sample(lambda a: 0.0, track=lambda a: a[LABELS]),
    "gibbs": lambda: mcjax.sample(
        lambda p, _: -p["a"] @ p["a"],
        {"a": np.zeros(4)},
        kernel=kernels.gibbs({"a": conditional}),
        **OPTIONS,
    ),
}


@pytest.mark.parametrize("call", cases({}, ENTRIES))
def test_every_method_checks_its_indices(call):
    with pytest.raises(DensityError, match="uses the index 4"):
        call()


def test_indices_in_range_are_checked_without_compiling(caplog):
    with jax.log_compiles(), pytest.raises(DensityError, match="ignores the parameter b"):
        mcjax.sample(
            lambda p, g: scanned(p["a"], g - 1) + p["a"][g[g - 1] % 4].sum(),
            {"a": np.zeros(4), "b": 0.0},
            **OPTIONS,
        )
    assert "tracing" in caplog.text
    assert "Compiling" not in caplog.text
