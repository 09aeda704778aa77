"""Evidence of skill, kept as sums so that the steps of a series simply add up."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from crugp.analysis.predictors import Fitted
from crugp.analysis.runner import Record
from crugp.config.analysis import Analysis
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


def no_evidence() -> Record:
    return {"scores": np.zeros((len(SCHEMES), 5 + len(NOMINAL))), "variogram": np.zeros((4, _BINS))}


def gather_evidence(fitted: Fitted, settings: Analysis, edges: Array) -> Record:
    evidence, step = no_evidence(), fitted.step
    if len(step.data) >= _FEWEST_TO_LEAVE_OUT:
        for row, errors in enumerate(fitted.cross_validate()):
            covered = np.abs(errors.error) <= ndtri((1 + settings.level) / 2) * errors.sd
            evidence["scores"][row] = _sums(errors, covered)
    if step.truth is not None:
        points, values = step.truth
        held = fitted.predict(points, settings, latent=False)
        covered = (held.lower <= values) & (values <= held.upper)
        evidence["scores"][2] = _sums(Errors(values - held.estimate, held.sd), covered)
    evidence["variogram"] = variogram(fitted.model, step.data, fitted.parameter_draws, edges)
    return evidence


def _sums(errors: Errors, covered: np.ndarray) -> Array:
    inside = np.abs(errors.error)[:, None] <= errors.sd[:, None] * ndtri((1 + NOMINAL) / 2)
    terms = np.column_stack([np.ones(len(covered)), *errors.scores().values(), covered, inside])
    # A value that alone fixes the trend cannot be predicted without itself.
    return terms[np.isfinite(terms).all(1)].sum(0)


def skill_tables(summaries: dict[str, Record]) -> dict[str, pd.DataFrame]:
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
