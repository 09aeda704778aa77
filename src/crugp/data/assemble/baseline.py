"""The normals that anomalies are taken from: one for each place and calendar month."""

import logging
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from crugp.config.data import DataSettings
from crugp.data.assemble.plan import Plan
from crugp.data.assemble.record import BATCH_VALUES, Normals, Record
from crugp.data.space.places import Floats, Indices
from crugp.data.time.periods import check_once, check_years
from crugp.errors import InputError
from crugp.progress import progress

log = logging.getLogger(__name__)

# Singular values below this share of the largest are zero but for rounding. There is one for each
# set of years that the places link together, as a constant can move between its two effects.
_NULL_SHARE = 1e-11


class PlaceNormals(NamedTuple):
    """Each place's normal, or NaN, and the number of years that it was taken from."""

    normals: Floats
    year_counts: Floats


def normals_by_step(record: Record, plan: Plan, settings: DataSettings) -> Normals | None:
    """Return the normals of each step that the plan reads, or None if there is no `baseline`.

    Steps of one calendar month share an array. Annual steps all share one.
    """
    season = plan.season
    if settings.baseline is None or season is None:
        return None
    origin = record.field.origin
    steps = season.steps
    if steps.is_scattered:
        raise InputError(
            f"{origin}: most places have one date only, which gives them no `baseline`. "
            "Give anomalies, and drop it."
        )
    check_years(settings.baseline, season, "baseline", origin)
    years = range(settings.baseline[0], settings.baseline[1] + 1)
    steps_by_year = [season.steps_in(season.month_numbers(year)) for year in years]
    # Steps with the same slot share their normals.
    slot_of = steps.months % (1 if steps.months_per_step >= 12 else 12)
    wanted = np.concatenate([period.steps for period in plan.periods])

    estimate = anova_normals if settings.baseline_method == "anova" else mean_normals
    normals = {}
    fewest_years = np.full(record.size, np.inf)
    for slot in progress(np.unique(slot_of[wanted]), "Baseline"):
        groups = [in_year[slot_of[in_year] == slot] for in_year in steps_by_year]
        check_once(np.concatenate(groups), steps, origin)
        normals[slot], year_counts = estimate(_yearly_means(record, groups))
        fewest_years = np.minimum(fewest_years, year_counts)
    if len(wanted):
        _report_coverage(record, plan, fewest_years, len(years), settings.baseline_method)
    return {int(step): normals[slot_of[step]] for step in wanted}


def mean_normals(years: Iterable[Floats]) -> PlaceNormals:
    """Return each place's mean over the years that it has, given each year's values by place."""
    total = np.zeros(())
    year_counts = np.zeros(())
    for values in years:
        total = total + np.nan_to_num(values)
        year_counts = year_counts + ~np.isnan(values)
    return PlaceNormals(total / np.where(year_counts, year_counts, np.nan), year_counts)


def anova_normals(years: Iterable[Floats]) -> PlaceNormals:
    """Return the place effects of the least-squares fit `value = place + year`.

    The year effects have mean 0. A place that reports only in warm years thus gets a normal that
    is not too warm for that.

    Let S mark the values that exist, as (year, place). Let place i have nᵢ years, with the mean
    mᵢ, and let t hold each year's total. Eliminating the places from the normal equations leaves
    one equation a year, for the year effects b:

        (diag(S 1) − S diag(1/n) Sᵀ) b = t − S m,    and then    normalᵢ = mᵢ − (Sᵀ b)ᵢ / nᵢ.

    >>> anova_normals(np.array([[0.0, np.nan], [2.0, 12.0]])).normals.round(9)
    array([ 1., 11.])
    """
    seen_by_year = []
    year_totals = []

    def noting_each_year() -> Iterator[Floats]:
        # The years are read only once, and their values are not all kept.
        for values in years:
            seen_by_year.append(~np.isnan(values))
            year_totals.append(np.nansum(values))
            yield values

    means, year_counts = mean_normals(noting_each_year())
    divisors = year_counts.clip(min=1)
    seen = np.array(seen_by_year)
    matrix = np.diag(seen.sum(axis=1, dtype=float))
    right_side = np.array(year_totals)
    # A product turns its part of S into floats, so the places are taken a block at a time.
    width = max(BATCH_VALUES // len(seen), 1)
    blocks = [slice(start, start + width) for start in range(0, len(means), width)]
    for block in blocks:
        matrix -= (seen[:, block] / divisors[block]) @ seen[:, block].T
        right_side -= seen[:, block] @ np.nan_to_num(means[block])
    # The least-norm solution has mean zero within each set of years that places link together.
    year_effects = np.linalg.lstsq(matrix, right_side, rcond=_NULL_SHARE)[0]
    effect_totals = np.concatenate([year_effects @ seen[:, block] for block in blocks])
    return PlaceNormals(means - effect_totals / divisors, year_counts)


def _yearly_means(record: Record, groups: list[Indices]) -> Iterator[Floats]:
    """Yield each place's mean over each year's group of steps. One value is enough for a mean."""
    length = max(BATCH_VALUES // record.size, 1)
    for start in range(0, len(groups), length):
        batch = groups[start : start + length]
        yield from record.means(batch, needed=[1] * len(batch), with_companions=False)["observed"]


def _report_coverage(
    record: Record, plan: Plan, fewest_years: Floats, baseline_years: int, method: str
) -> None:
    """Warn of the places in the last field that have no normals, or doubtful ones.

    That field serves as a sample of them all. `fewest_years` is the number of years behind each
    place's worst normal.
    """
    last = next(period for period in reversed(plan.periods) if len(period.steps))
    is_seen = ~np.isnan(record.read(last.steps[-1:])[0])
    if lost := np.count_nonzero(is_seen & (fewest_years == 0)):
        log.warning(
            "%d of the %d places with data in %s have none in the baseline for some month, and "
            "lose that month.",
            lost,
            is_seen.sum(),
            last.label,
        )
    short = np.count_nonzero(is_seen & (fewest_years > 0) & (fewest_years < baseline_years / 2))
    if short and method == "mean":
        log.warning(
            "%d places have under half of the baseline's years, which biases their normals. "
            "`baseline_method: anova` corrects for that.",
            short,
        )
