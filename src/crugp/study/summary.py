"""Reduce the scores of all the replicates to one row for each combination and method."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from crugp.files import atomic
from crugp.study.design import Combination

# The columns that name a regime and a combination.
KEYS = ["parameters", *Combination._fields]
# Each method is compared with the one before it, on the data sets that both predicted.
BASELINES = {"kale": "kile", "hmc": "kale"}
# Chains this far apart have not sampled one distribution, however long they ran.
UNMIXED_RHAT = 1.1
# A table of scores may lack these: a study without HMC has no checks of convergence.
_OPTIONAL_COLUMNS = ["failed", "rhat_max", "stated_mse"]


class _RmseRatio(NamedTuple):
    """One method's RMSE divided by its baseline's, and the standard error of that ratio."""

    ratio: float
    standard_error: float


def write_summary(batches: Iterable[str | Path], replicates: Path, summary: Path) -> None:
    """Join the jobs' files of scores into `replicates`, and write their `summary`."""
    scores = pd.concat(map(pd.read_csv, batches))
    scores = scores.sort_values([*KEYS, "method", "replicate"])
    write_table(scores, replicates)
    write_table(summarise(scores), summary)


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write a CSV file, whole or not at all, to six significant figures."""
    with atomic(path) as scratch:
        table.to_csv(scratch, index=False, float_format="%.6g")


def summarise(scores: pd.DataFrame) -> pd.DataFrame:
    """Return the RMSE and coverage of each method in each regime and combination.

    `scores` has a row for each data set and method. docs/paper.md describes the result's columns.
    """
    scores = scores.reindex(columns=scores.columns.union(_OPTIONAL_COLUMNS)).set_index("replicate")
    groups = dict(iter(scores.groupby([*KEYS, "method"])))
    rows = []
    for (*key, method), group in groups.items():
        labels = dict(zip(KEYS, key, strict=True)) | {"method": method}
        baseline = groups.get((*key, BASELINES.get(method)))
        is_known = labels["parameters"] == "known"
        rows.append(labels | _mean_scores(group, baseline, is_known))
    return pd.DataFrame(rows)


def _mean_scores(
    scores: pd.DataFrame, baseline: pd.DataFrame | None, is_known: bool
) -> dict[str, float]:
    """Average one method's scores over its replicates, with Monte Carlo standard errors.

    By the delta method, the standard error of RMSE = √MSE is that of the MSE over 2 RMSE.
    """
    rmse = np.sqrt(scores.mse.mean())
    # An estimated nugget can fall so short of the true one that the stated error is negative.
    stated_rmse = np.sqrt(scores.stated_mse.mean()) if is_known else np.nan
    comparison = _rmse_ratio(scores, baseline)
    return {
        "rmse": rmse,
        "coverage": scores.coverage.mean(),
        "rmse_se": scores.mse.sem() / (2 * rmse),
        "coverage_se": scores.coverage.sem(),
        "replicates": len(scores),
        "hmc_failed": int(scores.failed.sum()),
        "hmc_unmixed": int((scores.rhat_max >= UNMIXED_RHAT).sum()),
        "rmse_ratio": comparison.ratio,
        "rmse_ratio_se": comparison.standard_error,
        "stated_rmse": stated_rmse,
        "stated_rmse_se": scores.stated_mse.sem() / (2 * stated_rmse),
    }


def _rmse_ratio(scores: pd.DataFrame, baseline: pd.DataFrame | None) -> _RmseRatio:
    """Compare a method with its baseline on the replicates that both have. NaN if it has none.

    For paired squared errors a and b, the ratio is r = √(ā / b̄). By the delta method, its standard
    error is r / 2 times that of the mean of a / ā − b / b̄.
    """
    if baseline is None:
        return _RmseRatio(ratio=np.nan, standard_error=np.nan)
    mse, baseline_mse = scores.mse.align(baseline.mse, join="inner")
    ratio = np.sqrt(mse.mean() / baseline_mse.mean())
    relative_differences = mse / mse.mean() - baseline_mse / baseline_mse.mean()
    return _RmseRatio(ratio=ratio, standard_error=ratio / 2 * relative_differences.sem())
