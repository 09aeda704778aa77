"""Evidence of skill, kept as sums so that the steps of a series simply add up."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from crugp.execution.blocks import Arrays, stack
from crugp.inference.problem import Observations
from crugp.inference.transforms import Transform
from crugp.inference.validation import Errors, variogram
from crugp.model.geometry import Array
from crugp.skill.tallies import Bins, Marked, no_tally, tally
from crugp.steps.predictors import StepPredictor

SCHEMES = ("leave-one-out", "blocks", "held-out")
NOMINAL = np.append(np.arange(1, 20) / 20, 0.99)
_FEWEST_TO_LEAVE_OUT = 5


def no_evidence(bins: Bins) -> Arrays:
    return stack([no_tally(bins)] * len(SCHEMES)) | {
        "scores": np.zeros((len(SCHEMES), 5 + len(NOMINAL))),
        "variogram": np.zeros((4, len(bins.distances) - 1)),
    }


def gather_evidence(predictor: StepPredictor, bins: Bins) -> Arrays:
    evidence, data, truth = no_evidence(bins), predictor.step.data, predictor.step.truth
    marked = {}
    if len(data) >= _FEWEST_TO_LEAVE_OUT:
        for row, errors in enumerate(predictor.cross_validate()):
            half = ndtri((1 + predictor.settings.level) / 2) * errors.sd
            ends = data.values - errors.error - half, data.values - errors.error + half
            marked[row] = _mark(data, errors, ends, predictor.transform)
    if truth is not None:
        marked[2] = mark_readings(predictor, truth)
    for row, values in marked.items():
        scores = np.column_stack([values.scores, values.inside, values.inside_nominal])
        evidence["scores"][row] = np.append(len(scores), scores.sum(0))
        for name, sums in tally(values, bins).items():
            evidence[name][row] = sums
    draws = predictor.parameter_draws
    evidence["variogram"] = variogram(predictor.model, data, draws, bins.distances, bins.pairs)
    return evidence


def mark_readings(predictor: StepPredictor, unseen: Observations) -> Marked:
    """Score values that the fit has not seen, each as a new reading of its own kind."""
    found, known = predictor.readings(unseen.sites), unseen.error_variance
    if unseen.error_covariance is not None:
        known = known + unseen.error_covariance.diagonal()
    sd = np.sqrt(found.sd**2 + known)
    added = ndtri((1 + predictor.settings.level) / 2) ** 2 * known
    below, above = (np.sqrt((end - found.estimate) ** 2 + added) for end in found[2:4])
    ends = found.estimate - below, found.estimate + above
    return _mark(unseen, Errors(unseen.values - found.estimate, sd), ends, predictor.transform)


def _mark(
    data: Observations, errors: Errors, ends: tuple[Array, Array], transform: Transform | None
) -> Marked:
    values, mean = data.values, data.values - errors.error
    halves = np.outer(ndtri((1 + NOMINAL) / 2), errors.sd)
    lower, upper = np.vstack([ends[0], mean - halves]), np.vstack([ends[1], mean + halves])
    scores = errors.scores()
    estimate: Array = mean
    if transform:
        scores, estimate = transform.scores(values, errors), transform.back(mean, errors.sd**2)
        lower, upper, values = map(transform.back, (lower, upper, values))
    inside, table = (lower <= values) & (values <= upper), np.column_stack([*scores.values()])
    half = inside[1 + NOMINAL.tolist().index(0.5)]
    marked = Marked(
        data.sites.points, values, estimate, *errors, table, inside[0], half, inside[1:].T
    )
    # A value that alone fixes the trend cannot be predicted without itself.
    kept = np.isfinite(table).all(1)
    return Marked._make(column[kept] for column in marked)


def skill_tables(summaries: dict[str, Arrays]) -> dict[str, pd.DataFrame]:
    """Scores, calibration and variograms of each method, over all its steps."""
    scores, calibration = [], []
    curves: dict[str, Array] = {}
    for method, summary in summaries.items():
        for scheme, (n, *sums) in zip(SCHEMES, summary["scores"].sum(0), strict=True):
            if n:
                square, crps, log_score, coverage, *actual = np.array(sums) / n
                scores.append((method, scheme, int(n), square**0.5, crps, log_score, coverage))
                calibration += [
                    (method, scheme, *pair) for pair in zip(NOMINAL, actual, strict=True)
                ]
        pairs, *totals = summary["variogram"].sum(0)
        distance, empirical, fitted = np.array(totals) / np.maximum(pairs, 1)
        curves = {
            "distance_km": distance,
            "pairs": pairs.astype(int),
            "empirical": empirical,
        } | curves
        curves[method] = fitted
    return {
        "scores": pd.DataFrame(
            scores, columns=["method", "scheme", "n", "rmse", "crps", "log_score", "coverage"]
        ),
        "calibration": pd.DataFrame(calibration, columns=["method", "scheme", "nominal", "actual"]),
        "variogram": pd.DataFrame(curves).query("pairs > 0"),
    }
