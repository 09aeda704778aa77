"""From a record to a learned covariance. Most costly parts are tasks that may run elsewhere."""

from dataclasses import replace

import numpy as np

from crugp.covariance.learned.model import QUANTUM, Learned, VarianceSurface
from crugp.learning.background import learn_background
from crugp.learning.departures import FLOOR, Anchoring, WhitenedFrame
from crugp.learning.eras import choose_eras, eras_of_another, level_variance
from crugp.learning.exact_sites import exact_nugget
from crugp.learning.folds import Folds
from crugp.learning.heaviness import fit_heaviness
from crugp.learning.history import FEWEST_YEARS, History
from crugp.learning.short_records import Unshown, allow_for_short_records, unit_excesses
from crugp.learning.shrinkage import choose_shrinkage
from crugp.learning.site_variance import choose_site_variance
from crugp.learning.spread import Spread
from crugp.learning.tasks import Map, TaskResult, in_turn
from crugp.learning.transfer import transfer_factor
from crugp.learning.unseen import allow_for_unseen
from crugp.model.geometry import Array

# A step counts as full at this quantile of the steps' numbers of values. The very fullest step
# would set a standard that few others meet.
_FULL_QUANTILE = 0.9
# Steps of less weight, which have under half of a full step's values, would cost as much to sum as
# any and add little.
_LEAST_WEIGHT = 0.25


def learn(record: History, run: Map = in_turn) -> Learned:
    """Learn a covariance from a record whose steps all have values.

    `run` maps a function over tasks. docs/learned.md describes each stage.
    """
    weights = step_weights(record)
    centred = record.without_drift()
    spread = Spread(centred.at_anchors(), weights)

    standardised = centred.standardised(_sd_at_every_site(record, spread))
    background, nugget = learn_background(standardised, weights)

    history = standardised.at_anchors()
    frame = WhitenedFrame(history, weights, background, nugget)
    folds = Folds(history, weights, spread, frame, run)
    shrinkage = choose_shrinkage(folds, run)

    anchors = history.sites.exact()
    background, whitener, anchoring = choose_site_variance(folds, background, shrinkage, run)
    seasons = range(len(folds.seasons))
    tasks = ((anchoring, folds.shrunk(season, shrinkage)) for season in seasons)
    anchored = list(run(_anchor, tasks, len(seasons)))

    excesses = unit_excesses(folds, whitener, background.variance, anchoring.features)
    (years, eras), in_gaps = choose_eras(folds, shrinkage, anchoring, excesses, run)
    # One rounding to `QUANTUM` moves each eigenvalue of a departure by about half of this at most,
    # and the two that it gets move it by under 0.85 of this.
    rounding = QUANTUM * (len(anchors) ** 0.5 + 4)
    learned = Learned(
        anchors=anchors.points,
        months=folds.seasons,
        sd=spread.sd,
        nugget=np.stack([season["nugget"] for season in anchored]),
        exact_nugget=1.0,
        departure=np.stack([season["departure"] for season in anchored]),
        moving_share=FLOOR - rounding,
        background=background,
        smoothness=spread.smoothness,
        shrinkage=shrinkage,
        years=years,
        eras=eras,
        level_variance=level_variance(record),
    )

    unshown = Unshown.of(history, weights, whitener, background.variance)
    learned, in_gaps = allow_for_short_records(learned, history, unshown, in_gaps)
    full_steps = centred.at_anchors().steps(weights > 0)
    learned, at_unseen = allow_for_unseen(learned, full_steps, anchoring)
    # Gaps lie at places of both kinds, so the two cross-validations count alike.
    heavinesses = [fit_heaviness(in_gaps.z), fit_heaviness(at_unseen.errors.z, at_unseen.weights)]
    learned = replace(learned, tail_heaviness=float(np.mean(heavinesses)))
    return replace(learned, exact_nugget=exact_nugget(learned, history))


def adapt(learned: Learned, record: History, run: Map = in_turn) -> Learned:
    """Give a covariance the scales, nuggets and tails of another record, which may be one field.

    The patterns of the sd and of the correlation stay as they were learned, and so does what is
    added for short records and unseen places. The tails are no lighter than they were: a record
    with few values, or with large errors of its own, hides those of the weather.
    """
    (years, eras), in_gaps = eras_of_another(learned, record, run)
    eras[:, 0] *= transfer_factor(in_gaps, record.sites.embedded)
    learned = replace(
        learned,
        years=years,
        eras=eras,
        level_variance=level_variance(record),
        tail_heaviness=max(fit_heaviness(in_gaps.z), learned.tail_heaviness),
    )
    return replace(learned, exact_nugget=exact_nugget(learned, record))


def step_weights(history: History) -> Array:
    """Return each step's weight in learning: the square of its coverage of the anchors, up to one.

    A thin step says little of the anchors that it misses, but would dilute what others say. The
    coverage is a share of a full step's, which at least `FEWEST_YEARS` years reach.
    """
    counts = history.at_anchors().seen.sum(1)
    best_of_years = [counts[history.years == year].max() for year in np.unique(history.years)]
    reached_by_enough = np.sort(best_of_years)[-FEWEST_YEARS:][0]
    full = min(np.quantile(counts, _FULL_QUANTILE), reached_by_enough)
    weights = np.minimum(counts / max(full, 1), 1.0) ** 2
    return np.where(weights < _LEAST_WEIGHT, 0.0, weights)


def _sd_at_every_site(record: History, spread: Spread) -> Array:
    """Return the anchors' sd, and then the sd kriged at the other sites, shaped (season, site)."""
    points = record.sites.points
    surface = VarianceSurface(points[: record.anchors], spread.smoothness)
    others = surface.medians(spread.sd**2, surface.weights(points[record.anchors :]))
    return np.hstack([spread.sd, np.sqrt(others)])


def _anchor(anchoring: Anchoring, departure: Array) -> TaskResult:
    """Move one season's departure to the field at the anchors, as a task."""
    return anchoring(departure)._asdict()
