"""The folds of cross-validation over years."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from crugp.covariance.learned.model import Shrinkage
from crugp.learning.departures import WhitenedFrame, summed_departure
from crugp.learning.history import History, season_weights
from crugp.learning.spread import Spread
from crugp.model.geometry import Array, Index

TaskResult = dict[str, np.ndarray]
Map = Callable[[Callable[..., TaskResult], Iterable[tuple[Any, ...]], int], Iterator[TaskResult]]

_FOLDS = 5


class Folds:
    """Runs of years with equal weight, and the departure summed over each, by season."""

    def __init__(
        self, history: History, weights: Array, spread: Spread, frame: WhitenedFrame, run: Map
    ) -> None:
        self.history, self.weights, self.spread, self.frame = history, weights, spread, frame
        year = np.unique(history.years, return_inverse=True)[1]
        totals = np.bincount(year, weights)
        middles = (np.cumsum(totals) - totals / 2) / totals.sum()
        self.fold = np.minimum(_FOLDS * middles, _FOLDS - 1).astype(int)[year]
        parts = list(self.parts(weights > 0))
        tasks = ((history.steps(at), weights[at], frame) for *_, at in parts)
        self.sums = [
            (season, fold, weights[steps].sum(), result["sum"])
            for (season, fold, steps), result in zip(
                parts, run(_sum_departure, tasks, len(parts)), strict=True
            )
        ]

    def parts(self, among: Index | bool = True) -> Iterator[tuple[int, int, Index]]:
        """Each season and fold that has steps, and those steps."""
        for season, month in enumerate(self.history.seasons):
            for fold in range(_FOLDS):
                if (inside := among & (self.history.months == month) & (self.fold == fold)).any():
                    yield season, fold, np.flatnonzero(inside)

    def left_out(self, season: int, fold: int, steps: Index) -> tuple[History, Array]:
        """Steps of one season and fold, standardised by the sd of the other folds; and that sd."""
        sd = self.spread.without(self.fold == fold, season)
        return self.history.steps(steps).standardised(sd[None] / self.spread.sd[season]), sd

    def shrunk(self, season: int, shrinkage: Shrinkage, without: int | None = None) -> Array:
        return self.frame.shrunk(self.departure(season, shrinkage.bandwidth, without), shrinkage)

    def departure(self, season: int, bandwidth: float, without: int | None) -> Array:
        near = season_weights(self.history.seasons, bandwidth)[season]
        total, weight = np.zeros_like(self.sums[0][3]), 1e-9
        for other, fold, summed_weight, summed in self.sums:
            if fold != without:
                total += np.float32(near[other]) * summed
                weight += near[other] * summed_weight
        return total / np.float32(weight)


def _sum_departure(history: History, weights: Array, frame: WhitenedFrame) -> TaskResult:
    return {"sum": summed_departure(history, weights, frame.values, frame.root).astype(np.float32)}
