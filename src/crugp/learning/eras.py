"""A scale and a further nugget for each year, from errors in gaps of the years around it.

Early values are noisier than a record's best years, and years far from the baseline vary more.
So a year's covariance is κ times the learned one, and each station adds a variance ν.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh

from crugp.covariance.learned.model import QUANTUM, Learned, Shrinkage
from crugp.learning.departures import Anchoring, ValueCovariance
from crugp.learning.excess import ClaimedErrors
from crugp.learning.folds import Folds, HeldBack
from crugp.learning.history import History
from crugp.learning.tasks import Map, TaskResult
from crugp.learning.trials import ErrorSums, GapTrial, repeats_for, seasons_to_try, trials_of
from crugp.model.geometry import Array, Index

# The further nuggets to try, over a typical value's variance. Each is a quarter more than the
# last, and one eigenbasis serves them all.
NOISES = np.concatenate([[0.0], np.geomspace(1e-3, 30, 48)])
# Years after the record's last get eras too, for new values. So many years on, the record's
# nearest steps have lost most of their weight.
BEYOND_THE_ENDS = 10
# The trials wanted of a whole record. A long one gets more, since every step tried has one.
_TRIALS = 200
# The whole record counts as so many predictions in each year's choice of noise. It decides only
# where a year has next to no trials near it.
_WHOLE_IN_NOISE = 5.0
# It counts as so many in each year's scale, which a few predictions would leave far too uncertain.
_WHOLE_IN_SCALE = 50.0
# A scale of one counts as so many predictions in the whole record's, for a record of few values.
_AS_IT_STANDS = 10.0
# The two kinds of prediction that `score_noises` makes.
IN_GAPS = 0
ONE_LEFT_OUT = 1


class EraTable(NamedTuple):
    """Eras as `Learned` holds them: a row of `Era` for each year, and a last for any other."""

    years: Index
    eras: Array


class Calibration(NamedTuple):
    """A covariance's eras, and the errors in the trials' gaps under those eras."""

    table: EraTable
    errors: ClaimedErrors


def choose_eras(
    folds: Folds,
    shrinkage: Shrinkage,
    anchoring: Anchoring,
    excesses: Mapping[int, ValueCovariance],
    run: Map,
) -> Calibration:
    """Fit the eras of the record that is learned from, predicting each fold from the others.

    The errors' gains are those from a unit of their own fold's excess, among the `excesses`.
    """
    noises = NOISES * np.median(folds.spread.sd) ** 2
    tried = seasons_to_try(len(folds.seasons))
    parts = [part for part in folds.parts() if part.season in tried]
    repeats = repeats_for(_TRIALS, sum(len(part.steps) for part in parts))

    def tasks() -> Iterator[tuple[Any, ...]]:
        for part in parts:
            departure = folds.shrunk(part.season, shrinkage, without=part.fold)
            held_back = folds.held_back(part)
            excess = excesses[part.fold]
            yield held_back, folds.frame.values, anchoring, departure, noises, repeats, excess

    results = list(run(score_fold, tasks(), len(parts)))
    return _calibrate(folds.history, [part.steps for part in parts], results, noises)


def eras_of_another(learned: Learned, record: History, run: Map) -> Calibration:
    """Fit the eras of a record that was not learned from, so that none of it need be left out."""
    learned_seasons = np.searchsorted(learned.months, record.seasons)
    fields = learned.fields(record.sites.points)
    sd = fields.sd[learned_seasons]
    nuggets = fields.nugget[learned_seasons]
    history = record.without_drift().standardised(sd)
    stationary = ValueCovariance.stationary(history, learned.background, nugget=0.0)
    raised = (1 + learned.unseen.variance) * stationary.between
    stationary = ValueCovariance(between=raised, within=stationary.within)
    features = learned.features(record.sites)
    steps_tried = {
        season: np.flatnonzero(history.months == record.seasons[season])
        for season in seasons_to_try(len(sd))
    }
    repeats = repeats_for(_TRIALS, sum(len(steps) for steps in steps_tried.values()))

    def tasks(scale: float, noises: Array) -> Iterator[tuple[Any, ...]]:
        for season, steps in steps_tried.items():
            held_back = HeldBack(history.steps(steps), sd[season])
            departure = learned.departure[learned_seasons[season]]
            change = _SeasonChange(features, departure, more_nugget=nuggets[season], scale=scale)
            yield held_back, stationary, change, noises, repeats

    scale = learned.era(None).scale
    # Known errors do not grow with the scale, so a first pass brings it near to its value.
    for _ in range(2 if record.error_variance.any() else 1):
        noises = NOISES * scale * np.median(sd) ** 2
        results = list(run(_score_season, tasks(scale, noises), len(steps_tried)))
        found = _calibrate(history, list(steps_tried.values()), results, noises)
        found.table.eras[:, 0] *= scale
        scale = found.table.eras[-1, 0]
    return found


def _calibrate(
    history: History, steps_of_tasks: list[Index], results: list[TaskResult], noises: Array
) -> Calibration:
    """Fit the eras to the `results` of `score_noises`, and standardise the errors by them."""
    sums = _no_sums(history, noises)
    for steps, result in zip(steps_of_tasks, results, strict=True):
        sums[steps] = result["sums"]
    table = fit_eras(history, sums, noises)

    scales = table.eras[:, 0]
    noise_of_era = np.abs(table.eras[:, 1:2] / scales[:, None] - noises).argmin(1)
    z = []
    step_of_error = []
    for steps, result in zip(steps_of_tasks, results, strict=True):
        step_of_error.append(steps[result["step"]])
        eras = np.searchsorted(table.years, history.years[step_of_error[-1]])
        at_own_noise = result["z"][noise_of_era[eras], np.arange(len(eras))]
        z.append(at_own_noise / np.sqrt(scales[eras]))
    gains = np.hstack([result["gains"] for result in results])
    sites = np.hstack([result["site"] for result in results])
    return Calibration(table, ClaimedErrors(np.hstack(z), gains, np.hstack(step_of_error), sites))


def fit_eras(history: History, sums: Array, noises: Array) -> EraTable:
    """Turn each step's `sums`, from `score_noises`, into an era for each year.

    A year pools the sums of the steps near it. Its noise is the one of least deviance, over both
    kinds of prediction. At that noise, its scale is the mean of e² / v in the gaps, drawn towards
    that of all years. The noise was tried at a scale of one, so it is multiplied by the scale too.
    """
    years = np.arange(history.years.min(), history.years.max() + 1 + BEYOND_THE_ENDS)
    nearness = history.nearness(years)
    scale_of_one = np.array([0.0, _AS_IT_STANDS, _AS_IT_STANDS, 0.0])
    whole = sums.sum(0) + scale_of_one
    whole_count = ErrorSums.unstacked(whole).predictions[IN_GAPS, 0]
    by_year = np.tensordot(nearness, sums, 1) + whole * (_WHOLE_IN_NOISE / whole_count)
    pooled = np.concatenate([by_year, whole[None]])

    best_noise = ErrorSums.unstacked(pooled.sum(1)).deviance().argmin(1)
    in_gaps = ErrorSums.unstacked(pooled[np.arange(len(pooled)), IN_GAPS, best_noise])
    squares = in_gaps.relative_squares
    counts = in_gaps.predictions
    usual_scale = np.average(squares / counts, weights=counts)
    scales = (squares + _WHOLE_IN_SCALE * usual_scale) / (counts + _WHOLE_IN_SCALE)

    shares = _mean_station_shares(history, nearness)
    return EraTable(years, np.column_stack([scales, scales * noises[best_noise], shares]))


def level_variance(history: History) -> float:
    """Return the square of the farthest that any year's mean is from zero.

    As the variance of a field's level, it lets that level reach any year's.
    """
    years = np.unique(history.years)
    return max(float(np.nanmean(history.values[history.years == year])) ** 2 for year in years)


def score_noises(
    held_back: HeldBack,
    values: ValueCovariance,
    noises: Array,
    repeats: int,
    excess: ValueCovariance | None = None,
) -> TaskResult:
    """Score each further nugget on trials of the steps `held_back`.

    "sums" has stacked `ErrorSums`, shaped (step, kind, noise, sum), as a mean over a step's trials.
    The first kind predicts the gaps. The second leaves out one shown value at a time, which tells
    noise from scale: its error is (K⁻¹y)ᵢ / (K⁻¹)ᵢᵢ, with the variance 1 / (K⁻¹)ᵢᵢ.

    "z" has each error in a gap over its sd, shaped (noise, error), and "step" and "site" say where
    it is. "gains" has its gains from a unit of `excess`, as in `ClaimedErrors`, or else zeros.
    """
    history, sd = held_back
    sums = _no_sums(history, noises)
    z = [np.empty((len(noises), 0), np.float32)]
    gains = [np.empty((2, 0))]
    step_of_error: list[int] = []
    site_of_error: list[int] = []
    for trial in trials_of(history, repeats):
        step, rows, shown = trial
        # In these units the further nugget ν is the same at every site. So with K = Q Λ Qᵀ, one
        # eigenbasis gives every (K + νI)⁻¹ = Q (Λ + ν)⁻¹ Qᵀ.
        unit = sd[rows] / np.sqrt(history.station_share[step, rows])
        matrix = trial.covariance(values, history, sd) * np.outer(unit, unit)
        data = history.values[step, rows] * unit
        eigenvalues, modes = eigh(matrix[:shown, :shown], driver="evd", check_finite=False)
        inverses = 1 / (eigenvalues + noises[:, None])
        solved = inverses * (data[:shown] @ modes)

        cross = modes.T @ matrix[:shown, shown:]
        errors = solved @ cross - data[shown:]
        variances = matrix.diagonal()[shown:] + noises[:, None] - inverses @ cross**2
        sums[step, IN_GAPS] += ErrorSums.of(errors, variances).stacked() / repeats
        z.append((errors / np.sqrt(variances)).astype(np.float32))
        step_of_error += [step] * errors.shape[1]
        site_of_error += rows[shown:].tolist()

        left_out_variances = 1 / (inverses @ modes.T**2)
        left_out = ErrorSums.of(solved @ modes.T * left_out_variances, left_out_variances)
        sums[step, ONE_LEFT_OUT] += left_out.stacked() / repeats

        added: Array = np.zeros((2, len(rows) - shown))
        # The year's noise is not known yet. The gains hardly depend on it, so the trial's serves.
        own = left_out.deviance().argmin()
        if excess is not None:
            weights = modes @ (inverses[own, :, None] * cross)
            added = _added_variances(
                excess, trial, weights, unit, history.station_share[step, rows]
            )
        gains.append(added / variances[own])
    return {
        "sums": sums,
        "z": np.hstack(z),
        "gains": np.hstack(gains),
        "step": np.array(step_of_error, int),
        "site": np.array(site_of_error, int),
    }


def _added_variances(
    excess: ValueCovariance, trial: GapTrial, weights: Array, unit: Array, station_share: Array
) -> Array:
    """Return what each part of an `excess` adds to the variance of a trial's errors in its gaps.

    The kriging `weights`, shaped (shown, hidden), are for the values times their `unit`. The result
    has the part `between` values above the part `within` them.
    """
    hidden_count = weights.shape[1]
    errors = np.vstack([weights, -np.eye(hidden_count)]) * unit[:, None]
    between = excess.between[np.ix_(trial.rows, trial.rows)]
    within = excess.within[trial.rows] * station_share
    return np.array([(errors * (between @ errors)).sum(0), within @ errors**2])


class _SeasonChange(NamedTuple):
    """What turns the background's covariance of some values into one season's learned one."""

    features: Array  # Ψ, shaped (site, anchor).
    departure: Index  # D, in multiples of `QUANTUM`.
    more_nugget: Array  # At each site.
    scale: float

    def applied_to(self, stationary: ValueCovariance) -> ValueCovariance:
        """Add Ψ D Ψᵀ and the nugget to the background, and multiply all by the scale."""
        change = self.features @ (QUANTUM * self.departure) @ self.features.T
        return ValueCovariance(
            between=self.scale * (stationary.between + change),
            within=self.scale * (stationary.within + self.more_nugget),
        )


def _score_season(
    held_back: HeldBack,
    stationary: ValueCovariance,
    change: _SeasonChange,
    noises: Array,
    repeats: int,
) -> TaskResult:
    """Run `score_noises` under one season's learned covariance, as a task."""
    return score_noises(held_back, change.applied_to(stationary), noises, repeats)


def score_fold(
    held_back: HeldBack,
    stationary: ValueCovariance,
    anchoring: Anchoring,
    departure: Array,
    noises: Array,
    repeats: int,
    excess: ValueCovariance | None = None,
) -> TaskResult:
    """Finish learning from the other folds' `departure`, and score the noises, as a task."""
    anchored = anchoring(departure)
    change = _SeasonChange(
        features=anchoring.features,
        departure=anchored.departure,
        more_nugget=anchored.nugget - anchoring.nugget,
        scale=1.0,
    )
    return score_noises(held_back, change.applied_to(stationary), noises, repeats, excess)


def _mean_station_shares(history: History, nearness: Array) -> Array:
    """Return the mean of 1 / counts over the values near each year, and last over all values."""
    # With the small addition, a year that is near no step weighs them all alike.
    weights = np.vstack([nearness, np.zeros_like(nearness[0])]) + 1e-6
    seen = history.seen
    return weights @ (seen * history.station_share).sum(1) / (weights @ seen.sum(1))


def _no_sums(history: History, noises: Array) -> Array:
    """Return zeros in the shape of `score_noises`' sums."""
    return np.zeros((len(history.values), 2, len(noises), len(ErrorSums._fields)))
