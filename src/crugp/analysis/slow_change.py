"""The pattern of slow change of an analysis's own record, with any first guess of it."""

import logging
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr

from crugp.analysis import learn_record
from crugp.analysis.pipeline import Job
from crugp.covariance.learned.model import Learned
from crugp.errors import InputError
from crugp.lasting.course import Course
from crugp.lasting.pattern import ChangePattern
from crugp.lasting.persistence import Persistence
from crugp.lasting.procedure import ChangingRecord, borrowed_pattern
from crugp.learning.history import FEWEST_YEARS
from crugp.model.geometry import Array
from crugp.sharing import digest_of

log = logging.getLogger(__name__)


class OtherPattern(NamedTuple):
    """Another record's slow change. `at` gives its pattern at points, as (harmonic, point)."""

    name: str
    course: Course
    nodes: Array
    at: Callable[[Array], Array]

    @classmethod
    def of_record(cls, name: str, record: ChangingRecord) -> "OtherPattern":
        """Take the rough pattern of a record."""
        return cls(name, record.slopes.course, record.nodes, record.rough_pattern)

    @classmethod
    def of_saved(cls, name: str, learned: Learned, pattern: ChangePattern) -> "OtherPattern":
        """Take the pattern that a saved covariance holds."""
        harmonics = pattern.estimate.shape[2]

        def at(points: Array) -> Array:
            return pattern.fields_at(learned, points)[:, :harmonics].T

        return cls(name, pattern.course, pattern.nodes, at)


def record_mark(own: ChangingRecord | None) -> str:
    """A hash of the values that a pattern is fitted to, by which a saved one knows its record."""
    if own is None:
        return "none"
    history = own.history
    arrays = (history.sites.points, history.years, history.months, np.nan_to_num(history.values))
    return digest_of([np.asarray(each, np.float32).tobytes() for each in arrays])


def own_pattern(
    job: Job,
    record: xr.Dataset,
    own: ChangingRecord | None,
    learned: Learned,
    persistence: Persistence,
    other: OtherPattern | None,
) -> ChangePattern | None:
    """Fit the pattern of the analysis's whole `record`, which is `own` if it is long enough.

    The first guess is that of `pattern_from`, or else the `other` one that `learn_from` brings.
    """
    if job.settings.pattern_from:
        other = _pattern_from(job, record, is_own_long=own is not None)
    if own is None:
        if other is None:
            return None
        return borrowed_pattern(learned, other.course, other.nodes, other.at(other.nodes)[0])
    pattern, is_guess_used = own.pattern(learned, persistence, other and other.at(own.nodes))
    if other and is_guess_used:
        log.info("the pattern of change of %s is the first guess of this record's", other.name)
    elif other and job.settings.pattern_from:
        log.warning(
            "%s: its pattern of change is unlike this record's where that has values, so it is "
            "not used. Give a record of the same quantity under a like change.",
            other.name,
        )
    return pattern


def _pattern_from(job: Job, record: xr.Dataset, *, is_own_long: bool) -> OtherPattern:
    """Read `pattern_from`, and find its rough pattern."""
    name = str(job.settings.pattern_from)
    if not is_own_long:
        raise InputError(
            f"{record.attrs['source']}: too short a record to have a pattern of change, which "
            f"takes {FEWEST_YEARS} years at fixed places. Remove `pattern_from`."
        )
    other, settings = learn_record.pattern_record(job.settings, record, job.given.pattern_from)
    other = learn_record.without_years(other, job.given.hidden_years)
    history = learn_record.long_history(other, settings)
    if history is None:
        raise InputError(
            f"{name}: too short a record to have a pattern of change, which takes {FEWEST_YEARS} "
            "years at fixed places in the `region`. Set `pattern_from` to a longer one."
        )
    changing = ChangingRecord(history.as_anomalies(), other.attrs["region"])
    return OtherPattern.of_record(name, changing)
