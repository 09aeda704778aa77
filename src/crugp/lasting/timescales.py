"""Correlation in time, as a mixture of parts that fade at different speeds.

A series with the *shares* πₖ has the correlation Σₖ πₖ exp(−Δ / τₖ) between times Δ months apart.
"""

import numpy as np

from crugp.model.geometry import Array

# The τ, in months: a part that is new in each step; parts that last for a season, most of a year, a
# few years and decades; and one that never changes. At a ratio of five, mixtures of neighbours
# stand in well for the times between. Saved files are read with these.
TIMESCALES = np.array([1e-3, 1.8, 8.0, 40.0, 200.0, np.inf])
# The shares assumed of a record that says nothing. A month apart they correlate by 0.4, which is
# between the land's 0.2 and the sea's 0.75.
USUAL_SHARES = np.array([0.36, 0.54, 0.08, 0.015, 0.005, 0.0])


def fading(months: Array | float) -> Array:
    """Return each part's correlation after so many months, along a new first axis."""
    return np.exp(-np.multiply.outer(1 / TIMESCALES, np.abs(months)))


def correlations(times: Array) -> Array:
    """Return each part's correlations among some times in months, shaped (part, time, time)."""
    return fading(times[:, None] - times)


def variance_of_sum(weights: Array, times: Array) -> Array:
    """Return each part's variance of a weighted sum over some `times`, which are in order."""
    total = np.zeros(len(TIMESCALES))
    carried = np.zeros(len(TIMESCALES))
    for weight, kept in zip(weights, fading(np.diff(times, prepend=times[0])).T, strict=True):
        carried *= kept
        total += weight * (weight + 2 * carried)
        carried += weight
    return total


def tilted(shares: Array, tilts: Array, slowness: Array) -> Array:
    """Move `shares` towards the slow parts where `tilts` are positive, and away where negative.

    Each share is multiplied by exp(tilt × the part's `slowness`), and they are then made to sum to
    one again. The result is shaped (tilt, part).
    """
    moved = shares * np.exp(np.multiply.outer(tilts, slowness))
    return moved / moved.sum(-1, keepdims=True)
