"""From a record to its model in time. `crugp.learning` learns the covariance in space."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from crugp.covariance.learned.model import Learned
from crugp.lasting.course import Course, PlaceSlopes, slopes_of, without_change
from crugp.lasting.fit_pattern import FittedPattern, fit_pattern
from crugp.lasting.fit_persistence import fit_persistence
from crugp.lasting.nodes import lattice_over
from crugp.lasting.pattern import ChangePattern
from crugp.lasting.persistence import Persistence, Weather
from crugp.learning.history import History
from crugp.model.geometry import Array

# The pattern's nodes: so many for each anchor, within limits. The most are 800 km apart over the
# globe, and the fit's cost grows as their cube.
_NODES_AN_ANCHOR = 3
_FEWEST_NODES = 100
_MOST_NODES = 800


class Lasting(NamedTuple):
    """A model in time. It has a `pattern` only under a learned covariance."""

    persistence: Persistence
    pattern: ChangePattern | None = None


@dataclass(frozen=True)
class ChangingRecord:
    """A record of ten years or more over a `region`, as (west, east, south, north)."""

    history: History
    region: Sequence[float]

    @cached_property
    def nodes(self) -> Array:
        """The longitudes and latitudes at which its pattern is held."""
        count = np.clip(_NODES_AN_ANCHOR * self.history.anchors, _FEWEST_NODES, _MOST_NODES)
        return lattice_over(self.region, count)

    @cached_property
    def slopes(self) -> PlaceSlopes:
        """The course of its slow change, and each anchor's slope on that."""
        return slopes_of(self.history.at_anchors())

    def rough_pattern(self, points: Array) -> Array:
        """Return its pattern before anything is learned, shaped (harmonic, point)."""
        return self.slopes.rough_pattern(self.nodes, points)

    def weather_of(self, history: History) -> History:
        """Take the rough slow change out of some of the record's values.

        Its seasonal part stays in. Before it is kriged, that is mostly the weather's own.
        """
        pattern = self.rough_pattern(history.sites.points)
        pattern[1:] = 0
        return without_change(history, self.slopes.course, pattern)

    def persistence(self, learned: Learned) -> Persistence:
        """Learn how long its weather lasts.

        Each anchor's own slope is taken out, since the pattern's fine part accounts for that.
        """
        weather = self.slopes.residuals.centred()
        sd = sd_of_values(weather, learned)
        standardised = replace(weather, values=weather.values / sd)
        return fit_persistence(standardised, Weather.typical(learned), self.region, self.slopes)

    def pattern(
        self, learned: Learned, persistence: Persistence, first_guess: Array | None
    ) -> FittedPattern:
        """Fit its pattern. Any `first_guess` is at its `nodes`, shaped (harmonic, node)."""
        sd = sd_of_values(self.slopes.record, learned)
        return fit_pattern(self.slopes, sd, learned, persistence, self.nodes, first_guess)


def borrowed_pattern(other: ChangePattern) -> ChangePattern:
    """Return the pattern for a record that is too short to have its own, from an `other`.

    The short record may hold any amount of that which the other's course reaches. So it is all
    error, and no estimate.
    """
    amount = np.abs(other.course.values).max()
    return replace(
        other,
        course=Course(years=np.zeros(1, int), values=np.array([amount])),
        estimate=np.zeros(other.estimate.shape),
        errors=np.concatenate([other.estimate[..., :1], other.errors], axis=2),
        error_harmonics=np.append(0, other.error_harmonics),
    )


def sd_of_values(record: History, learned: Learned) -> Array:
    """Return the sd of each value under a learned covariance, shaped (step, site)."""
    fields = learned.fields(record.sites.points)
    months_apart = np.abs((learned.months - record.months[:, None] + 6) % 12 - 6)
    seasons = months_apart.argmin(1)
    scales, noises, _ = np.array([learned.era(year) for year in record.years]).T[..., None]
    relative = learned.background.variance + fields.nugget[seasons] * record.station_share
    variances = scales * fields.sd[seasons] ** 2 * relative + noises * record.station_share
    return np.sqrt(variances + record.error_variance)
