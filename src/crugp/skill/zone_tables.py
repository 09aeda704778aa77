"""Tallies as tables: scores by zone and season, a map of coverage, and far misses."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import betaincinv, ndtri, stdtrit

from crugp.execution.blocks import Arrays
from crugp.model.geometry import Array, Index
from crugp.output.findings import TOO_NARROW, TOO_WIDE
from crugp.skill.tallies import MISS, SUMS, Bins
from crugp.steps.periods import labels_of
from crugp.steps.setup import Setup
from crugp.steps.zones import ZONES

SEASONS = ("DJF", "MAM", "JJA", "SON")
_CONFIDENCE = 0.999
# Intervals that are wrong by less than this factor in width get no verdict.
_MATTERS = 8 / 7
_FEWEST_YEARS, _VALUES_A_TILE, _FEWEST_TILES = 8, 30, 12
_SCORES = ["n", "rmse", "crps", "log_score", "bias", "coverage", "coverage_lower", "coverage_upper"]
COLUMNS = {
    "zone_scores": ["zone", "season", *_SCORES, "verdict"],
    "coverage_map": ["west", "east", "south", "north", "n", "coverage"],
    "far_misses": ["n", "log_score", "far_misses", "log_score_without", "period", *MISS[2:]],
}


class ScoredScheme(NamedTuple):
    """One method's tallies under one scheme, with what dates and places them."""

    method: str
    scheme: str
    sums: Arrays
    years: Index
    months: Index
    periods: list[str]
    bins: Bins
    level: float
    is_flattered: bool  # Right intervals would hold more than their share of these values.

    @classmethod
    def of(cls, setup: Setup, scheme: str, sums: Arrays) -> "ScoredScheme":
        data, settings = setup.observations, setup.settings
        years = np.array([period.year or 0 for period in setup.periods])
        months = np.array([period.month for period in setup.periods])
        # An interval that reaches zero holds every dry reading, and a value left out of a fit
        # was still learned from.
        is_learned = settings.covariance == "learned" and scheme in ("leave-one-out", "blocks")
        is_flattered = settings.transform == "sqrt" or is_learned
        about = labels_of(data), Bins.of(data), settings.level, is_flattered
        return cls(setup.method, scheme, sums, years, months, *about)


def table_of(name: str, trials: list[ScoredScheme]) -> pd.DataFrame:
    """One of `COLUMNS`, after the method and the scheme."""
    rows_of = {"zone_scores": _zone_rows, "coverage_map": _tile_rows, "far_misses": _miss_rows}
    rows = [(each.method, each.scheme, *row) for each in trials for row in rows_of[name](each)]
    return pd.DataFrame(rows, columns=["method", "scheme", *COLUMNS[name]])


def groups(trial: ScoredScheme) -> Iterator[tuple[str, str, slice, Index]]:
    """Each zone and season that has values: their names, the zone's rows, the season's steps."""
    zones = {"all": slice(None)} | {ZONES[k]: slice(k, k + 1) for k in reversed(range(len(ZONES)))}
    seasons = {"all": np.ones(len(trial.months), bool)}
    if trial.months.any():
        seasons |= {name: trial.months % 12 // 3 == k for k, name in enumerate(SEASONS)}
    for zone, rows in zones.items():
        for season, steps in seasons.items():
            if trial.sums["zone_sums"][steps, rows, :, 0].any():
                yield zone, season, rows, steps


def coverage_interval(n: Array, inside: Array, inside_half: Array) -> tuple[float, float]:
    """What the true coverage may be, from counts in clusters that are taken as independent.

    It is Clopper and Pearson's interval for as many independent values as would scatter as much.
    Few misses hide their clustering, so that of the 50% interval counts too.
    """
    total, clusters, tail = n.sum(), np.count_nonzero(n), (1 - _CONFIDENCE) / 2
    if clusters < 2:
        return 0.0, 1.0
    effects = [1.0]
    for hits in (inside, inside_half):
        share = hits.sum() / total
        scatter = np.sum((hits - share * n) ** 2) * clusters / (clusters - 1)
        effects.append(scatter / (total * share * (1 - share)) if 0 < share < 1 else n.mean())
    if inside.sum() == total:
        del effects[1]
    size = total / max(effects) * (ndtri(tail) / stdtrit(clusters - 1, tail)) ** 2
    hits = size * inside.sum() / total
    misses = size * (1 - inside.sum() / total)
    return (
        float(betaincinv(hits, misses + 1, tail)) if hits else 0.0,
        float(betaincinv(hits + 1, misses, 1 - tail)) if misses else 1.0,
    )


def _zone_rows(trial: ScoredScheme) -> Iterator[tuple[object, ...]]:
    for zone, season, rows, steps in groups(trial):
        sums = trial.sums["zone_sums"][steps, rows].sum(1)
        year = np.unique(trial.years[steps], return_inverse=True)[1]
        by_year = np.zeros((year.max() + 1, *sums.shape[1:]))
        np.add.at(by_year, year, sums)
        # Years are surely independent. A short record must trust its sectors to be so too.
        is_long = np.count_nonzero(by_year[..., 0].sum(1)) >= _FEWEST_YEARS
        clusters = by_year.sum(1) if is_long else by_year.reshape(-1, len(SUMS))
        n = clusters[:, 0].sum()
        square, crps, log_score, bias, coverage, _ = clusters.sum(0)[1:] / n
        ends = coverage_interval(*clusters[:, [0, -2, -1]].T)
        scores = int(n), square**0.5, crps, log_score, bias, coverage, *ends
        yield zone, season, *scores, _verdict(coverage, ends, trial)


def _verdict(coverage: float, ends: tuple[float, float], trial: ScoredScheme) -> str:
    width = ndtri((1 + coverage) / 2) / ndtri((1 + trial.level) / 2)
    if ends[1] < trial.level and width < 1 / _MATTERS:
        return TOO_NARROW
    return TOO_WIDE if ends[0] > trial.level and width > _MATTERS and not trial.is_flattered else ""


def _tile_rows(trial: ScoredScheme) -> Iterator[tuple[object, ...]]:
    """Tiles are joined until a typical one has enough values to give a share."""
    finest = trial.sums["tile_counts"].sum(0)
    for stride in range(1, max(finest.shape[1:]) + 1):
        joined = finest
        for axis in (1, 2):
            joined = np.add.reduceat(joined, np.arange(0, finest.shape[axis], stride), axis)
        n, inside = joined
        if np.count_nonzero(n) <= _FEWEST_TILES or np.median(n[n > 0]) >= _VALUES_A_TILE:
            break
    lon, lat = (
        np.append(edges[:-1:stride], edges[-1]) for edges in (trial.bins.lon, trial.bins.lat)
    )
    for i, j in np.argwhere(n):
        yield *lon[j : j + 2], *lat[i : i + 2], int(n[i, j]), inside[i, j] / n[i, j]


def _miss_rows(trial: ScoredScheme) -> Iterator[tuple[object, ...]]:
    misses = trial.sums["worst_miss"]
    if count := int(misses[:, 0].sum()):
        totals = dict(zip(SUMS, trial.sums["zone_sums"].sum((0, 1, 2)), strict=True))
        n, step = int(totals["n"]), misses[:, 2].argmax()
        without = misses[:, 1].sum() / (n - count) if n > count else np.nan
        yield n, totals["log_score"] / n, count, without, trial.periods[step], *misses[step, 2:]
