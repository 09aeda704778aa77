"""The compare stage's small results: parameters, skill and area means of several methods."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from crugp.analysis.hindcast import Hindcast
from crugp.config.analysis import Analysis
from crugp.execution.runner import Arrays
from crugp.means.areas import Area, plain_means
from crugp.output.datasets import area_dataset, parameter_units
from crugp.output.findings import coverage_findings, miss_finding
from crugp.output.slopes import slopes_of
from crugp.output.writing import write_csv, write_netcdf
from crugp.skill.evidence import SCHEMES, skill_tables
from crugp.skill.zone_tables import ScoredScheme, table_of
from crugp.steps.provenance import provenance
from crugp.steps.reader import labels_of
from crugp.steps.setup import Setup

log = logging.getLogger(__name__)


# Each method's setup, with the summary of its predictions.
Summaries = list[tuple[Setup, Arrays]]


def parameter_table(summaries: Summaries) -> pd.DataFrame:
    tables = [
        pd.DataFrame(
            {
                "method": setup.method,
                "period": labels_of(setup.observations),
                "parameter": name,
                "estimate": summary["parameters"][:, column],
                "se": summary["standard_errors"][:, column],
                "on_boundary": np.where(summary["on_boundary"][:, column], "true", "false"),
                "fixed": "true" if name in setup.model(0).fixed else "false",
                "units": units,
            }
        )
        for setup, summary in summaries
        for column, (name, units) in enumerate(
            parameter_units(setup.observations, setup.settings, setup.parameters).items()
        )
    ]
    tables += [
        pd.DataFrame(
            {
                "method": setup.method,
                "period": labels_of(setup.observations),
                "parameter": slope.name,
                "estimate": summary["slopes"][:, 0, column],
                "se": summary["slopes"][:, 1, column],
                "on_boundary": "false",
                "fixed": "false",
                "units": slope.units,
            }
        )
        for setup, summary in summaries
        for column, slope in enumerate(slopes_of(setup.observations, setup.settings))
    ]
    return pd.concat(tables, ignore_index=True)


def score_tables(summaries: Summaries) -> dict[str, pd.DataFrame]:
    return skill_tables({setup.method: summary for setup, summary in summaries})


def area_means(summaries: Summaries, areas: dict[str, Area]) -> xr.Dataset:
    observations, settings = summaries[0][0].observations, summaries[0][0].settings
    means = {setup.method: summary["area_means"] for setup, summary in summaries}
    shares = {name: area.share_mapped for name, area in areas.items()}
    dataset = area_dataset(means, shares, *plain_means(observations, areas), observations, settings)
    if any(area.domain for area in areas.values()):
        attrs = {"long_name": "share of the mapped area inside the domain", "units": "1"}
        dataset["domain_fraction"] = "area", [area.share_inside for area in areas.values()], attrs
    return dataset.assign_attrs(provenance(observations, settings) | {"title": "Area means"})


def zone_tables(summaries: Summaries, hindcast: Hindcast | None = None) -> dict[str, pd.DataFrame]:
    """Skill by zone, season and place. What is amiss in it is logged."""
    names = "zone_sums", "tile_counts", "worst_miss"
    trials = [
        ScoredScheme.of(setup, scheme, {name: summary[name][:, row] for name in names})
        for setup, summary in summaries
        for row, scheme in enumerate(SCHEMES)
    ]
    return _reviewed(trials, hindcast, summaries[0][0].settings)


def hindcast_table(hindcast: Hindcast, settings: Analysis) -> pd.DataFrame:
    return _reviewed([], hindcast, settings)["hindcast"]


def write_tables(
    folder: Path, summaries: Summaries, areas: dict[str, Area], hindcast: Hindcast | None = None
) -> None:
    tables = score_tables(summaries) | {"parameters": parameter_table(summaries)}
    log_held_out(tables["scores"])
    tables |= zone_tables(summaries, hindcast)
    if not hindcast:
        (folder / "hindcast.csv").unlink(missing_ok=True)
    means = area_means(summaries, areas) if areas else None
    write_area_means(folder / "area_means", means)
    for name, table in tables.items():
        write_csv(folder / f"{name}.csv", table)


def write_area_means(stem: Path, means: xr.Dataset | None) -> None:
    """As NetCDF and as CSV. With no `means`, those of an earlier run are removed."""
    netcdf, csv = stem.with_suffix(".nc"), stem.with_suffix(".csv")
    if means is None:
        netcdf.unlink(missing_ok=True)
        csv.unlink(missing_ok=True)
    else:
        write_netcdf(netcdf, [means])
        write_csv(csv, _area_table(means, labels_of(means)))


def log_held_out(scores: pd.DataFrame) -> None:
    for row in scores[scores["scheme"] == "held-out"].itertuples():
        log.info(
            "%s on %d held-out values: RMSE %.4g, CRPS %.4g, log score %.3f, coverage %.1f%%",
            *(row.method, row.n, row.rmse, row.crps, row.log_score, 100 * row.coverage),
        )


def _reviewed(
    trials: list[ScoredScheme], hindcast: Hindcast | None, settings: Analysis
) -> dict[str, pd.DataFrame]:
    every = trials + (hindcast.trials if hindcast else [])
    tables = {name: table_of(name, every) for name in ("zone_scores", "coverage_map", "far_misses")}
    zones = tables["zone_scores"]
    if hindcast:
        tables["zone_scores"] = zones[zones["scheme"] != "hindcast"]
        tables["hindcast"] = hindcast.table()
        for row in tables["hindcast"].query("zone == 'all' and season == 'all'").itertuples():
            name = row.method + " (stationary)" * (row.covariance != settings.covariance)
            log.info(
                "%s on %d values hidden by the hindcast: RMSE %.4g, CRPS %.4g, log score %.3f, "
                "coverage %.1f%%; the gap mean has RMSE %.3g and bias %.2g",
                *(name, row.n, row.rmse, row.crps, row.log_score, 100 * row.coverage),
                *(row.gap_mean_rmse, row.gap_mean_bias),
            )
    for row in tables["far_misses"].itertuples():
        log.warning("%s", miss_finding(row))
    is_learned = settings.covariance == "learned"
    for method, text in coverage_findings(zones, settings.level, is_learned).items():
        log.warning("%s: %s", method, text)
    return tables


def _area_table(means: xr.Dataset, periods: list[str]) -> pd.DataFrame:
    columns = ["estimate", "sd", "lower", "upper", "observed_mean", "coverage", "share_mapped"]
    labels = {
        "method": means["method_name"].values,
        "area": means["area_name"].values,
        "time": periods,
    }
    table = means.assign_coords(labels)[columns].to_dataframe(list(labels))
    return table[columns].rename_axis(index={"time": "period"}).reset_index()
