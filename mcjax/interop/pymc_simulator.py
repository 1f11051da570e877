"""Draw positions from a PyMC model's prior, and data from each, with PyMC's own generators."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mcjax.errors import ArgumentError
from mcjax.interop.pymc_graph import Values
from mcjax.interop.pymc_source import Source

# So many draws in a row may fall outside the range of a transform.
MAX_ATTEMPTS = 10_000


def simulate(source: Source, seed: np.ndarray, count: int) -> tuple[Values, Values]:
    """The value variables and the observed variables, each with a first axis of data sets."""
    import pytensor

    with pytensor.config.change_flags(cxx=""), np.errstate(all="ignore"):
        try:
            draw = _joint_sampler(source, np.random.default_rng(seed))
            positions, data = zip(*(draw() for _ in range(count)), strict=True)
        except NotImplementedError as error:
            reason = str(error).partition("\n")[0]
            raise ArgumentError(
                f"model has a variable that cannot be drawn from ({reason}), so no data can be "
                "simulated. Give each free variable a proper prior, and each CustomDist a random=."
            ) from error
    return _stacked(positions), _stacked(data)


def _joint_sampler(source: Source, rng: np.random.Generator) -> Callable[[], tuple[Values, Values]]:
    """PyMC draws a variable as if it had no transform, though one such as `ordered` cuts its prior.

    So a position is drawn again until it lies in the range of every transform, and only then are
    the data drawn.
    """
    from pymc.pytensorf import compile as compile_function
    from pytensor.graph import ancestors

    def compiled(inputs: list[Any], outputs: list[Any]) -> Any:
        options = {
            "mode": "FAST_COMPILE",
            "on_unused_input": "ignore",
            "givens": source.constants(),
        }
        return compile_function(inputs, outputs, int(rng.integers(2**30)), **options)

    upstream = set(ancestors(source.free))
    early = [*source.free, *(x for x in source.observed if x in upstream)]
    draw_early = compiled([], [*early, *(_transformed(x, source) for x in source.free)])
    draw_data = compiled(early, source.observed)
    names = [source.values[x].name for x in source.free]

    def draw() -> tuple[Values, Values]:
        for _ in range(MAX_ATTEMPTS):
            values = draw_early()
            position = dict(zip(names, values[len(early) :], strict=True))
            if not (outside := [name for name, x in position.items() if np.isnan(x).any()]):
                data = draw_data(*values[: len(early)])
                return position, dict(zip(source.observed_names(), data, strict=True))
        raise ArgumentError(
            f"Hardly any draw from the prior fits the transform of {outside[0]}, so no data can be "
            "simulated. Give it a prior that obeys the transform, such as a sum of positive steps."
        )

    return draw


def _transformed(variable: Any, source: Source) -> Any:
    transform = source.transforms[variable]
    return variable if transform is None else transform.forward(variable, *variable.owner.inputs)


def _stacked(items: tuple[Values, ...]) -> Values:
    return {name: np.stack([item[name] for item in items]) for name in items[0]}
