"""The tables of several methods' skill, and what the log says of them."""

import logging

import pandas as pd

from crugp.config.analysis import Analysis
from crugp.output.findings import claims_certainty, coverage_findings, miss_finding
from crugp.skill.evidence import SCHEMES, skill_tables
from crugp.skill.hindcast import Hindcast
from crugp.skill.zone_tables import ScoredScheme, table_of
from crugp.steps.reconstruction import Summaries

log = logging.getLogger(__name__)


def score_tables(summaries: Summaries) -> dict[str, pd.DataFrame]:
    return skill_tables({setup.method: summary for setup, summary in summaries})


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
        # That a method without a nugget can claim certainty is no fault in the user's data.
        log.log(logging.INFO if claims_certainty(row) else logging.WARNING, "%s", miss_finding(row))
    is_learned = settings.covariance == "learned"
    for method, text in coverage_findings(zones, settings.level, is_learned).items():
        log.warning("%s: %s", method, text)
    return tables
