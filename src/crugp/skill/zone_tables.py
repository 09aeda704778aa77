"""Tallies as tables: scores by zone and season, a map of coverage, and far misses."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import betaincinv, ndtri, stdtrit

from crugp.execution.blocks import Arrays
from crugp.model.geometry import Array, Index
from crugp.output.findings import TOO_NARROW, TOO_WIDE
from crugp.skill.tallies import Bins, Misses, ScoreSums
from crugp.steps.periods import StepPeriod
from crugp.steps.setup import Setup
from crugp.steps.zones import ZONES

SEASONS = ("DJF", "MAM", "JJA", "SON")
# A table has up to thirty rows for each scheme, so each must seldom raise a false alarm.
_CONFIDENCE = 0.999
# Intervals that are wrong by less than this factor in width get no verdict, however many values
# show it. At 95%, that spares coverages from 91.4% to 97.5%.
_WIDTH_THAT_MATTERS = 8 / 7
# With fewer years, their scatter is too poorly known, and the years' sectors are used instead.
_FEWEST_YEARS = 8
_VALUES_A_TILE = 30  # So many give a coverage of 95% a standard error of 4 points.
_FEWEST_TILES = 12  # Tiles are joined no further, since fewer would hardly be a map.


class ScoredScheme(NamedTuple):
    """One method's tallies under one scheme, such as `blocks`, with what dates and places them.

    Attributes
    ----------
    sums
        The arrays that `tallies.py` describes, with the steps along their first axis.
    periods
        Each step's period.
    level
        The share of the values that their intervals should hold.
    is_flattered
        Whether right intervals would hold more than that share of these values.
    """

    method: str
    scheme: str
    sums: Arrays
    periods: list[StepPeriod]
    bins: Bins
    level: float
    is_flattered: bool

    @classmethod
    def of(cls, setup: Setup, scheme: str, sums: Arrays) -> "ScoredScheme":
        """Describe the `sums` of a setup's steps."""
        settings = setup.settings
        # A value that is left out of a fit was still learned from.
        was_learned = settings.covariance == "learned" and scheme in ("leave-one-out", "blocks")
        # An interval that reaches zero holds every dry reading.
        may_be_dry = settings.transform == "sqrt"
        return cls(
            method=setup.method,
            scheme=scheme,
            sums=sums,
            periods=setup.periods,
            bins=Bins.of(setup.observations),
            level=settings.level,
            is_flattered=was_learned or may_be_dry,
        )


class ZoneSeason(NamedTuple):
    """A zone and a season by name, with their slice of `ZONES` and their mask of the steps."""

    zone: str
    season: str
    zones: slice
    steps: Index


class _ZoneRow(NamedTuple):
    """The columns of `zone_scores.csv`, which docs/skill.md describes."""

    zone: str
    season: str
    n: int
    rmse: float
    crps: float
    log_score: float
    bias: float
    coverage: float
    coverage_lower: float
    coverage_upper: float
    verdict: str


class _TileRow(NamedTuple):
    """The columns of `coverage_map.csv`."""

    west: float
    east: float
    south: float
    north: float
    n: int
    coverage: float


class _MissRow(NamedTuple):
    """The columns of `far_misses.csv`. Those from `period` on describe the worst miss."""

    n: int
    log_score: float
    far_misses: int
    log_score_without: float
    period: str
    z: float
    lon: float
    lat: float
    value: float
    estimate: float
    sd_share: float


def table_of(name: str, trials: list[ScoredScheme]) -> pd.DataFrame:
    """The table `zone_scores`, `coverage_map` or `far_misses`, with the rows of every trial."""
    tables: dict[str, tuple[tuple[str, ...], Callable[[ScoredScheme], Iterator[tuple]]]] = {
        "zone_scores": (_ZoneRow._fields, _zone_rows),
        "coverage_map": (_TileRow._fields, _tile_rows),
        "far_misses": (_MissRow._fields, _miss_rows),
    }
    columns, rows_of = tables[name]
    rows = [(trial.method, trial.scheme, *row) for trial in trials for row in rows_of(trial)]
    return pd.DataFrame(rows, columns=["method", "scheme", *columns])


def groups(trial: ScoredScheme) -> Iterator[ZoneSeason]:
    """Yield each zone and season that has values: `all` first, and then from north to south."""
    zone_slices = {"all": slice(None)}
    for number, zone in reversed(list(enumerate(ZONES))):
        zone_slices[zone] = slice(number, number + 1)
    months = np.array([period.month for period in trial.periods])
    season_masks = {"all": np.ones(len(months), bool)}
    if months.any():
        for number, season in enumerate(SEASONS):
            season_masks[season] = months % 12 // 3 == number
    counts = ScoreSums.of(trial.sums["zone_sums"]).n
    for zone, zones in zone_slices.items():
        for season, steps in season_masks.items():
            if counts[steps, zones].any():
                yield ZoneSeason(zone, season, zones, steps)


def coverage_interval(n: Array, inside: Array, inside_half: Array) -> tuple[float, float]:
    """A 99.9% interval for the true coverage, from counts in clusters that are independent.

    Each cluster has `n` values, of which `inside` lie in their intervals, and `inside_half` in
    their 50% intervals. The result is Clopper and Pearson's interval for an effective number of
    values, as in Korn and Graubard (1998): Σ n over the design effect, times (z / t)² for having
    only so many clusters. Few misses hide their clustering, so the design effect of the 50%
    intervals is used if it is larger.
    """
    total = n.sum()
    clusters = np.count_nonzero(n)
    if clusters < 2:
        return 0.0, 1.0
    design_effect = max(1.0, _design_effect(n, inside_half))
    if inside.sum() < total:
        design_effect = max(design_effect, _design_effect(n, inside))
    tail = (1 - _CONFIDENCE) / 2
    size = total / design_effect * (ndtri(tail) / stdtrit(clusters - 1, tail)) ** 2
    hits = size * inside.sum() / total
    misses = size * (1 - inside.sum() / total)
    lower = float(betaincinv(hits, misses + 1, tail)) if hits else 0.0
    upper = float(betaincinv(hits + 1, misses, 1 - tail)) if misses else 1.0
    return lower, upper


def _design_effect(n: Array, hits: Array) -> float:
    """The variance of Σ hits, as the clusters' scatter gives it, over that of independent values.

    If all or none are hits, there is no scatter to go by, and a cluster counts as one value.
    """
    share = hits.sum() / n.sum()
    if not 0 < share < 1:
        return n.mean()
    clusters = np.count_nonzero(n)
    variance = np.sum((hits - share * n) ** 2) * clusters / (clusters - 1)
    return variance / (n.sum() * share * (1 - share))


def _zone_rows(trial: ScoredScheme) -> Iterator[_ZoneRow]:
    """Yield the mean scores of each zone and season, with a verdict on its intervals."""
    years = np.array([period.year or 0 for period in trial.periods])
    for group in groups(trial):
        by_step = trial.sums["zone_sums"][group.steps, group.zones].sum(1)
        by_cluster = _independent_clusters(by_step, years[group.steps])
        clusters = ScoreSums.of(by_cluster)
        n = clusters.n.sum()
        means = ScoreSums.of(by_cluster.sum(0) / n)
        coverage = float(means.inside)
        lower, upper = coverage_interval(clusters.n, clusters.inside, clusters.inside_half)
        yield _ZoneRow(
            zone=group.zone,
            season=group.season,
            n=int(n),
            rmse=float(means.squared_error**0.5),
            crps=float(means.crps),
            log_score=float(means.log_score),
            bias=float(means.bias),
            coverage=coverage,
            coverage_lower=lower,
            coverage_upper=upper,
            verdict=_verdict(coverage, lower, upper, trial),
        )


def _independent_clusters(sums: Array, years: Index) -> Array:
    """Add up `sums`, shaped (step, sector, score), into (cluster, score).

    A cluster is a year. A short record must trust each year's sectors to be independent too.
    """
    distinct_years, year_of_step = np.unique(years, return_inverse=True)
    by_year = np.zeros((len(distinct_years), *sums.shape[1:]))
    np.add.at(by_year, year_of_step, sums)
    years_with_values = np.count_nonzero(ScoreSums.of(by_year).n.sum(1))
    if years_with_values >= _FEWEST_YEARS:
        return by_year.sum(1)
    return by_year.reshape(-1, sums.shape[-1])


def _verdict(coverage: float, lower: float, upper: float, trial: ScoredScheme) -> str:
    """Say whether intervals are wrong both surely and by enough to matter, or return ""."""
    # The intervals' width over the right one, if the errors are normal.
    relative_width = ndtri((1 + coverage) / 2) / ndtri((1 + trial.level) / 2)
    if upper < trial.level and relative_width < 1 / _WIDTH_THAT_MATTERS:
        return TOO_NARROW
    if lower > trial.level and relative_width > _WIDTH_THAT_MATTERS and not trial.is_flattered:
        return TOO_WIDE
    return ""


def _tile_rows(trial: ScoredScheme) -> Iterator[_TileRow]:
    """Yield each tile's coverage, after joining tiles until a typical one has enough values."""
    finest = trial.sums["tile_counts"].sum(0)
    rows, columns = trial.bins.tile_shape
    for stride in range(1, max(rows, columns) + 1):
        joined_rows = np.add.reduceat(finest, np.arange(0, rows, stride), axis=1)
        n, inside = np.add.reduceat(joined_rows, np.arange(0, columns, stride), axis=2)
        if np.count_nonzero(n) <= _FEWEST_TILES or np.median(n[n > 0]) >= _VALUES_A_TILE:
            break
    lon = np.append(trial.bins.lon[:-1:stride], trial.bins.lon[-1])
    lat = np.append(trial.bins.lat[:-1:stride], trial.bins.lat[-1])
    for row, column in np.argwhere(n):
        yield _TileRow(
            west=lon[column],
            east=lon[column + 1],
            south=lat[row],
            north=lat[row + 1],
            n=int(n[row, column]),
            coverage=inside[row, column] / n[row, column],
        )


def _miss_rows(trial: ScoredScheme) -> Iterator[_MissRow]:
    """Yield one row if the trial has any far miss, with its log score with and without them."""
    by_step = [Misses(*step) for step in trial.sums["worst_miss"]]
    far_misses = int(sum(step.far_misses for step in by_step))
    if not far_misses:
        return
    totals = ScoreSums.of(trial.sums["zone_sums"].sum((0, 1, 2)))
    n = int(totals.n)
    others_log_score = np.sum([step.others_log_score for step in by_step])
    worst_step = np.argmax([step.z for step in by_step])
    worst = by_step[worst_step]
    yield _MissRow(
        n=n,
        log_score=float(totals.log_score / n),
        far_misses=far_misses,
        log_score_without=others_log_score / (n - far_misses) if n > far_misses else np.nan,
        period=trial.periods[worst_step].label,
        z=worst.z,
        lon=worst.lon,
        lat=worst.lat,
        value=worst.value,
        estimate=worst.estimate,
        sd_share=worst.sd_share,
    )
