"""The learn stage: a covariance from the analysis's own record, another one, or a saved file."""

import json
import logging
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from crugp.analysis import learn_record
from crugp.analysis.pipeline import Job
from crugp.analysis.slow_change import OtherPattern, own_pattern, record_mark
from crugp.analysis.suitability import check_units, held_out_mark, season_name
from crugp.config.analysis import STAGE_KEYS, Analysis
from crugp.config.keys import Decides
from crugp.covariance.learned.model import Learned
from crugp.errors import InputError
from crugp.execution.blocks import Arrays
from crugp.execution.runner import Runner
from crugp.inference.linalg import one_blas_thread
from crugp.lasting.persistence import Persistence
from crugp.lasting.procedure import ChangingRecord, Lasting
from crugp.learning.folds import Map
from crugp.learning.history import FEWEST_YEARS, History
from crugp.learning.procedure import adapt, learn
from crugp.output import lasting_file, learned_file
from crugp.output.datasets import modelled_units
from crugp.output.writing import open_result
from crugp.progress import progress
from crugp.steps.provenance import provenance

log = logging.getLogger(__name__)

# Shares of the variance that lie in the lasting differences between places. Above the first, the
# values are plainly not anomalies. Above the second, what changes is too small a part to learn.
_LASTING = 0.5
_MOSTLY_LASTING = 0.8
_ROUNDING = 1e-9  # Anomalies that are a smaller share of the values are none.
_STATIONARY = "or leave `covariance` stationary"


@dataclass
class LearnedCovariance:
    """What was learned, as the `dataset` that `covariance.nc` holds."""

    dataset: xr.Dataset

    @cached_property
    def learned(self) -> Learned:
        """The same covariance, in the form that models take."""
        return learned_file.learned_of(self.dataset)

    @cached_property
    def lasting(self) -> Lasting | None:
        """Its model in time, unless it is of format 1."""
        return lasting_file.lasting_of(self.dataset)


class _Found(NamedTuple):
    """What a record teaches, and that record."""

    learned: Learned
    persistence: Persistence
    record: ChangingRecord


def run(job: Job) -> LearnedCovariance:
    """Learn a covariance, or take the saved one that `learn_from` names, and write it."""
    with one_blas_thread():
        if is_saved(job.settings, job.given.learn_from):
            dataset = with_own_pattern(LearnedCovariance(_read_saved(job)), job)
        else:
            dataset = _learn_anew(job)
    job.write("covariance.nc", learned_file.write_covariance, dataset)
    return LearnedCovariance(dataset)


def load(path: Path) -> LearnedCovariance:
    """Open the file that `run` wrote. Its values are read only if a model needs them."""
    return LearnedCovariance(open_result(path))


def is_saved(settings: Analysis, in_memory: object = None) -> bool:
    """Whether `learn_from`, or what stands in for it, is a saved covariance and not data."""
    return bool(settings.learn_from) and learned_file.is_covariance(_origin(settings, in_memory))


def _origin(settings: Analysis, in_memory: object) -> object:
    return Path(str(settings.learn_from)).expanduser() if in_memory is None else in_memory


def _read_saved(job: Job) -> xr.Dataset:
    """Read the saved covariance, unless a hindcast's hidden values may have gone into it."""
    name = str(job.settings.learn_from)
    if job.settings.learn_years:
        raise InputError(f"{name} is a saved covariance, used as it is. Remove `learn_years`.")
    saved = learned_file.read_covariance(_origin(job.settings, job.given.learn_from), name)
    lasting_file.check_lasting(saved, name)
    if hidden := job.given.hidden_years:
        made_with = json.loads(saved.attrs.get("settings", "{}"))
        years = saved["year"].values
        # With `learn_from`, the scale was fitted to every year, whatever `learn_years` said.
        if made_with.get("learn_years") and not made_with.get("learn_from"):
            years = made_with["learn_years"]
        if years[0] <= hidden[-1] and hidden[0] <= years[-1]:
            raise InputError(
                f"{name} may have learned from the values that `hindcast` hides. Remove "
                "`learn_from`, or give a covariance whose `learn_years` leave out the tested years."
            )
    return saved


def with_own_pattern(saved: LearnedCovariance, job: Job) -> xr.Dataset:
    """Fit the pattern of change afresh, unless the saved one was fitted to these very values.

    A pattern belongs to one record. For another, the saved one is only a first guess.
    """
    settings = job.settings
    name = settings.learn_from or "`learn_years`"
    if saved.lasting is None:
        return saved.dataset
    record = _whole_record(job)
    own = _changing(record, settings)
    mark = record_mark(own)
    if mark == saved.dataset.attrs[lasting_file.RECORD_MARK] and not settings.pattern_from:
        return saved.dataset
    persistence, saved_pattern = saved.lasting
    other = None
    # In a hindcast, the saved pattern has seen the hidden values.
    if saved_pattern is not None and not job.given.hide:
        if own is None and not saved_pattern.estimate.any():
            return saved.dataset  # It was borrowed for a short record already.
        other = OtherPattern.of_saved(name, saved.learned, saved_pattern)
    pattern = own_pattern(job, record, own, saved.learned, persistence, other)
    return lasting_file.with_lasting(saved.dataset, Lasting(persistence, pattern), mark)


def check_has_model_in_time(settings: Analysis, in_memory: object = None) -> None:
    """Refuse the keys that a saved covariance of format 1 cannot serve."""
    keys = [key for key in ("changes", "pattern_from") if getattr(settings, key)]
    if not (keys and is_saved(settings, in_memory)):
        return
    if not lasting_file.has_lasting(_origin(settings, in_memory)):
        raise InputError(
            f"{settings.learn_from}: an earlier crugp saved this covariance, with no model of how "
            f"errors last, so `{keys[0]}` cannot be used. Learn it again, with `learn_from` set to "
            "data or left out."
        )


def _whole_record(job: Job) -> xr.Dataset:
    record = learn_record.whole_record(job.settings, job.given.source)
    return job.given.hide(record) if job.given.hide else record


def _changing(record: xr.Dataset, settings: Analysis) -> ChangingRecord | None:
    """A record as its pattern of change is fitted to it, or None if it is too short to have one."""
    history = learn_record.long_history(record, settings)
    if history is None or not _changes_with_the_years(history):
        return None
    return ChangingRecord(history, record.attrs["region"])


def _learn_anew(job: Job) -> xr.Dataset:
    """Learn for the source's whole record, from that record itself or from another."""
    settings = job.settings
    record = _whole_record(job)
    own: ChangingRecord | None
    other = None
    if settings.learn_from is None:
        learned, persistence, own = _learn(_chosen_years(record, settings), settings, job.runner)
    else:
        learned, persistence, elsewhere = _learn_elsewhere(record, job)
        other = OtherPattern.of_record(settings.learn_from, elsewhere, learned, persistence)
        own = _changing(record, settings)
        learned = _adapted(learned, record, own, job)
    lasting = Lasting(persistence, own_pattern(job, record, own, learned, persistence, other))
    log.info(
        "learned with a weight of %g on the record, tapered at %.0f km",
        learned.shrinkage.weight,
        learned.shrinkage.taper,
    )
    attributes = provenance(record, settings, STAGE_KEYS[Decides.LEARN]) | {
        "learned_from": settings.learn_from or record.attrs["source"],
        "transform": settings.transform,
        "season": season_name(record, settings),
        "held_out": "" if settings.learn_from else held_out_mark(record, settings),
    }
    not_empty = {
        key: value for key, value in attributes.items() if not isinstance(value, str) or value
    }
    units, squared_units = modelled_units(record, settings)
    dataset = learned_file.covariance_dataset(learned, units, squared_units, not_empty)
    return lasting_file.with_lasting(dataset, lasting, record_mark(own))


def _learn_elsewhere(record: xr.Dataset, job: Job) -> _Found:
    """Learn from `learn_from`, prepared as the own `record` is."""
    other, other_settings = learn_record.other_record(job.settings, record, job.given.learn_from)
    other = learn_record.without_years(other, job.given.hidden_years)
    check_units(
        other["observed"].attrs["units"], record["observed"].attrs["units"], other.attrs["source"]
    )
    as_anomalies = bool(record.attrs["is_anomaly"])
    return _learn(other, other_settings, job.runner, as_anomalies=as_anomalies)


def _adapted(learned: Learned, record: xr.Dataset, own: ChangingRecord | None, job: Job) -> Learned:
    """Fit the scale and nugget of another's covariance to the own `record`'s weather."""
    history = learn_record.history_of(record, job.settings, fewest_years=1)
    if history is None:
        return learned
    is_month_learned = np.isin(history.months, learned.months)
    if not is_month_learned.any():
        return learned
    history = history.steps(is_month_learned)
    if len(np.unique(history.years)) >= FEWEST_YEARS:
        _check_anomalies(history, record.attrs["source"])
    return adapt(learned, own.weather_of(history) if own else history, _mapper(job.runner))


def _learn(
    record: xr.Dataset, settings: Analysis, runner: Runner, *, as_anomalies: bool = False
) -> _Found:
    """Learn from a record. `as_anomalies` first removes its normals, if it plainly has them."""
    name = record.attrs["source"]
    history = _long_enough_history(record, settings)
    if not _changes_with_the_years(history):
        raise InputError(f"{name}: its values are constant from year to year. Check `variable`.")
    if as_anomalies and history.lasting_share() > _LASTING:
        log.info("%s: learning from its anomalies about each place's own mean", name)
        history = history.as_anomalies()
    _check_anomalies(history, name)
    log.info(
        "learning from %s, %d–%d, at %d places",
        name,
        history.years.min(),
        history.years.max(),
        history.anchors,
    )
    changing = ChangingRecord(history, record.attrs["region"])
    learned = learn(changing.weather_of(history), _mapper(runner))
    return _Found(learned, changing.persistence(learned), changing)


def _changes_with_the_years(history: History) -> bool:
    largest_anomaly = np.nanmax(np.abs(history.as_anomalies().values))
    return bool(largest_anomaly > _ROUNDING * np.nanmax(np.abs(history.values)))


def _long_enough_history(record: xr.Dataset, settings: Analysis) -> History:
    """The record as learning takes it, unless it has too few years or fixed places."""
    history = learn_record.long_history(record, settings)
    if history is not None:
        return history
    history = learn_record.history_of(record, settings, learn_record.FEWEST_YEARS_AT_A_PLACE)
    places = history.anchors if history else 0
    years = learn_record.full_years(history) if history else 0
    years = years or len(np.unique(record.get("year", 0)))
    raise InputError(
        f"{record.attrs['source']}: too short a record to learn a covariance from. That takes "
        f"{FEWEST_YEARS} years, and {learn_record.FEWEST_PLACES} fixed places with values in "
        f"{learn_record.FEWEST_YEARS_AT_A_PLACE} of them; it has {years} and {places}. Set "
        f"`learn_from` to a longer record, or `grid` if the places move, {_STATIONARY}."
    )


def _check_anomalies(history: History, name: str) -> None:
    if not np.nanstd(history.centred().values):
        return
    share = history.lasting_share()
    if share > _MOSTLY_LASTING:
        raise InputError(
            f"{name}: {share:.0%} of its variance is in how places differ, not in how years do, "
            f"so there is little to learn. Set `baseline` to map anomalies, {_STATIONARY}."
        )


def _chosen_years(record: xr.Dataset, settings: Analysis) -> xr.Dataset:
    """The part of the record within `learn_years`."""
    if not settings.learn_years or "year" not in record.variables:
        return record
    first, last = settings.learn_years
    years = record["year"].values
    if first < years[0] or last > years[-1]:
        raise InputError(
            f"{record.attrs['source']}: `learn_years` {first}–{last} is outside the record. "
            f"Choose within {years[0]}–{years[-1]}."
        )
    return record.isel(time=(first <= years) & (years <= last))


def _mapper(runner: Runner) -> Map:
    """Let learning run its tasks on the runner, under a progress bar."""

    def run_tasks(
        function: Callable[..., Arrays], tasks: Iterable[tuple[Any, ...]], count: int
    ) -> Iterator[Arrays]:
        yield from progress(runner.map(function, tasks, count), "learn", count)

    return run_tasks
