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
from crugp.lasting.pattern import ChangePattern
from crugp.lasting.persistence import Persistence
from crugp.lasting.procedure import ChangingRecord, borrowed_pattern
from crugp.learning.history import FEWEST_YEARS
from crugp.model.geometry import Array
from crugp.sharing import digest_of

log = logging.getLogger(__name__)


class OtherPattern(NamedTuple):
    """The slow change of the record that a covariance was learned from.

    Attributes
    ----------
    at
        Gives its pattern at some points, shaped (harmonic, point).
    in_full
        Gives that pattern with its uncertainty, which may take a fit.
    """

    name: str
    at: Callable[[Array], Array]
    in_full: Callable[[], ChangePattern]

    @classmethod
    def of_record(
        cls, name: str, record: ChangingRecord, learned: Learned, persistence: Persistence
    ) -> "OtherPattern":
        """Take it from that record, and what was learned there."""

        def in_full() -> ChangePattern:
            return record.pattern(learned, persistence, first_guess=None).pattern

        return cls(name, record.rough_pattern, in_full)

    @classmethod
    def of_saved(cls, name: str, learned: Learned, pattern: ChangePattern) -> "OtherPattern":
        """Take it from a saved covariance."""
        harmonics = pattern.estimate.shape[2]

        def at(points: Array) -> Array:
            return pattern.fields_at(learned, points)[:, :harmonics].T

        return cls(name, at, lambda: pattern)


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
    named = job.settings.pattern_from
    if own is None:
        if named:
            raise InputError(
                f"{record.attrs['source']}: too short a record to have a pattern of change, which "
                f"takes {FEWEST_YEARS} years at fixed places. Remove `pattern_from`."
            )
        return borrowed_pattern(other.in_full()) if other else None
    first_guess = None
    if named:
        first_guess = _pattern_from(job, record).rough_pattern(own.nodes)
    elif other:
        first_guess = other.at(own.nodes)
    pattern, is_guess_used = own.pattern(learned, persistence, first_guess)
    if is_guess_used:
        origin = named or (other and other.name)
        log.info("the pattern of change of %s is the first guess of this record's", origin)
    elif named:
        log.warning(
            "%s: its pattern of change is unlike this record's where that has values, so it is "
            "not used. Give a record of the same quantity under a like change.",
            named,
        )
    return pattern


def _pattern_from(job: Job, record: xr.Dataset) -> ChangingRecord:
    """Read `pattern_from`, prepared as the own `record` is."""
    name = str(job.settings.pattern_from)
    other, settings = learn_record.pattern_record(job.settings, record, job.given.pattern_from)
    other = learn_record.without_years(other, job.given.hidden_years)
    history = learn_record.long_history(other, settings)
    if history is None:
        raise InputError(
            f"{name}: too short a record to have a pattern of change, which takes {FEWEST_YEARS} "
            "years at fixed places in the `region`. Set `pattern_from` to a longer one."
        )
    return ChangingRecord(history.as_anomalies(), other.attrs["region"])
