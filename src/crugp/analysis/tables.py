"""The compare stage's small results: parameters, skill and area means of several methods."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from crugp.analysis.areas import Areas, plain_means
from crugp.analysis.provenance import provenance
from crugp.analysis.runner import Record
from crugp.analysis.skill import skill_tables
from crugp.analysis.steps import labels_of
from crugp.config.analysis import Analysis
from crugp.errors import InputError
from crugp.output.datasets import area_dataset, parameter_columns, parameter_units
from crugp.output.writing import write_csv, write_netcdf

log = logging.getLogger(__name__)


def areas_of(targets: xr.Dataset, settings: Analysis) -> Areas | None:
    if "point" not in targets.dims:
        return Areas(targets, settings.boxes)
    if settings.boxes:
        raise InputError(
            "`boxes` need a grid to average over. Set `target` to a spacing in degrees."
        )
    return None


def parameter_table(
    observations: xr.Dataset, settings: Analysis, summaries: dict[str, Record]
) -> pd.DataFrame:
    units = parameter_units(observations, settings)
    tables = [
        pd.DataFrame(
            {
                "method": method,
                "period": labels_of(observations),
                "parameter": name,
                "estimate": estimate,
                "se": error,
                "on_boundary": np.where(on_boundary, "true", "false"),
                "fixed": "true" if name in settings.parameters else "false",
                "units": units[name],
            }
        )
        for method, summary in summaries.items()
        for name, (estimate, error, on_boundary) in parameter_columns(
            summary, settings, method
        ).items()
    ]
    return pd.concat(tables, ignore_index=True)


def area_means(
    observations: xr.Dataset, settings: Analysis, areas: Areas, summaries: dict[str, Record]
) -> xr.Dataset:
    means = {method: summary["area_means"] for method, summary in summaries.items()}
    shares = dict(zip(areas.boxes, areas.share_mapped, strict=True))
    dataset = area_dataset(
        means, shares, *plain_means(observations, areas.boxes), observations, settings
    )
    return dataset.assign_attrs(provenance(observations, settings) | {"title": "Area means"})


def write_tables(
    folder: Path,
    observations: xr.Dataset,
    settings: Analysis,
    areas: Areas | None,
    summaries: dict[str, Record],
) -> None:
    tables = skill_tables(summaries) | {
        "parameters": parameter_table(observations, settings, summaries)
    }
    log_held_out(tables["scores"])
    if areas:
        means = area_means(observations, settings, areas, summaries)
        write_netcdf(folder / "area_means.nc", [means])
        tables["area_means"] = _area_table(means, labels_of(observations))
    else:
        for stale in ("area_means.nc", "area_means.csv"):
            (folder / stale).unlink(missing_ok=True)
    for name, table in tables.items():
        write_csv(folder / f"{name}.csv", table)


def log_held_out(scores: pd.DataFrame) -> None:
    for row in scores[scores["scheme"] == "held-out"].itertuples():
        log.info(
            "%s on %d held-out values: RMSE %.4g, CRPS %.4g, log score %.3f, coverage %.1f%%",
            *(row.method, row.n, row.rmse, row.crps, row.log_score, 100 * row.coverage),
        )


def _area_table(means: xr.Dataset, periods: list[str]) -> pd.DataFrame:
    columns = ["estimate", "sd", "lower", "upper", "observed_mean", "coverage", "share_mapped"]
    labels = {
        "method": means["method_name"].values,
        "area": means["area_name"].values,
        "time": periods,
    }
    table = means.assign_coords(labels)[columns].to_dataframe(list(labels))
    return table[columns].rename_axis(index={"time": "period"}).reset_index()
