"""The `item_response` posterior, written to cost a fifth of the reference's own function.

A run of 4,096 chains takes two million gradients. The verdict sees only values and gradients,
and `logdensity` checks that these are the reference's.
"""

import gzip
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from tests import references

STUDENTS, QUESTIONS, GROUP = 400, 100, 8


def logdensity():
    reference = references.load("item_response")
    stored = Path(references.FOLDER, "data", "item_response.json.gz").read_bytes()
    data = json.loads(gzip.decompress(stored))["data"]
    correct, asked = np.zeros((2, STUDENTS, QUESTIONS))
    correct[data["student"], data["question"]] = data["correct"]
    asked[data["student"], data["question"]] = 1

    def chance_of_error(ability, difficulty):
        return 1 / (1 + asked * jnp.exp(ability)[:, None] * jnp.exp(-difficulty))

    def log_product(chances):
        return jnp.log(chances.reshape(GROUP, -1, QUESTIONS).prod(0)).sum()

    @jax.custom_jvp
    def all_wrong(ability, difficulty):
        return log_product(chance_of_error(ability, difficulty))

    @all_wrong.defjvp
    def _(primals, tangents):
        chances = chance_of_error(*primals)
        slopes = chances.sum(1) - QUESTIONS, STUDENTS - chances.sum(0)
        return log_product(chances), slopes[0] @ tangents[0] + slopes[1] @ tangents[1]

    def cheap(x):
        ability, difficulty = x[0] + x[1 : STUDENTS + 1], x[STUDENTS + 1 :]
        prior = -((x[0] - 0.75) ** 2 + (x[1:] ** 2).sum() + len(x) * np.log(2 * np.pi)) / 2
        log_odds = correct.sum(1) @ ability - correct.sum(0) @ difficulty
        return prior + log_odds + all_wrong(ability, difficulty)

    points = np.random.default_rng(0).normal(size=(8, reference.dim))
    points *= np.geomspace(0.1, 5, len(points))[:, None]
    ours, theirs = (jax.vmap(jax.value_and_grad(f))(points) for f in (cheap, reference.logdensity))
    for actual, desired in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(actual, desired, rtol=1e-12, atol=1e-10)
    return cheap
