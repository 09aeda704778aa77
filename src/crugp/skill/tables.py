"""The tables of several methods' skill, and what the log says of them."""

import logging

import pandas as pd

from crugp.config.analysis import Analysis
from crugp.output.findings import claims_certainty, coverage_findings, miss_finding
from crugp.skill.evidence import SCHEMES, skill_tables
from crugp.skill.hindcast import Hindcast
from crugp.skill.region_scores import RegionScores, regions_table
from crugp.skill.zone_tables import ScoredScheme, table_of
from crugp.steps.reconstruction import Summaries

log = logging.getLogger(__name__)


def score_tables(summaries: Summaries) -> dict[str, pd.DataFrame]:
    """The tables `scores`, `calibration` and `variogram`, over all the steps and places."""
    return skill_tables({setup.method: summary for setup, summary in summaries})


def zone_tables(summaries: Summaries, hindcast: Hindcast | None = None) -> dict[str, pd.DataFrame]:
    """The tables `zone_scores`, `coverage_map`, `far_misses` and any of a `hindcast`.

    What is amiss in them is logged.
    """
    trials = []
    for setup, summary in summaries:
        for row, scheme in enumerate(SCHEMES):
            sums = {
                name: summary[name][:, row] for name in ("zone_sums", "tile_counts", "worst_miss")
            }
            trials.append(ScoredScheme.of(setup, scheme, sums))
    first_setup, _ = summaries[0]
    return _tabulate_and_log(trials, hindcast, first_setup.settings)


def hindcast_table(hindcast: Hindcast, settings: Analysis) -> pd.DataFrame:
    """The table of a hindcast alone. Its scores, and what is amiss in them, are logged."""
    return _tabulate_and_log([], hindcast, settings)["hindcast"]


def log_held_out(scores: pd.DataFrame) -> None:
    """Log each method's scores on held-out values, from the table `scores`."""
    for row in scores[scores["scheme"] == "held-out"].itertuples():
        log.info(
            "%s on %d held-out values: RMSE %.4g, CRPS %.4g, log score %.3f, coverage %.1f%%",
            row.method,
            row.n,
            row.rmse,
            row.crps,
            row.log_score,
            100 * row.coverage,
        )


def _tabulate_and_log(
    trials: list[ScoredScheme], hindcast: Hindcast | None, settings: Analysis
) -> dict[str, pd.DataFrame]:
    """Make the tables of the trials and the hindcast, and warn of far misses and bad coverage."""
    if hindcast:
        trials = trials + hindcast.trials
    zones = table_of("zone_scores", trials)
    tables = {
        # The hindcast's rows have a table of their own.
        "zone_scores": zones[zones["scheme"] != "hindcast"],
        "coverage_map": table_of("coverage_map", trials),
        "far_misses": table_of("far_misses", trials),
    }
    if hindcast:
        tables["hindcast"] = hindcast.table()
        _log_hindcast(tables["hindcast"], settings)
    if hindcast and hindcast.regions:
        tables["hindcast_regions"] = regions_table(hindcast.regions)
        _log_regions(hindcast.regions)
    for row in tables["far_misses"].itertuples():
        # That a method without a nugget can claim certainty is no fault in the user's data.
        level = logging.INFO if claims_certainty(row) else logging.WARNING
        log.log(level, "%s", miss_finding(row))
    is_learned = settings.covariance == "learned"
    for method, text in coverage_findings(zones, settings.level, is_learned).items():
        log.warning("%s: %s", method, text)
    return tables


def _log_hindcast(table: pd.DataFrame, settings: Analysis) -> None:
    """Log each method's scores over all the values that the hindcast hid."""
    for row in table.query("zone == 'all' and season == 'all'").itertuples():
        is_yardstick = row.covariance != settings.covariance
        log.info(
            "%s on %d values hidden by the hindcast: RMSE %.4g, CRPS %.4g, log score %.3f, "
            "coverage %.1f%%; the gap mean has RMSE %.3g and bias %.2g",
            f"{row.method} (stationary)" if is_yardstick else row.method,
            row.n,
            row.rmse,
            row.crps,
            row.log_score,
            100 * row.coverage,
            row.gap_mean_rmse,
            row.gap_mean_bias,
        )


def _log_regions(scores: list[RegionScores]) -> None:
    """Log each score of the regions that the hindcast removed."""
    for row in scores:
        log.info(
            "%s on %d %s in regions removed from the %s: RMSE %.4g, bias %.2g, coverage %.1f%%, "
            "rms z %.2f",
            row.method,
            row.n,
            row.scored,
            row.removed_from,
            row.rmse,
            row.bias,
            100 * row.coverage,
            row.rms_z,
        )
