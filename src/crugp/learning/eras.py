"""A scale and a further nugget for each year, from errors in gaps of the years around it.

Early values are noisier than a record's best years, and years far from the baseline vary more.
"""

import numpy as np

from crugp.learning.history import History
from crugp.learning.trials import deviance
from crugp.model.geometry import Array, Index

# Further nuggets to try, over a typical value's variance.
NOISES = np.concatenate([[0.0], np.geomspace(1e-3, 30, 48)])
BEYOND_THE_ENDS = 10  # years
# As how many values the whole record counts in each year's noise, and in its scale.
_WHOLE_IN_NOISE, _WHOLE_IN_SCALE = 5.0, 50.0
_AS_IT_STANDS = 10.0  # The same for a scale of one, in the whole record's.
# Trials can hide only what a record has. What it lacks is less well learned: in hindcasts, by
# about this factor in variance.
_MARGIN = 1.1


def fit_eras(history: History, sums: Array, noises: Array) -> tuple[Index, Array]:
    """The years, and a row of `Era` for each and one for any other, from each step's `sums`."""
    years = np.arange(history.years.min(), history.years.max() + 1 + BEYOND_THE_ENDS)
    near = history.nearness(years)
    whole = sums.sum(0) + np.array([0.0, _AS_IT_STANDS, _AS_IT_STANDS, 0.0])
    local = np.tensordot(near, sums, 1) + whole * (_WHOLE_IN_NOISE / whole[0, 0, 2])
    pooled = np.concatenate([local, whole[None]])
    best = deviance(pooled.sum(1)).argmin(1)
    _, squares, count, _ = pooled[np.arange(len(best)), 0, best].T
    usual = np.average(squares / count, weights=count)
    scale = (squares + _WHOLE_IN_SCALE * usual) / (count + _WHOLE_IN_SCALE)
    near = np.vstack([near, np.zeros_like(near[0])]) + 1e-6
    shares = near @ (history.seen * history.station_share).sum(1) / (near @ history.seen.sum(1))
    return years, np.column_stack([_MARGIN * scale, scale * noises[best], shares])


def level_variance(history: History) -> float:
    """Enough for a field's level to reach the farthest that any year's mean is from zero."""
    years = np.unique(history.years)
    return max(float(np.nanmean(history.values[history.years == year])) ** 2 for year in years)
