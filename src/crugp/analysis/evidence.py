"""Evidence of skill, kept as sums so that the steps of a series simply add up."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from crugp.analysis.runner import Arrays
from crugp.analysis.step_predictor import StepPredictor
from crugp.inference.transforms import Transform
from crugp.inference.validation import Errors, variogram
from crugp.model.geometry import Array, norm

SCHEMES = ("leave-one-out", "blocks", "held-out")
NOMINAL = np.append(np.arange(1, 20) / 20, 0.99)
_BINS = 20
_FEWEST_TO_LEAVE_OUT = 5


def variogram_edges(embedded: Array) -> Array:
    """Distance bins out to about half the data's extent, narrower where the model matters most."""
    reach = 1.5 * np.sqrt(np.mean(norm(embedded - embedded.mean(0)) ** 2)) + 1e-9
    return reach * np.linspace(0, 1, _BINS + 1) ** 1.5


def no_evidence() -> Arrays:
    return {"scores": np.zeros((len(SCHEMES), 5 + len(NOMINAL))), "variogram": np.zeros((4, _BINS))}


def gather_evidence(predictor: StepPredictor, edges: Array) -> Arrays:
    evidence, data, truth = no_evidence(), predictor.step.data, predictor.step.truth
    if len(data) >= _FEWEST_TO_LEAVE_OUT:
        for row, errors in enumerate(predictor.cross_validate()):
            half = ndtri((1 + predictor.settings.level) / 2) * errors.sd
            ends = data.values - errors.error - half, data.values - errors.error + half
            evidence["scores"][row] = _sums(data.values, errors, ends, predictor.transform)
    if truth is not None:
        held = predictor.gaussian(truth.sites, latent=False)
        errors = Errors(truth.values - held.estimate, held.sd)
        ends = held.lower, held.upper
        evidence["scores"][2] = _sums(truth.values, errors, ends, predictor.transform)
    evidence["variogram"] = variogram(predictor.model, data, predictor.parameter_draws, edges)
    return evidence


def _sums(
    values: Array, errors: Errors, ends: tuple[Array, Array], transform: Transform | None
) -> Array:
    """Of the count, each score, the values between `ends` and those in each `NOMINAL` interval."""
    mean, halves = values - errors.error, np.outer(ndtri((1 + NOMINAL) / 2), errors.sd)
    lower, upper = np.vstack([ends[0], mean - halves]), np.vstack([ends[1], mean + halves])
    scores = errors.scores()
    if transform:
        scores = transform.scores(values, errors)
        lower, upper, values = map(transform.back, (lower, upper, values))
    inside = (lower <= values) & (values <= upper)
    terms = np.column_stack([np.ones(len(values)), *scores.values(), inside.T])
    # A value that alone fixes the trend cannot be predicted without itself.
    return terms[np.isfinite(terms).all(1)].sum(0)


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
