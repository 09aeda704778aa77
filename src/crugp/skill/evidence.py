"""Evidence of skill, kept as sums so that the steps of a series simply add up.

A step's evidence has a row for each of the `SCHEMES` in each array of a tally (see `tallies.py`),
and in `scores`. It also has the sums of one `variogram`. The scores are those of Gneiting and
Raftery (2007), signed so that lower is better. Coverage is that of the predictor's own `tails`.
The CRPS and the log score take each prediction as normal, so they judge its estimate and its sd.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from crugp.execution.blocks import Arrays, stack
from crugp.inference.problem import Observations
from crugp.inference.validation import Errors, variogram
from crugp.model.geometry import Array
from crugp.skill.tallies import Bins, Marked, no_tally, tally
from crugp.steps.predictors import StepPredictor

SCHEMES = ("leave-one-out", "blocks", "held-out")
# The levels at which the calibration curve is found: 5%, 10%, ... 95%, and 99%.
NOMINAL = np.append(np.arange(1, 20) / 20, 0.99)
_HALF = NOMINAL.tolist().index(0.5)
_FEWEST_TO_LEAVE_OUT = 5  # With fewer values, the rest could hardly predict the one left out.
# A row of `scores` has these sums, and then the count inside the interval at each nominal level.
_TOTALS = ("n", "squared_error", "crps", "log_score", "inside")
_VARIOGRAM_SUMS = ("pairs", "distance", "empirical", "fitted")


class _Intervals(NamedTuple):
    """The ends of each value's interval, before any transform is undone."""

    lower: Array
    upper: Array


def no_evidence(bins: Bins) -> Arrays:
    """The evidence of a step in which nothing was scored."""
    return stack([no_tally(bins)] * len(SCHEMES)) | {
        "scores": np.zeros((len(SCHEMES), len(_TOTALS) + len(NOMINAL))),
        "variogram": np.zeros((len(_VARIOGRAM_SUMS), len(bins.distances) - 1)),
    }


def gather_evidence(predictor: StepPredictor, bins: Bins) -> Arrays:
    """Cross-validate one step, score any values held out of it, and sum its variogram."""
    data = predictor.step.data
    by_scheme = {}
    if len(data) >= _FEWEST_TO_LEAVE_OUT:
        without_each, without_blocks = predictor.cross_validate()
        by_scheme["leave-one-out"] = _mark_left_out(predictor, without_each)
        by_scheme["blocks"] = _mark_left_out(predictor, without_blocks)
    if predictor.step.truth is not None:
        by_scheme["held-out"] = mark_readings(predictor, predictor.step.truth)

    evidence = no_evidence(bins)
    for scheme, marked in by_scheme.items():
        row = SCHEMES.index(scheme)
        evidence["scores"][row] = _totals(marked)
        for name, sums in tally(marked, bins).items():
            evidence[name][row] = sums
    draws = predictor.parameter_draws
    evidence["variogram"] = variogram(predictor.model, data, draws, bins.distances, bins.pairs)
    return evidence


def mark_readings(predictor: StepPredictor, unseen: Observations) -> Marked:
    """Score values that the fit has not seen, each as a new reading of its own kind.

    A value's known error variance v is added to the prediction's. Each side of the interval,
    which need not be symmetric, grows from h to √(h² + z² v), where z is the tails' quantile.
    """
    predicted = predictor.readings(unseen.sites)
    known_variance = unseen.error_variance
    if unseen.error_covariance is not None:
        known_variance = known_variance + unseen.error_covariance.diagonal()
    errors = Errors(unseen.values - predicted.estimate, np.sqrt(predicted.sd**2 + known_variance))
    added = predictor.tails.half_width(predictor.settings.level) ** 2 * known_variance
    below = np.sqrt((predicted.lower - predicted.estimate) ** 2 + added)
    above = np.sqrt((predicted.upper - predicted.estimate) ** 2 + added)
    intervals = _Intervals(predicted.estimate - below, predicted.estimate + above)
    return _mark(unseen, errors, intervals, predictor)


def skill_tables(summaries: dict[str, Arrays]) -> dict[str, pd.DataFrame]:
    """The tables `scores`, `calibration` and `variogram`, from each method's evidence by step."""
    scores = []
    calibration = []
    for method, summary in summaries.items():
        for scheme, (n, *sums) in zip(SCHEMES, summary["scores"].sum(0), strict=True):
            if not n:
                continue
            mean_square, crps, log_score, coverage, *coverages = np.array(sums) / n
            scores.append((method, scheme, int(n), mean_square**0.5, crps, log_score, coverage))
            for nominal, actual in zip(NOMINAL, coverages, strict=True):
                calibration.append((method, scheme, nominal, actual))
    return {
        "scores": pd.DataFrame(
            scores, columns=["method", "scheme", "n", "rmse", "crps", "log_score", "coverage"]
        ),
        "calibration": pd.DataFrame(calibration, columns=["method", "scheme", "nominal", "actual"]),
        "variogram": _variogram_table(summaries),
    }


def _variogram_table(summaries: dict[str, Arrays]) -> pd.DataFrame:
    """The first method's empirical semivariance by distance, and each method's fitted one."""
    columns: dict[str, Array] = {}
    for method, summary in summaries.items():
        pairs, *sums = summary["variogram"].sum(0)
        distance, empirical, fitted = np.array(sums) / np.maximum(pairs, 1)
        if not columns:
            columns = {"distance_km": distance, "pairs": pairs.astype(int), "empirical": empirical}
        columns[method] = fitted
    return pd.DataFrame(columns).query("pairs > 0")


def _mark_left_out(predictor: StepPredictor, errors: Errors) -> Marked:
    """Score a step's own values by their cross-validation `errors` and the predictor's tails."""
    data = predictor.step.data
    mean = data.values - errors.error
    half_width = predictor.tails.half_width(predictor.settings.level) * errors.sd
    intervals = _Intervals(mean - half_width, mean + half_width)
    return _mark(data, errors, intervals, predictor)


def _mark(
    data: Observations, errors: Errors, intervals: _Intervals, predictor: StepPredictor
) -> Marked:
    """Score predictions of `data` in the data's units, and drop any that cannot be."""
    transform = predictor.transform
    values = data.values
    mean = values - errors.error
    # The first row is the interval at `level`, and the rest are those at the nominal levels.
    half_widths = np.outer(predictor.tails.half_width(NOMINAL), errors.sd)
    lower = np.vstack([intervals.lower, mean - half_widths])
    upper = np.vstack([intervals.upper, mean + half_widths])
    if transform:
        scores = transform.scores(values, errors)
        estimate = transform.back(mean, errors.sd**2)
        lower, upper, values = map(transform.back, (lower, upper, values))
    else:
        scores = errors.scores()
        estimate = mean
    is_inside = (lower <= values) & (values <= upper)
    inside_nominal = is_inside[1:].T
    marked = Marked(
        points=data.sites.points,
        value=values,
        estimate=estimate,
        error=errors.error,
        sd=errors.sd,
        squared_error=scores["squared_error"],
        crps=scores["crps"],
        log_score=scores["log_score"],
        inside=is_inside[0],
        inside_half=inside_nominal[:, _HALF],
        inside_nominal=inside_nominal,
    )
    # A value that alone fixes the trend cannot be predicted without itself.
    is_scored = np.isfinite(list(scores.values())).all(0)
    if is_scored.all():
        return marked
    return Marked._make(column[is_scored] for column in marked)


def _totals(marked: Marked) -> Array:
    """One row of `scores`: the sums that `_TOTALS` names, and the counts at each nominal level."""
    terms = [marked.squared_error, marked.crps, marked.log_score, marked.inside]
    sums = np.column_stack(terms).sum(0)
    return np.concatenate([[len(marked.value)], sums, marked.inside_nominal.sum(0)])
