"""Cross-validation in gaps like a sparse network's: wide ones between clusters of values."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh, solve_triangular
from scipy.spatial.distance import cdist

from crugp.inference.linalg import cholesky
from crugp.learning.departures import MOST_WEIGHT, ValueCovariance, WhitenedFrame
from crugp.learning.history import History
from crugp.model.geometry import Array, Index

FEWEST_IN_TRIAL, SUMS = 4, 4
WEIGHTS = np.array([0.1, 0.4, 0.65, 0.82, MOST_WEIGHT])
_MOST_SHOWN, _MOST_HIDDEN = 200, 120
_CLUSTERS = 4
_FREE_LEVEL = 100.0  # The variance of a field's level, over a typical value's.


class GapTrial(NamedTuple):
    """Some values of one step: the first `shown`, and then those to predict from them."""

    step: int
    rows: Index
    shown: int


def trials_of(history: History, repeats: int) -> Iterator[GapTrial]:
    for step, seen in enumerate(history.seen):
        places = np.flatnonzero(seen)
        if len(places) < FEWEST_IN_TRIAL:
            continue
        rng = np.random.default_rng([abs(int(history.years[step])), int(history.months[step])])
        embedded = history.sites.embedded[places]
        for _ in range(repeats):
            centres = rng.permutation(embedded)[: min(_CLUSTERS, 1 + len(places) // 15)]
            remoteness = cdist(embedded, centres).min(1) * rng.lognormal(0, 0.5, len(places))
            rows = places[np.argsort(remoteness)]
            shown = int(np.clip(rng.uniform(0.15, 0.7) * len(rows), 2, _MOST_SHOWN))
            hidden = rng.permutation(rows[shown:])[:_MOST_HIDDEN]
            yield GapTrial(step, np.concatenate([rows[:shown], hidden]), shown)


def _covariance(values: ValueCovariance, history: History, sd: Array, trial: GapTrial) -> Array:
    noise = history.station_share[trial.step], history.error_variance[trial.step]
    level = np.median(sd) / sd[trial.rows]
    return values.of_step(trial.rows, *noise) + _FREE_LEVEL * np.outer(level, level)


def _sums(errors: Array, variances: Array) -> Array:
    """Of the log variances, the squared errors over them, ones, and the squared errors."""
    terms = np.log(variances), errors**2 / variances, np.ones_like(errors), errors**2
    return np.stack([term.sum(-1) for term in terms], -1)


def deviance(sums: Array) -> Array:
    """Twice the log score, less a constant, at the best scale."""
    logs, squares, count, _ = np.moveaxis(sums, -1, 0)
    return logs + count * np.log(squares / count)


def loss(sums: Array) -> Array:
    """The log score, and as much again of the squared error, which heeds the widest gaps more."""
    return deviance(sums) + sums[..., 2] * np.log(sums[..., 3])


def score_shrinkages(
    history: History, sd: Array, frame: WhitenedFrame, departure: Array, tapers: Array, repeats: int
) -> Array:
    """Sums for the log score of standardised values, shaped (taper, weight, sum)."""
    trials = list(trials_of(history, repeats))
    bases = [_covariance(frame.values, history, sd, trial) for trial in trials]
    sums = np.zeros((len(tapers), len(WEIGHTS), SUMS))
    root = frame.root.astype(np.float32 if frame.is_well_conditioned else float)
    large_root = (root @ frame.large_scales).astype(root.dtype)
    for which, reach in enumerate(tapers):
        tapered = frame.tapered(departure, reach)
        changes = root @ tapered @ root, large_root @ tapered @ large_root.T
        for (step, rows, shown), base in zip(trials, bases, strict=True):
            every, large = (change.take(rows, 0).take(rows, 1) for change in changes)
            base, part, values = (
                base + MOST_WEIGHT * large,
                every - large,
                history.values[step, rows],
            )
            for column, weight in enumerate(WEIGHTS):
                matrix = base[:shown] + weight * part[:shown]
                variances = (base.diagonal() + weight * part.diagonal())[shown:]
                sums[which, column] += _score(matrix, variances, values)
    return sums


def _score(shown_with_all: Array, variances: Array, values: Array) -> Array:
    """The sums of one trial. A covariance that is not valid at this step's noise is ruled out."""
    shown, invalid = len(shown_with_all), np.array([np.inf, 1.0, 1.0, 1.0])
    try:
        factor = cholesky(shown_with_all[:, :shown].copy())
    except np.linalg.LinAlgError:
        return invalid
    columns = np.column_stack([values[:shown], shown_with_all[:, shown:]])
    white = solve_triangular(factor, columns, lower=True, check_finite=False)
    variances = variances - np.einsum("ij,ij->j", white, white)[1:]
    errors = white[:, 0] @ white[:, 1:] - values[shown:]
    return _sums(errors, variances) if variances.min() > 0 else invalid


def score_noises(
    history: History, sd: Array, values: ValueCovariance, noises: Array, repeats: int
) -> Array:
    """Sums for the log score with each further nugget, shaped (step, kind, noise, sum).

    The first kind is of the gaps. The second leaves out one shown value at a time, which tells
    noise from scale.
    """
    sums = np.zeros((len(history.values), 2, len(noises), SUMS))
    for trial in trials_of(history, repeats):
        step, rows, shown = trial
        # In these units the further nugget is the same at every site, so one eigenbasis serves.
        unit = sd[rows] / np.sqrt(history.station_share[step, rows])
        matrix = _covariance(values, history, sd, trial) * np.outer(unit, unit)
        data = history.values[step, rows] * unit
        eigenvalues, vectors = eigh(matrix[:shown, :shown], driver="evd", check_finite=False)
        cross, inverses = vectors.T @ matrix[:shown, shown:], 1 / (eigenvalues + noises[:, None])
        solved = inverses * (data[:shown] @ vectors)
        variances = matrix.diagonal()[shown:] + noises[:, None] - inverses @ cross**2
        sums[step, 0] += _sums(solved @ cross - data[shown:], variances) / repeats
        alone = 1 / (inverses @ vectors.T**2)
        sums[step, 1] += _sums(solved @ vectors.T * alone, alone) / repeats
    return sums
