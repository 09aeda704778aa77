"""The hindcast's second blind run, in which regions are removed from the record for decades.

It learns and fits again, in a pipeline that never sees the removed values.
"""

import logging
from dataclasses import replace

import xarray as xr

from crugp.analysis.pipeline import Job, Pipeline
from crugp.analysis.sequence import PREDICT, PREPARE
from crugp.analysis.stage import Task
from crugp.analysis.stages.predict import reconstruction_of
from crugp.config.analysis import KRIGING_OF, Analysis, leading
from crugp.config.spellings import EVERY_YEAR
from crugp.data.prepare import prepare
from crugp.errors import InputError
from crugp.means.changes import steps_by_year
from crugp.progress import only_errors_from
from crugp.skill.hindcast import span
from crugp.skill.region_errors import score_regions
from crugp.skill.region_scores import RegionScores
from crugp.skill.removed_regions import (
    FEWEST_PLACES,
    Removal,
    choose_regions,
    well_observed_places,
)

log = logging.getLogger(__name__)

# Each half then has the ten years that learning needs, and that a change is usually taken over.
_FEWEST_YEARS = 20
# Of a baseline that has to move. Normals of fewer years would add much error of their own.
_SHORTEST_BASELINE = 10
_USUAL_BASELINE = 30


def hindcast_regions(job: Job) -> list[RegionScores]:
    """Remove regions from the hindcast job's record, and score the fullest kriging method there.

    Raises an InputError, with the reason, if that cannot be done blind or on this record.
    """
    settings = _blind_settings(job.settings)
    record = _whole_series(job, settings)
    years = steps_by_year(record, settings).years
    if len(years) < _FEWEST_YEARS:
        raise InputError(
            f"{record.attrs['source']}: removing regions takes {_FEWEST_YEARS} complete years, and "
            f"it has {len(years)}. Give a longer record."
        )
    second_half = int(years[len(years) // 2])
    baseline = baseline_after(settings.baseline, second_half, int(years[-1]))
    if baseline and baseline != settings.baseline:
        log.info("hindcast of regions: the baseline is %s, in the second half.", span(baseline))
        settings = settings.model_copy(update={"baseline": baseline})
        record = _whole_series(job, settings)
    places = well_observed_places(record)
    if len(places) < FEWEST_PLACES:
        raise InputError(
            f"{record.attrs['source']}: removing regions takes {FEWEST_PLACES} places with values "
            f"in half of the steps, and it has {len(places)}. Set `grid` if the places move."
        )
    removal = Removal(choose_regions(places, settings.seed), second_half)
    given = replace(job.given, pattern_from=None, hide=removal.kept_of)
    kept = {Task(PREPARE): removal.kept_of(record)}
    blind = Pipeline(settings, job.runner, given=given, results=kept)
    # Early steps may be left with too few values, which is nothing for the user to mend.
    with only_errors_from("crugp.analysis.stages.fit"):
        fitted = reconstruction_of(blind.job(PREDICT, settings.chosen_methods[0]))
    return score_regions(fitted, record, removal, job.runner)


def baseline_after(
    baseline: tuple[int, int] | None, second_half: int, last_year: int
) -> tuple[int, int] | None:
    """Return a baseline that holds no value of the first half, whose normals would carry them.

    It is the given one's later part if that is long enough, and otherwise the record's last years.

    >>> baseline_after((1961, 1990), 1970, 2020), baseline_after((1901, 1930), 1970, 2020)
    ((1971, 1990), (1991, 2020))
    """
    earliest = second_half + 1  # A winter begins in the year before its own.
    if baseline is None or baseline[0] >= earliest:
        return baseline
    if baseline[1] - earliest + 1 >= _SHORTEST_BASELINE:
        return earliest, baseline[1]
    return max(earliest, last_year - _USUAL_BASELINE + 1), last_year


def _blind_settings(settings: Analysis) -> Analysis:
    """Return the settings for every year, without any by which a removed value could be known."""
    if settings.covariance != "learned":
        raise InputError(
            "Removing regions tests errors that last, which only `covariance: learned` models. "
            "Set that."
        )
    if settings.learn_from:
        raise InputError(
            f"{settings.learn_from} may have been made from the values that would be removed. "
            "Leave out `learn_from` to test regions."
        )
    if settings.pattern_from:
        log.info("hindcast of regions: `pattern_from` is left out, as it may know those regions.")
    if settings.baseline and settings.baseline_method == "anova":
        log.info("hindcast of regions: normals are plain means, as `anova` mixes all the places.")
    changes = {
        "years": EVERY_YEAR,
        "methods": (KRIGING_OF[leading(settings.chosen_methods)],),
        "pattern_from": None,
        "baseline_method": "mean",
        "error_covariance": None,  # Its matrices seldom cover every year.
        "intervals": "normal",
    }
    return settings.model_copy(update=changes)


@only_errors_from("crugp.data")  # Preparing the analysis has said it all.
def _whole_series(job: Job, settings: Analysis) -> xr.Dataset:
    try:
        return prepare(settings, job.given.source)
    except InputError as error:
        raise InputError(f"Removing regions takes the whole record. {error}") from None
