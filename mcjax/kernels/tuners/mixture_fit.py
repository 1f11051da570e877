"""A mixture that is fitted to the points of many windows, as a proposal.

If it were fitted to the last window alone, a region that all the chains happened to have left would
never be proposed again. The draws would then miss it, with no sign of that.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mcjax.kernels.t_mixture import MAX_COMPONENTS, TMixture
from mcjax.kernels.tuners.fitted import MAX_POINTS, best_mixture


@dataclass
class MixtureFit:
    """The `points`, in rows, are a random share of those that it has been given."""

    points: np.ndarray | None = None

    def with_points(self, new: np.ndarray, degrees: int | None = None) -> TMixture | None:
        """The proposal once `new` rows are added; None if the points allow no fit.

        Its degrees of freedom are fitted too, unless they are given.
        """
        rng = np.random.default_rng(0)
        new = rng.permutation(new)[:MAX_POINTS]
        both = new if self.points is None else np.concatenate([self.points, new])
        self.points = rng.permutation(both)[:MAX_POINTS]
        rows = self.points.astype(float)
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            centre, factor = rows.mean(0), np.linalg.cholesky(np.atleast_2d(np.cov(rows.T)))
            whitened = (rows - centre) @ np.linalg.inv(factor).T
            mixture = best_mixture(whitened, MAX_COMPONENTS).defended().coloured(centre, factor)
            mixture = mixture.with_degrees(degrees) if degrees else mixture
            if np.isfinite(mixture.log_constants).all():
                return mixture.padded(MAX_COMPONENTS + 1, new.dtype)
        return None
