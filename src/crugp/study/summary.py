"""From every replicate's scores to one row for each combination and method."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from crugp.files import atomic
from crugp.study.design import Combination

KEYS = ["parameters", *Combination._fields]
# Each method is compared with the one before it, on the data sets that both predicted.
BASELINES = {"kale": "kile", "hmc": "kale"}
# Chains this far apart have not sampled one distribution, however long they ran.
UNMIXED_RHAT = 1.1
_OPTIONAL_COLUMNS = ["failed", "rhat_max", "stated_mse"]


def write_summary(batches: Iterable[str | Path], replicates: Path, summary: Path) -> None:
    scores = pd.concat(map(pd.read_csv, batches)).sort_values([*KEYS, "method", "replicate"])
    write_table(scores, replicates)
    write_table(summarise(scores), summary)


def write_table(table: pd.DataFrame, path: Path) -> None:
    with atomic(path) as scratch:
        table.to_csv(scratch, index=False, float_format="%.6g")


def summarise(scores: pd.DataFrame) -> pd.DataFrame:
    """Adjusted RMSE and coverage, with Monte Carlo standard errors by the delta method."""
    scores = scores.reindex(columns=scores.columns.union(_OPTIONAL_COLUMNS)).set_index("replicate")
    groups = dict(iter(scores.groupby([*KEYS, "method"])))
    rows = []
    for (*key, method), group in groups.items():
        rmse, baseline = np.sqrt(group.mse.mean()), groups.get((*key, BASELINES.get(method)))
        ratio = (np.nan, np.nan) if baseline is None else _rmse_ratio(group.mse, baseline.mse)
        # An estimated nugget can fall so short of the true one that the stated error is negative.
        stated = np.sqrt(group.stated_mse.mean()) if key[0] == "known" else np.nan
        rows.append(
            dict(zip(KEYS, key, strict=True))
            | {
                "method": method,
                "rmse": rmse,
                "coverage": group.coverage.mean(),
                "rmse_se": group.mse.sem() / (2 * rmse),
                "coverage_se": group.coverage.sem(),
                "replicates": len(group),
                "hmc_failed": int(group.failed.sum()),
                "hmc_unmixed": int((group.rhat_max >= UNMIXED_RHAT).sum()),
                "rmse_ratio": ratio[0],
                "rmse_ratio_se": ratio[1],
                "stated_rmse": stated,
                "stated_rmse_se": group.stated_mse.sem() / (2 * stated),
            }
        )
    return pd.DataFrame(rows)


def _rmse_ratio(mse: pd.Series, baseline: pd.Series) -> tuple[float, float]:
    mse, baseline = mse.align(baseline, join="inner")
    ratio = np.sqrt(mse.mean() / baseline.mean())
    return ratio, ratio / 2 * (mse / mse.mean() - baseline / baseline.mean()).sem()
