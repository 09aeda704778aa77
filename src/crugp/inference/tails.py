"""The law of a prediction's error over its sd: Student's t, scaled to a variance of one.

Kriging's sd is right on average, but some places and months are rougher than others. A normal error
whose variance is itself uncertain in that way has heavier tails, and t is the simplest such law.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri, stdtrit

from crugp.inference.mixtures import Prediction
from crugp.model.geometry import Array

# `from_normal` interpolates between its exact values at these normal draws. Fewer than one draw in
# 10¹⁶ lies beyond them, and they are close enough for an error of under 0.01%.
_TABULATED_DRAWS = np.linspace(-8.5, 8.5, 4097)


@dataclass(frozen=True)
class Tails:
    """Student's t with ν degrees of freedom, times √((ν − 2) / ν) so that its variance is one.

    Attributes
    ----------
    heaviness
        1 / ν, which is below a half. Zero gives the standard normal law.
    """

    heaviness: float = 0.0

    def quantile(self, share: ArrayLike) -> Array:
        """Return the value that each `share` of the law lies below."""
        if not self.heaviness:
            return ndtri(share)
        return stdtrit(1 / self.heaviness, share) * np.sqrt(1 - 2 * self.heaviness)

    def half_width(self, level: ArrayLike) -> Array:
        """Return half the width, in sds, of the central interval that holds each `level`."""
        return self.quantile((1 + np.asarray(level)) / 2)

    def from_normal(self, z: Array) -> Array:
        """Turn standard normal draws of any shape into draws of this law, at the same quantiles."""
        if not self.heaviness:
            return z
        return np.interp(z, _TABULATED_DRAWS, _at_tabulated_draws(self))

    def applied_to(self, prediction: Prediction, level: float) -> Prediction:
        """Give these tails to a prediction whose intervals at `level` assume a normal field.

        Each side of an interval is multiplied by this law's half width over the normal one. So an
        interval that came from the sd alone becomes this law's, and one from a mixture keeps the
        shape that the mixture gave it. The estimate and the sd stay as they are.
        """
        if not self.heaviness:
            return prediction
        stretch = self.half_width(level) / Tails().half_width(level)
        estimate = prediction.estimate
        return prediction._replace(
            lower=estimate + stretch * (prediction.lower - estimate),
            upper=estimate + stretch * (prediction.upper - estimate),
        )


@lru_cache(maxsize=8)
def _at_tabulated_draws(tails: Tails) -> Array:
    """Return the law's quantile at each tabulated draw, from the lower tail, which keeps digits."""
    below = tails.quantile(ndtr(-np.abs(_TABULATED_DRAWS)))
    return np.copysign(below, _TABULATED_DRAWS)
