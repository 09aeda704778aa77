"""From a record to a learned covariance. Every costly part is a task that may run elsewhere."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from crugp.covariance.learned.model import QUANTUM, Learned, Shrinkage, VarianceSurface
from crugp.learning import trials
from crugp.learning.background import learn_background
from crugp.learning.departures import FLOOR, Anchoring, ValueCovariance, WhitenedFrame
from crugp.learning.eras import NOISES, fit_eras, level_variance
from crugp.learning.exact_sites import exact_nugget
from crugp.learning.folds import Folds, Map, TaskResult
from crugp.learning.history import FEWEST_YEARS, History
from crugp.learning.spread import Spread
from crugp.model.geometry import Array, Index

_TAPERS, _BANDWIDTHS = 5, (1.2, 2.5)
_TRIALS_A_TASK, _TRIALS_OF_NOISE = 12, 200
_SEASONS_TRIED = 4


def in_turn(
    function: Callable[..., TaskResult], tasks: Iterable[tuple[Any, ...]], count: int
) -> Iterator[TaskResult]:
    return (function(*task) for task in tasks)


def learn(record: History, run: Map = in_turn) -> Learned:
    """Learn from a record whose steps all have values. `run` maps a function over tasks."""
    centred, weights = record.without_drift(), _step_weights(record)
    spread = Spread(centred.at_anchors(), weights)
    sd, smoothness = spread.sd, spread.smoothness
    anchors = record.sites.points[: record.anchors]
    surface = VarianceSurface(anchors, smoothness)
    others = surface.medians(sd**2, surface.weights(record.sites.points[record.anchors :]))
    standardised = centred.standardised(np.hstack([sd, np.sqrt(others)]))
    background, nugget = learn_background(standardised, weights)
    history = standardised.at_anchors()
    frame = WhitenedFrame(history, weights, background, nugget)
    folds = Folds(history, weights, spread, frame, run)
    shrinkage = _choose_shrinkage(folds, run)

    exact = history.sites.exact()
    whitener = background.whitener(exact)
    anchoring = Anchoring(frame, background.between(history.sites, exact) @ whitener)

    tasks = ((anchoring, folds.shrunk(season, shrinkage)) for season in range(len(sd)))
    found = list(run(_anchor, tasks, len(sd)))
    departures, nuggets = (np.stack([one[name] for one in found]) for name in found[0])
    # Rounding moves each eigenvalue of a departure by about half of this at most.
    moving_share = FLOOR - QUANTUM * (len(anchors) ** 0.5 + 4)
    learned = Learned(
        *(anchors, history.seasons, sd, nuggets, 1.0, departures, moving_share),
        *(background, smoothness, shrinkage, *_choose_eras(folds, shrinkage, anchoring, run)),
        level_variance(record),
    )
    return replace(learned, exact_nugget=exact_nugget(learned, history))


def adapt(learned: Learned, record: History, run: Map = in_turn) -> Learned:
    """With the scale and the further nugget that suit another record, which may be one field."""
    rows = np.searchsorted(learned.months, record.seasons)
    sd, nuggets = (field[rows] for field in learned.fields(record.sites.points))
    history, features = record.without_drift().standardised(sd), learned.features(record.sites)
    stationary = ValueCovariance.stationary(history, learned.background, 0.0)
    parts = [np.flatnonzero(history.months == month) for month in record.seasons]
    repeats = _repeats(_TRIALS_OF_NOISE, sum(len(parts[season]) for season in _tried(len(sd))))
    scale = learned.era(None).scale
    # Known errors do not grow with the scale, so a first pass brings it near to its value.
    for _ in range(2 if record.error_variance.any() else 1):
        noises, tried = NOISES * scale * np.median(sd) ** 2, _tried(len(sd))
        tasks = (
            (
                *(history.steps(parts[season]), sd[season], stationary, features),
                *(learned.departure[rows[season]], nuggets[season], scale, noises, repeats),
            )
            for season in tried
        )
        sums = np.zeros((len(history.values), 2, len(noises), trials.SUMS))
        for season, result in zip(tried, run(_score_season, tasks, len(tried)), strict=True):
            sums[parts[season]] = result["sums"]
        years, eras = fit_eras(history, sums, noises)
        eras[:, 0] *= scale
        scale = eras[-1, 0]
    learned = replace(learned, years=years, eras=eras, level_variance=level_variance(record))
    return replace(learned, exact_nugget=exact_nugget(learned, record))


def _step_weights(history: History) -> Array:
    """A thin step says little of the anchors that it misses but would dilute what others say."""
    counts = history.at_anchors().seen.sum(1)
    best = np.sort([counts[history.years == year].max() for year in np.unique(history.years)])
    full = min(np.quantile(counts, 0.9), best[-FEWEST_YEARS:][0])
    weights = np.minimum(counts / max(full, 1), 1.0) ** 2
    return np.where(weights < 0.25, 0.0, weights)


def _tried(seasons: int) -> list[int]:
    return sorted({season * seasons // _SEASONS_TRIED for season in range(_SEASONS_TRIED)})


def _repeats(trials_wanted: int, steps: int) -> int:
    return max(trials_wanted // steps, 1)


def _choose_shrinkage(folds: Folds, run: Map) -> Shrinkage:
    """The one whose predictions of the years left out are best."""
    frame, seasons = folds.frame, len(folds.spread.sd)
    spacing = np.median(KDTree(frame.embedded).query(frame.embedded, 2)[0][:, 1])
    tapers = np.geomspace(3 * spacing, 2 * np.ptp(frame.embedded, axis=0).max(), _TAPERS)
    bandwidths = _BANDWIDTHS if seasons > 1 else _BANDWIDTHS[:1]
    # Each fold tries two opposite seasons, and the next fold the two after them.
    parts = list(folds.parts(folds.weights > 0))
    parts = [part for part in parts if (part[0] - part[1]) % max(seasons // 2, 1) == 0] or parts
    wanted = _TRIALS_A_TASK * (1 if seasons > 1 else 2)

    def tasks() -> Iterator[tuple[Any, ...]]:
        for season, fold, steps in parts:
            some, sd = folds.left_out(season, fold, steps[:: len(steps) // (2 * wanted) + 1])
            departures = [folds.departure(season, width, fold) for width in bandwidths]
            yield some, sd, frame, departures, tapers, _repeats(wanted, len(some.years))

    sums = np.sum([one["sums"] for one in run(_score_shrinkages, tasks(), len(parts))], axis=0)
    scores = trials.loss(sums + 1e-9)
    width, taper, weight = np.unravel_index(scores.argmin(), scores.shape)
    return Shrinkage(float(trials.WEIGHTS[weight]), float(tapers[taper]), bandwidths[width])


def _score_shrinkages(
    history: History,
    sd: Array,
    frame: WhitenedFrame,
    departures: list[Array],
    tapers: Array,
    repeats: int,
) -> TaskResult:
    sums = [trials.score_shrinkages(history, sd, frame, one, tapers, repeats) for one in departures]
    return {"sums": np.stack(sums)}


def _choose_eras(
    folds: Folds, shrinkage: Shrinkage, anchoring: Anchoring, run: Map
) -> tuple[Index, Array]:
    sd, stationary = folds.spread.sd, folds.frame.values
    noises = NOISES * np.median(sd) ** 2
    parts = [part for part in folds.parts() if part[0] in _tried(len(sd))]
    repeats = _repeats(_TRIALS_OF_NOISE, sum(len(steps) for *_, steps in parts))

    def tasks() -> Iterator[tuple[Any, ...]]:
        for season, fold, steps in parts:
            model = stationary, anchoring, folds.shrunk(season, shrinkage, without=fold)
            yield *folds.left_out(season, fold, steps), *model, noises, repeats

    sums = np.zeros((len(folds.weights), 2, len(noises), trials.SUMS))
    for (*_, steps), result in zip(parts, run(_score_fold, tasks(), len(parts)), strict=True):
        sums[steps] = result["sums"]
    return fit_eras(folds.history, sums, noises)


def _anchor(anchoring: Anchoring, departure: Array) -> TaskResult:
    return dict(zip(("departure", "nugget"), anchoring(departure), strict=True))


def _score_fold(
    history: History,
    sd: Array,
    stationary: ValueCovariance,
    anchoring: Anchoring,
    departure: Array,
    noises: Array,
    repeats: int,
) -> TaskResult:
    field, nugget = anchoring(departure)
    model = stationary, anchoring.features, field, nugget - anchoring.nugget
    return _score_season(history, sd, *model, 1.0, noises, repeats)


def _score_season(
    history: History,
    sd: Array,
    stationary: ValueCovariance,
    features: Array,
    departure: Array,
    more_nugget: Array,
    scale: float,
    noises: Array,
    repeats: int,
) -> TaskResult:
    between = stationary.between + features @ (QUANTUM * departure) @ features.T
    values = ValueCovariance(scale * between, scale * (stationary.within + more_nugget))
    return {"sums": trials.score_noises(history, sd, values, noises, repeats)}
