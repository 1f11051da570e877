"""See a bounded latent variable on its own scale, where its bounds are seldom met.

A variable under a wide interval is sampled as the logit of its place there. If the model is linear
in the variable, as a state-space model is, then only the logit makes the posterior curved. So the
structured kernel may run in coordinates where such variables are places between zero and one again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mcjax.geometry.lanczos import Evaluate
from mcjax.state import State
from mcjax.storage.codec import stored

# This far out, only the Jacobian of a logit is left of its gradient, which is then one.
FAR_LOGIT, TOLERANCE = 30.0, 0.01


@stored("is_logit")
class Unbounding(NamedTuple):
    """The change from the marked logits to places. Its methods take JAX or NumPy arrays.

    Those that give derivatives take one point.
    """

    is_logit: Any

    def places(self, position: Any) -> Any:
        xp = position.__array_namespace__()
        return xp.where(self.is_logit, (1 + xp.tanh(position / 2)) / 2, position)

    def logits(self, places: Any) -> Any:
        xp = places.__array_namespace__()
        inner = self._inner(places)
        return xp.where(self.is_logit, xp.log(inner / (1 - inner)), places)

    def to_places(self, state: State) -> State:
        places = self.places(state.position)
        return State(places, *self._pulled_back(places, state.logdensity, state.gradient))

    def from_places(self, state: State) -> State:
        volume, stretch, slope = self._at(state.position)
        gradient = (state.gradient - slope) / stretch
        return State(self.logits(state.position), state.logdensity - volume, gradient)

    def evaluate(self, evaluate: Callable[..., Any], places: Any, *args: Any) -> tuple[Any, Any]:
        """The log-density of `places` and its gradient, given those of the logits."""
        return self._pulled_back(places, *evaluate(self.logits(places), *args))

    def multiply(self, multiply: Callable[..., Any], places: Any, vectors: Any) -> tuple[Any, ...]:
        """As `evaluate`, with the Hessian times `vectors` too."""
        _, stretch, slope = self._at(places)
        value, gradient, products = multiply(self.logits(places), stretch * vectors)
        bend = gradient * stretch * slope + slope**2 + 2 * stretch * self.is_logit
        return *self._pulled_back(places, value, gradient), stretch * products + bend * vectors

    def is_inside(self, places: Any) -> Any:
        return (~self.is_logit | (places == self._inner(places))).all(-1)

    def _pulled_back(self, places: Any, value: Any, gradient: Any) -> tuple[Any, Any]:
        volume, stretch, slope = self._at(places)
        xp = places.__array_namespace__()
        is_inside, gradient = self.is_inside(places), stretch * gradient + slope
        return xp.where(is_inside, value + volume, -xp.inf), xp.where(is_inside, gradient, 0)

    def _at(self, places: Any) -> tuple[Any, Any, Any]:
        """The log of the Jacobian, the derivative of each logit, and that of its log."""
        xp, inner = places.__array_namespace__(), self._inner(places)
        stretch = xp.where(self.is_logit, 1 / (inner * (1 - inner)), 1)
        return xp.log(stretch).sum(-1), stretch, self.is_logit * (2 * inner - 1) * stretch

    def _inner(self, places: Any) -> Any:
        xp = places.__array_namespace__()
        margin = xp.finfo(places.dtype).eps
        return xp.clip(places, margin, 1 - margin)


def find_unbounding(
    evaluate: Evaluate, point: np.ndarray, is_latent: np.ndarray
) -> Unbounding | None:
    """For all the latent variables that are logits; None if there are none."""
    ends = np.where(is_latent, [[-FAR_LOGIT], [FAR_LOGIT]], point)
    is_logit = is_latent & (abs(evaluate(ends).gradient + np.sign(ends)) < TOLERANCE).all(0)
    return Unbounding(is_logit) if is_logit.any() else None
