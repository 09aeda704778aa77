"""The normals that anomalies are taken from: one for each place and calendar month."""

import logging
from collections.abc import Iterable, Iterator

import numpy as np

from crugp.config.data import DataSettings
from crugp.data.assemble.record import BATCH_VALUES, Record
from crugp.data.space.places import Floats, Indices
from crugp.data.time.periods import Plan, check_once, check_years
from crugp.errors import InputError
from crugp.progress import progress

log = logging.getLogger(__name__)


def normals_by_step(record: Record, plan: Plan, settings: DataSettings) -> dict[int, Floats] | None:
    """The normals of each step that the plan reads. Steps of one calendar month share an array."""
    season, origin = plan.season, record.field.origin
    if settings.baseline is None or season is None:
        return None
    steps = season.steps
    if steps.is_scattered:
        raise InputError(
            f"{origin}: most places have one date only, which gives them no `baseline`. "
            "Give anomalies, and drop it."
        )
    check_years(settings.baseline, season, "baseline", origin)
    years = range(settings.baseline[0], settings.baseline[1] + 1)
    slot_of = steps.months % (1 if steps.months_per_step >= 12 else 12)
    in_year = [season.steps_in(season.month_numbers(year)) for year in years]
    wanted = np.concatenate([period.steps for period in plan.periods])

    fit = anova_normals if settings.baseline_method == "anova" else mean_normals
    normals, fewest_years = {}, np.full(record.size, np.inf)
    for slot in progress(np.unique(slot_of[wanted]), "Baseline"):
        groups = [chosen[slot_of[chosen] == slot] for chosen in in_year]
        check_once(np.concatenate(groups), steps, origin)
        normals[slot], number = fit(_yearly_means(record, groups))
        fewest_years = np.minimum(fewest_years, number)
    if len(wanted):
        _report_coverage(record, plan, fewest_years, len(years), settings.baseline_method)
    return {int(step): normals[slot_of[step]] for step in wanted}


def mean_normals(years: Iterable[Floats]) -> tuple[Floats, Floats]:
    """Each place's mean over the years that it has, and their number."""
    total, number = np.zeros(()), np.zeros(())
    for values in years:
        total, number = total + np.nan_to_num(values), number + ~np.isnan(values)
    return total / np.where(number, number, np.nan), number


def anova_normals(years: Iterable[Floats]) -> tuple[Floats, Floats]:
    """Place effects of the least-squares fit `value = place + year`, with year effects of mean 0.

    A place that reports only in warm years gets a normal that is not too warm for that.

    >>> anova_normals(np.array([[0.0, np.nan], [2.0, 12.0]]))[0].round(9)
    array([ 1., 11.])
    """
    masks, year_totals = [], []

    def noted() -> Iterator[Floats]:
        for values in years:
            masks.append(~np.isnan(values))
            year_totals.append(np.nansum(values))
            yield values

    means, number = mean_normals(noted())
    seen = np.array(masks)
    # Eliminating the places leaves one equation a year.
    matrix, right = np.diag(seen.sum(axis=1, dtype=float)), np.array(year_totals)
    width = max(BATCH_VALUES // len(seen), 1)
    blocks = [slice(start, start + width) for start in range(0, len(means), width)]
    for block in blocks:
        matrix -= (seen[:, block] / number[block].clip(min=1)) @ seen[:, block].T
        right -= seen[:, block] @ np.nan_to_num(means[block])
    # The least-norm solution has mean zero within each set of years that places link together.
    effects = np.linalg.lstsq(matrix, right, rcond=1e-11)[0]
    effect_totals = np.concatenate([effects @ seen[:, block] for block in blocks])
    return means - effect_totals / number.clip(min=1), number


def _yearly_means(record: Record, groups: list[Indices]) -> Iterator[Floats]:
    length = max(BATCH_VALUES // record.size, 1)
    for start in range(0, len(groups), length):
        batch = groups[start : start + length]
        yield from record.means(batch, [1] * len(batch), with_companions=False)["observed"]


def _report_coverage(record: Record, plan: Plan, fewest: Floats, years: int, method: str) -> None:
    """Say what the baseline costs the last field, as a sample of them all."""
    last = next(period for period in reversed(plan.periods) if len(period.steps))
    seen = ~np.isnan(record.read(last.steps[-1:])[0])
    if lost := np.count_nonzero(seen & (fewest == 0)):
        log.warning(
            "%d of the %d places with data in %s have none in the baseline for some month, and "
            "lose that month.",
            *(lost, seen.sum(), last.label),
        )
    short = np.count_nonzero(seen & (fewest > 0) & (fewest < years / 2))
    if short and method == "mean":
        log.warning(
            "%d places have under half of the baseline's years, which biases their normals. "
            "`baseline_method: anova` corrects for that.",
            short,
        )
