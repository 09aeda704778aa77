"""The folds of cross-validation over years, and the departure that each leaves."""

from typing import NamedTuple

import numpy as np

from crugp.covariance.learned.model import Shrinkage
from crugp.learning.departures import WhitenedFrame, summed_departure
from crugp.learning.history import History, season_weights
from crugp.learning.spread import Spread
from crugp.learning.tasks import Map, TaskResult
from crugp.model.geometry import Array, Index

# Each fold costs a matrix a season. With five, a trial learns from four fifths of the record,
# which is near enough to all of it.
_FOLDS = 5


class SeasonFold(NamedTuple):
    """The `steps` that lie in one `season`, as a row of `History.seasons`, and in one `fold`."""

    season: int
    fold: int
    steps: Index


class HeldBack(NamedTuple):
    """Steps of one season and fold, standardised by an sd that the other folds gave."""

    history: History
    sd: Array  # At each anchor.


class Folds:
    """A standardised record cut into runs of years, with the departure summed over each run.

    The runs have equal shares of the steps' `weights`. Whole runs are left out, not single steps,
    since neighbouring months and years are alike. Each season of each run is summed once, as a
    task of `run`, and every later departure is a weighted mean of those sums.
    """

    def __init__(
        self, history: History, weights: Array, spread: Spread, frame: WhitenedFrame, run: Map
    ) -> None:
        self.history = history
        self.weights = weights
        self.spread = spread
        self.frame = frame
        self.seasons = history.seasons
        self.fold_of_step = _cut_into_folds(history.years, weights)
        self.weighted_parts = self.parts(among=weights > 0)
        tasks = (
            (history.steps(part.steps), weights[part.steps], frame) for part in self.weighted_parts
        )
        results = run(_sum_departure, tasks, len(self.weighted_parts))
        self._sums = [result["sum"] for result in results]

    def parts(self, among: Index | bool = True) -> list[SeasonFold]:
        """List each season and fold that has steps, of all or of those that `among` marks."""
        parts = []
        for season, month in enumerate(self.seasons):
            for fold in range(_FOLDS):
                is_inside = among & (self.history.months == month) & (self.fold_of_step == fold)
                if is_inside.any():
                    parts.append(SeasonFold(season, fold, np.flatnonzero(is_inside)))
        return parts

    def held_back(self, part: SeasonFold) -> HeldBack:
        """Return a part's values as they would be standardised had its fold not been seen."""
        sd = self.spread.without(self.fold_of_step == part.fold, part.season)
        change = sd[None] / self.spread.sd[part.season]
        return HeldBack(self.history.steps(part.steps).standardised(change), sd)

    def departure(self, season: int, bandwidth: float, without: int | None) -> Array:
        """Return a season's mean whitened departure, from all the folds but `without`.

        Other seasons count too, by `season_weights` of this `bandwidth`.
        """
        nearness = season_weights(self.seasons, bandwidth)[season]
        total = np.zeros_like(self._sums[0])
        total_weight = 1e-9
        for part, summed in zip(self.weighted_parts, self._sums, strict=True):
            if part.fold != without:
                total += np.float32(nearness[part.season]) * summed
                total_weight += nearness[part.season] * self.weights[part.steps].sum()
        return total / np.float32(total_weight)

    def shrunk(self, season: int, shrinkage: Shrinkage, without: int | None = None) -> Array:
        """Return a season's departure after shrinkage, from all the folds but `without`."""
        return self.frame.shrunk(self.departure(season, shrinkage.bandwidth, without), shrinkage)


def _cut_into_folds(years: Index, weights: Array) -> Index:
    """Return each step's fold. A year goes to the fold that holds the middle of its weight."""
    _, year_of_step = np.unique(years, return_inverse=True)
    totals = np.bincount(year_of_step, weights)
    middles = (np.cumsum(totals) - totals / 2) / totals.sum()
    return np.minimum(_FOLDS * middles, _FOLDS - 1).astype(int)[year_of_step]


def _sum_departure(history: History, weights: Array, frame: WhitenedFrame) -> TaskResult:
    """Sum the departure of some steps, as a task. Single precision halves what is kept."""
    return {"sum": summed_departure(history, weights, frame.values, frame.root).astype(np.float32)}
