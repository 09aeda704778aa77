"""The errors of a year's mean, and of any weighted sum of years, such as a trend.

Two steps' errors at a target, Δ months apart, have the covariance

    Σⱼ Eⱼ E′ⱼ ρⱼ(Δ)  +  s s′ min(v, v′) [q q′ ρ(Δ) + p p′].

The first part is of the modes, with ρⱼ = 1 for the fields of the pattern. The second is of the
remainder, whose error has the variance s² v where the field has the sd s. The minimum is exact if
one step has all the values that the other has, and is otherwise too large: a little at a place, and
much over an area, where the `fine_waves` bring it down. p is the remainder's `lasting_part`,
and q² = 1 − p².

A *target* may as well be an area. To sum over years, give each year's `year_errors` to a `YearSum`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from crugp.lasting.step_errors import StepErrors, StepInTime
from crugp.lasting.timescales import correlations, fading
from crugp.model.geometry import Array


class YearErrors(NamedTuple):
    """The error of a year's mean at some targets.

    Attributes
    ----------
    variance
        Its whole variance.
    loadings
        The mean of its steps' E, shaped (target, mode or field).
    scale, remainder
        s and v of the year as a whole.
    """

    variance: Array
    loadings: Array
    scale: Array
    remainder: Array


def year_errors(
    errors: Sequence[StepErrors], steps: Sequence[StepInTime], local_shares: Array
) -> YearErrors:
    """Return the error of the mean of a year's `steps`, from the `errors` of each.

    `local_shares` are the remainder's, shaped (target, timescale).
    """
    count = len(steps)
    mode_shares = steps[0].persistence.mode_shares
    by_timescale = correlations(np.array([step.time for step in steps], float))
    loadings = np.array([each.loadings for each in errors], np.float32)
    variances = np.array([each.sd for each in errors]) ** 2
    of_loadings = np.vecdot(loadings, loadings).astype(float)
    # HMC's error, or one by Vecchia's solver, may be a little less than exact kriging's modes.
    loadings *= np.sqrt(np.minimum(variances / (of_loadings + 1e-300), 1))[..., None]

    by_mode = np.ascontiguousarray(loadings[..., : len(mode_shares)].transpose(2, 0, 1))
    mode_correlations = np.tensordot(mode_shares, by_timescale, 1).astype(np.float32)
    variance = np.einsum("jst,jst->t", mode_correlations @ by_mode, by_mode).astype(float)
    variance /= count**2
    mean_loadings = loadings.mean(0)
    variance += np.sum(mean_loadings[:, len(mode_shares) :] ** 2, axis=1)

    scales = np.array([each.scale for each in errors]) + 1e-100
    remainders = np.maximum(variances - of_loadings, 0) / scales**2
    shared = np.minimum(remainders[:, None], remainders)
    if errors[0].wave_errors is not None:
        waves = np.array([each.wave_errors for each in errors])
        waves *= (np.sqrt(remainders) / (np.linalg.norm(waves, axis=-1) + 1e-100))[..., None]
        shared = np.minimum(shared, np.einsum("saw,taw->sta", waves, waves))
    shared *= scales[:, None] * scales / count**2
    lasting = np.array([step.lasting_part for step in steps])
    passing = np.sqrt(1 - lasting**2)
    of_weather = np.tensordot(by_timescale * np.outer(passing, passing), shared, 2)
    variance += np.vecdot(local_shares, of_weather.T)
    variance += np.tensordot(np.outer(lasting, lasting), shared, 2)
    scale = scales.mean(0)
    return YearErrors(variance, mean_loadings, scale, np.maximum(shared.sum((0, 1)), 0) / scale**2)


class _AddedYear(NamedTuple):
    """What the remainder's covariance with other years needs of one."""

    time: int
    weighted_scale: Array
    remainder: Array
    lasting_part: float


class YearSum:
    """The error of a weighted sum of years' means, which are added in the order of time.

    Between different years, each year's errors are taken to be alike in all its steps.
    `local_shares` are as for `year_errors`.
    """

    def __init__(self, local_shares: Array) -> None:
        self._local_shares = local_shares
        self._variance = np.zeros(len(local_shares))
        self._years: list[_AddedYear] = []
        self._pattern = np.zeros((1, 1), np.float32)  # Σ weight × E, of the pattern's fields.
        # For each timescale, Σ weight × E of the modes, faded to the end of the latest year.
        self._carried = np.zeros((1, 1, 1), np.float32)
        self._latest_time = 0

    def add(self, weight: Array | float, errors: YearErrors, steps: Sequence[StepInTime]) -> None:
        """Add a year, with one `weight` or with one for each target."""
        weights = np.broadcast_to(weight, len(self._variance))
        mode_shares = steps[0].persistence.mode_shares
        times = np.array([step.time for step in steps])
        weighted = (weights[:, None] * errors.loadings).astype(np.float32)
        modes, pattern = np.hsplit(weighted, [len(mode_shares)])
        from_start = fading(times - times[0]).mean(1)
        to_end = fading(times[-1] - times).mean(1)

        self._variance += weights**2 * errors.variance
        if self._years:
            reach = from_start * fading(times[0] - self._latest_time)
            factors = (mode_shares * reach).T.astype(np.float32)
            self._variance += 2 * np.vecdot(modes, np.einsum("kj,ktj->tj", factors, self._carried))
            self._variance += 2 * np.vecdot(pattern, self._pattern)
        kept = fading(times[-1] - self._latest_time).astype(np.float32)[:, None, None]
        self._carried = kept * self._carried + to_end.astype(np.float32)[:, None, None] * modes
        self._pattern = self._pattern + pattern
        self._latest_time = times[-1]

        lasting_part = float(np.mean([step.lasting_part for step in steps]))
        year = _AddedYear(times[0], weights * errors.scale, errors.remainder, lasting_part)
        for earlier in self._years:
            between = from_start * to_end * fading(year.time - earlier.time - np.ptp(times))
            both_lasting = year.lasting_part * earlier.lasting_part
            both_passing = ((1 - year.lasting_part**2) * (1 - earlier.lasting_part**2)) ** 0.5
            correlation = both_passing * (self._local_shares @ between) + both_lasting
            shared = np.minimum(year.remainder, earlier.remainder) * correlation
            self._variance += 2 * year.weighted_scale * earlier.weighted_scale * shared
        self._years.append(year)

    def sd(self) -> Array:
        """Return the sd of the sum's error at each target."""
        return np.sqrt(np.maximum(self._variance, 0))
