"""Cross-validation in gaps like a sparse network's: wide ones between clusters of values."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from crugp.learning.departures import ValueCovariance
from crugp.learning.history import History
from crugp.model.geometry import Array, Index

# A step needs this many values for a trial: two to show, and some to hide.
FEWEST_IN_TRIAL = 4
# A trial's cost grows as the cube of the values that it shows. This many are as an early network.
_MOST_SHOWN = 200
# Errors in one gap are alike, so hiding more values than this would tell little more.
_MOST_HIDDEN = 120
# The least and the most of a step's values that a trial shows, so that gaps of many widths count.
_SHOWN_SHARES = (0.15, 0.7)
# The most clusters of shown values. Few clusters leave wide gaps, as the early continents do.
_MOST_CLUSTERS = 4
# A step gets one more cluster for each so many values, lest a small one's be single places.
_VALUES_A_CLUSTER = 15
# The sd of the log of a random factor on each distance. It frays the clusters' edges.
_FRAYING = 0.5
# The variance of a field's level, over a typical value's. It is so large that the level is in
# effect estimated, as a map's is.
FREE_LEVEL = 100.0
# The seasons that are tried, evenly spaced. Each costs an eigendecomposition in every fold.
_SEASONS_TRIED = 4


class GapTrial(NamedTuple):
    """Some sites of one `step`. The first `shown` of the `rows` are to predict the others."""

    step: int
    rows: Index
    shown: int

    def covariance(self, values: ValueCovariance, history: History, sd: Array) -> Array:
        """Return the covariance of the trial's standardised values, with a free level.

        The level is the same everywhere in the data's units, so it is divided by each site's `sd`.
        """
        matrix = values.of_step(
            self.rows, history.station_share[self.step], history.error_variance[self.step]
        )
        level = np.median(sd) / sd[self.rows]
        return matrix + FREE_LEVEL * np.outer(level, level)


def trials_of(history: History, repeats: int) -> Iterator[GapTrial]:
    """Draw `repeats` trials of each step that has enough values, seeded by its date alone."""
    for step, seen in enumerate(history.seen):
        places = np.flatnonzero(seen)
        if len(places) < FEWEST_IN_TRIAL:
            continue
        rng = np.random.default_rng([abs(int(history.years[step])), int(history.months[step])])
        embedded = history.sites.embedded[places]
        clusters = min(_MOST_CLUSTERS, 1 + len(places) // _VALUES_A_CLUSTER)
        for _ in range(repeats):
            centres = rng.permutation(embedded)[:clusters]
            remoteness = cdist(embedded, centres).min(1) * rng.lognormal(0, _FRAYING, len(places))
            nearest_first = places[np.argsort(remoteness)]
            shown = int(np.clip(rng.uniform(*_SHOWN_SHARES) * len(places), 2, _MOST_SHOWN))
            hidden = rng.permutation(nearest_first[shown:])[:_MOST_HIDDEN]
            yield GapTrial(step, np.concatenate([nearest_first[:shown], hidden]), shown)


def repeats_for(trials_wanted: int, steps: int) -> int:
    """Return how many trials of each of the `steps` make up those wanted, and at least one."""
    return max(trials_wanted // steps, 1)


def seasons_to_try(seasons: int) -> list[int]:
    """Pick up to `_SEASONS_TRIED` of so many seasons, evenly spaced from the first."""
    return sorted({turn * seasons // _SEASONS_TRIED for turn in range(_SEASONS_TRIED)})


class ErrorSums(NamedTuple):
    """Sums over predictions with errors e and claimed variances v, from which scores follow.

    Each field has an entry for every model that is tried. `stacked` makes them one array, which
    tasks can return and which can be added up.
    """

    log_variances: Array  # Σ log v
    relative_squares: Array  # Σ e² / v
    predictions: Array  # Σ 1
    squares: Array  # Σ e²

    @classmethod
    def of(cls, errors: Array, variances: Array) -> "ErrorSums":
        """Sum along the last axis, which runs over the predictions."""
        squares = errors**2
        return cls(
            log_variances=np.log(variances).sum(-1),
            relative_squares=(squares / variances).sum(-1),
            predictions=np.full(errors.shape[:-1], float(errors.shape[-1])),
            squares=squares.sum(-1),
        )

    @classmethod
    def unstacked(cls, stacked: Array) -> "ErrorSums":
        """Name the four sums that lie along an array's last axis."""
        return cls(*np.moveaxis(stacked, -1, 0))

    def stacked(self) -> Array:
        """Return one array, with the four sums along its last axis."""
        return np.stack(self, -1)

    def deviance(self) -> Array:
        """Return twice the log score, less a constant, with the variances at their best scale.

        That scale is κ = Σ(e²/v) / n for n predictions, which leaves Σ log v + n log κ.
        """
        best_scale = self.relative_squares / self.predictions
        return self.log_variances + self.predictions * np.log(best_scale)

    def loss(self) -> Array:
        """Return the deviance plus n log Σe², which heeds the errors in the widest gaps more."""
        return self.deviance() + self.predictions * np.log(self.squares)
