"""The random numbers behind members, which last from step to step as the errors do."""

from typing import NamedTuple

import numpy as np

from crugp.lasting.step_errors import StepInTime
from crugp.lasting.timescales import fading
from crugp.model.geometry import Array, Index


class StepNoise(NamedTuple):
    """Standard normals for one step, independent of each other, with members along the last axis.

    Attributes
    ----------
    modes
        The z of the weather's modes and of the pattern's fields.
    trend
        One for each coefficient of the mean, or more.
    field
        One for each target.
    nugget
        One more for each target, or no rows if the members are of the latent field.
    """

    modes: Array
    trend: Array
    field: Array
    nugget: Array

    def of_members(self, members: slice) -> "StepNoise":
        """Return the numbers of some of the members."""
        return StepNoise(*(each[:, members] for each in self))


class _Fading:
    """Standard normals shaped (row, member), each row with its own `shares` of the timescales."""

    def __init__(self, shares: Array, members: int, rng: np.random.Generator) -> None:
        self._roots = np.sqrt(shares.T, dtype=np.float32)[..., None]
        self._rng = rng
        self._parts = rng.standard_normal((*self._roots.shape[:2], members), np.float32)

    def after(self, months: float) -> Array:
        """Move on by so many months, and return the numbers then."""
        total = np.zeros(self._parts.shape[1:], np.float32)
        for part, root, kept in zip(self._parts, self._roots, fading(months).tolist(), strict=True):
            if kept < 1:
                part *= kept
                part += (1 - kept**2) ** 0.5 * self._rng.standard_normal(part.shape, np.float32)
            total += root * part
        return total


class NoiseHistory:
    """The noise of every step from `first` on, at some `points`. Ask for the steps in order."""

    def __init__(
        self,
        first: StepInTime,
        points: Array,
        *,
        members: int,
        coefficients: int,
        latent: bool,
        rng: np.random.Generator,
    ) -> None:
        local_shares = first.persistence.remainder_shares_at(points)
        of_trend = np.tile(local_shares.mean(0), (coefficients, 1))
        of_nugget = local_shares[:0] if latent else local_shares
        remainder_shares = np.vstack([of_trend, local_shares, of_nugget])
        self._ends = [coefficients, coefficients + len(points)]
        self._time = first.time
        self._modes = _Fading(first.persistence.mode_shares, members, rng)
        self._remainder = _Fading(remainder_shares, members, rng)
        self._pattern = rng.standard_normal((first.pattern_fields, members), np.float32)
        self._fine_pattern = rng.standard_normal((len(remainder_shares), members), np.float32)

    def at(self, step: StepInTime, rows: Index) -> StepNoise:
        """Return a step's noise at those `rows` of the points."""
        elapsed = step.time - self._time
        self._time = step.time
        remainder = self._remainder.after(elapsed)
        remainder *= (1 - step.lasting_part**2) ** 0.5
        remainder += step.lasting_part * self._fine_pattern
        trend, field, nugget = np.split(remainder, self._ends)
        return StepNoise(
            modes=np.vstack([self._modes.after(elapsed), self._pattern]),
            trend=trend,
            field=field[rows],
            nugget=nugget[rows] if len(nugget) else nugget,
        )
