"""One step's error, split into parts that last for different times.

Kriging is linear. So if the field is B z plus a remainder, its error is E z plus the remainder's,
where the *loadings* E are B less B kriged from its own values. Here z is the weather's modes and
then the fields of the pattern's error. The remainder has whatever variance they leave.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from crugp.caching import cached_property
from crugp.covariance.learned.model import Learned
from crugp.covariance.pairs import Mean
from crugp.inference.kriging import Kriging
from crugp.lasting.fine_waves import mean_of_waves, waves_at
from crugp.lasting.pattern import SlowChange
from crugp.lasting.persistence import LearnedModes, Modes, Persistence, Weather
from crugp.model.geometry import Array
from crugp.model.sites import Sites


class StepErrors(NamedTuple):
    """What it takes to tell how one step's errors at some targets go with another's.

    Attributes
    ----------
    loadings
        E, shaped (target, mode or field).
    sd
        Of the whole error at each target.
    scale
        The field's own sd there, by which steps of different seasons are compared.
    wave_errors
        For areas, the errors made of the `fine_waves`, shaped (area, wave).
    """

    loadings: Array
    sd: Array
    scale: Array
    wave_errors: Array | None = None


@dataclass(frozen=True)
class StepInTime:
    """A step's place in the model of time.

    Attributes
    ----------
    time
        In months, from any start.
    season
        The learned covariance of its calendar month, if it has one.
    slow_change
        Its term for the pattern, if there is one.
    """

    persistence: Persistence
    time: int
    year: int
    season: Learned | None
    slow_change: SlowChange | None

    @property
    def pattern_fields(self) -> int:
        """How many of the loadings belong to the pattern's error. They come last."""
        return len(self.slow_change.pattern.error_harmonics) if self.slow_change else 0

    @property
    def loading_count(self) -> int:
        """How many loadings each target has."""
        return len(self.persistence.mode_shares) + self.pattern_fields

    @property
    def lasting_part(self) -> float:
        """The remainder's loading, over its sd, on the fine part of the pattern."""
        return self.slow_change.lasting_part if self.slow_change else 0.0


class Basis:
    """B in one step, whose covariance is that of `kriging`."""

    def __init__(self, step: StepInTime, kriging: Kriging) -> None:
        self._kriging = kriging
        self._slow_change = step.slow_change
        self._spacing = step.persistence.spacing
        self._modes: Modes | LearnedModes
        if step.season is None:
            weather = Weather(kriging.model.covariance, kriging.parameters)
            self._modes = Modes.of(weather, step.persistence)
        else:
            self._modes = LearnedModes(step.season, step.persistence, step.year)

    def at(self, sites: Sites) -> Array:
        """Return B at some sites, shaped (site, mode or field)."""
        modes = self._modes(sites)
        if self._slow_change is None:
            return modes
        return np.hstack([modes, self._slow_change.loadings(sites)])

    @cached_property
    def at_values(self) -> Array:
        """B at the step's values."""
        return self.at(self._kriging.data.sites)

    def loadings_at(self, targets: Sites) -> Array:
        """Return E at some targets, shaped (target, mode or field)."""
        loadings = self.at(targets)
        coefficients = self._kriging.trend_weights @ self.at_values
        for patch in self._kriging.patches(targets):
            loadings[patch.where] -= patch.interpolate(self.at_values, coefficients)
        return loadings

    def of_mean(self, mean: Mean) -> Array:
        """Return B of a weighted mean of cells."""
        modes = self._modes.of_mean(mean)
        if self._slow_change is None:
            return modes
        return np.append(modes, self._slow_change.loadings_of(mean))

    def wave_errors(self, mean: Mean, value_weights: Array) -> Array:
        """Return the errors made of the `fine_waves`' mean, with these weights of the values."""
        weight_bytes = np.asarray(mean.weights).tobytes()
        true = mean_of_waves(mean.a.as_whole, weight_bytes, self._spacing)
        return true - value_weights @ self._waves_at_values

    @cached_property
    def _waves_at_values(self) -> Array:
        return waves_at(self._kriging.data.sites.embedded, self._spacing)
