"""The intervals of annual means, from their estimates and sds."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from crugp.model.geometry import Array


def interval(mean: Array, sd: Array, transform: str, level: float) -> tuple[Array, Array]:
    """Return the lower and the upper ends of central intervals that hold `level`.

    The law is normal without a transform. To stay positive, it is gamma under `sqrt`, and lognormal
    under `log`.
    """
    if transform == "none":
        half_width = ndtri((1 + level) / 2) * sd
        return mean - half_width, mean + half_width
    law = _skewed_law(mean, sd, transform)
    return law.ppf((1 - level) / 2), law.ppf((1 + level) / 2)


def _skewed_law(mean: Array, sd: Array, transform: str) -> Any:
    """SciPy's gamma or lognormal law with this mean m and sd.

    With v = (sd / m)², the gamma has shape 1 / v and scale m v. The lognormal has σ² = log(1 + v)
    and median m / √(1 + v).
    """
    from scipy import stats  # It is slow to import, and only a transform needs it.

    # The limits keep both laws defined where the mean or the sd is zero.
    mean = np.maximum(mean, 1e-100)
    relative_variance = np.clip(sd / mean, 1e-6, 1e3) ** 2
    if transform == "sqrt":
        return stats.gamma(1 / relative_variance, scale=mean * relative_variance)
    median = mean / np.sqrt(1 + relative_variance)
    return stats.lognorm(np.sqrt(np.log1p(relative_variance)), scale=median)
