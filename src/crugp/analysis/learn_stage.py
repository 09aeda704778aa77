"""The learn stage: a covariance from the analysis's own record, another one, or a saved file."""

import hashlib
import logging
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from crugp.analysis import learn_record
from crugp.config.analysis import STAGE_KEYS, Analysis
from crugp.covariance.learned.model import Learned
from crugp.data.readers.sources import DataObject
from crugp.data.time.axis import MONTH_NAMES
from crugp.data.units import temperature_scale
from crugp.errors import InputError
from crugp.execution.runner import Arrays, Runner
from crugp.inference.linalg import one_blas_thread
from crugp.learning.history import FEWEST_YEARS, History
from crugp.learning.procedure import adapt, learn
from crugp.learning.tasks import Map
from crugp.learning.trials import FEWEST_IN_TRIAL
from crugp.output import learned_file
from crugp.output.datasets import modelled_units
from crugp.progress import progress
from crugp.steps.provenance import provenance

log = logging.getLogger(__name__)

_FEWEST_YEARS_AT_A_PLACE, _FEWEST_PLACES = 5, 8
# Shares of the variance that places' lasting differences hold: worth removing, and ruinous.
_LASTING, _MOSTLY_LASTING = 0.5, 0.8
_STATIONARY = "or leave `covariance` stationary"


def learn_covariance(
    settings: Analysis,
    runner: Runner,
    data: DataObject | None = None,
    other: DataObject | None = None,
) -> xr.Dataset | None:
    """What `covariance.nc` holds, or None for a stationary analysis.

    `data` stands in for the source, and `other` for `learn_from`.
    """
    if settings.covariance != "learned":
        return None
    if (saved := saved_covariance(settings, other)) is not None:
        return saved
    return learn_from_record(learn_record.whole_record(settings, data), settings, runner, other)


def learn_from_record(
    record: xr.Dataset,
    settings: Analysis,
    runner: Runner,
    other: DataObject | None = None,
    hidden: range = range(0),
) -> xr.Dataset:
    """Learn for a `whole_record`, of which some values may have been hidden in the `hidden` years.

    Another dataset knows the weather of those years, so it is learned from without them.
    """
    with one_blas_thread():
        if settings.learn_from is None:
            learned = _learn(_chosen_years(record, settings), settings, runner)
        else:
            learned = _learn_elsewhere(record, settings, runner, other, hidden)
    weight, taper, _ = learned.shrinkage
    log.info("learned with a weight of %g on the record, tapered at %.0f km", weight, taper)
    attrs = provenance(record, settings, STAGE_KEYS["learn"]) | {
        "learned_from": settings.learn_from or record.attrs["source"],
        "transform": settings.transform,
        "season": _season_name(record, settings),
        "held_out": "" if settings.learn_from else _held_out(record, settings),
    }
    kept = {key: value for key, value in attrs.items() if not isinstance(value, str) or value}
    return learned_file.covariance_dataset(learned, *modelled_units(record, settings), kept)


def is_saved(settings: Analysis) -> bool:
    return bool(settings.learn_from) and learned_file.is_covariance(Path(str(settings.learn_from)))


def saved_covariance(settings: Analysis, other: DataObject | None) -> xr.Dataset | None:
    """The covariance that `learn_from` names or `other` is, if it is one."""
    name = str(settings.learn_from)
    given = Path(name) if other is None else other
    if not settings.learn_from or not learned_file.is_covariance(given):
        return None
    if settings.learn_years:
        raise InputError(f"{name} is a saved covariance, used as it is. Remove `learn_years`.")
    return learned_file.read_covariance(given, name)


def suited(covariance: xr.Dataset, observations: xr.Dataset, settings: Analysis) -> Learned:
    """The covariance, unless it was learned for other values than these."""
    learned, attrs = learned_file.learned_of(covariance), covariance.attrs
    name, mend = settings.learn_from or observations.attrs["source"], "Learn one for this analysis."
    kinds = {
        "transform": (attrs.get("transform"), settings.transform),
        "fields": (attrs.get("season"), _season_name(observations, settings)),
    }
    for what, (theirs, ours) in kinds.items():
        is_compared = settings.learn_from and (what == "transform" or "year" in observations.coords)
        if is_compared and theirs != ours:
            raise InputError(f"{name} has the {what} {theirs!r}, and the data {ours!r}. {mend}")
    _check_units(covariance["sd"].attrs["units"], modelled_units(observations, settings)[0], name)
    for month in np.setdiff1d(observations["month"], learned.months) if settings.monthly else ():
        if observations["observed"][observations["month"].values == month].count():
            raise InputError(
                f"{name} has no values in {MONTH_NAMES[month - 1]} to learn from. Leave that out "
                "of `months`, or set `learn_from` to a record that has it."
            )
    if not settings.learn_from and attrs.get("held_out", "") != _held_out(observations, settings):
        raise InputError(
            f"{name}: its gaps change, so `thin` would draw other stations to learn from than to "
            "fit, and learn from values that it scores on. Use `holdout`, or `hindcast`."
        )
    return learned


def _learn_elsewhere(
    record: xr.Dataset, settings: Analysis, runner: Runner, other: DataObject | None, hidden: range
) -> Learned:
    source, reading = learn_record.other_record(settings, record, other)
    if hidden and "year" in source.variables:
        source["observed"] = source["observed"].where(~source["year"].isin(hidden))
    units = (each["observed"].attrs["units"] for each in (source, record))
    _check_units(next(units), next(units), source.attrs["source"])
    learned = _learn(source, reading, runner, as_anomalies=bool(record.attrs["is_anomaly"]))
    history = learn_record.history_of(record, settings, 1)
    if history is None or not (known := np.isin(history.months, learned.months)).any():
        return learned
    history = history.steps(known)
    if len(np.unique(history.years)) >= FEWEST_YEARS:
        _check_anomalies(history, record.attrs["source"])
    return adapt(learned, history, _mapper(runner))


def _learn(
    record: xr.Dataset, settings: Analysis, runner: Runner, *, as_anomalies: bool = False
) -> Learned:
    name = record.attrs["source"]
    history = learn_record.history_of(record, settings, _FEWEST_YEARS_AT_A_PLACE)
    places, years = 0, 0
    if history is not None:
        full = history.at_anchors().seen.sum(1) >= FEWEST_IN_TRIAL
        places, years = history.anchors, len(np.unique(history.years[full]))
    if history is None or places < _FEWEST_PLACES or years < FEWEST_YEARS:
        raise InputError(
            f"{name}: too short a record to learn a covariance from. That takes {FEWEST_YEARS} "
            f"years, and {_FEWEST_PLACES} fixed places with values in {_FEWEST_YEARS_AT_A_PLACE} "
            f"of them; it has {years or len(np.unique(record.get('year', 0)))} and {places}. Set "
            f"`learn_from` to a longer record, or `grid` if the places move, {_STATIONARY}."
        )
    if not np.nanmax(np.abs(history.as_anomalies().values)) > 1e-9 * np.nanmax(abs(history.values)):
        raise InputError(f"{name}: its values are constant from year to year. Check `variable`.")
    if as_anomalies and history.lasting_share() > _LASTING:
        log.info("%s: learning from its anomalies about each place's own mean", name)
        history = history.as_anomalies()
    _check_anomalies(history, name)
    span = history.years.min(), history.years.max()
    log.info("learning from %s, %d–%d, at %d places", name, *span, places)
    return learn(history, _mapper(runner))


def _check_anomalies(history: History, name: str) -> None:
    if np.nanstd(history.centred().values) and (share := history.lasting_share()) > _MOSTLY_LASTING:
        raise InputError(
            f"{name}: {share:.0%} of its variance is in how places differ, not in how years do, "
            f"so there is little to learn. Set `baseline` to map anomalies, {_STATIONARY}."
        )


def _chosen_years(record: xr.Dataset, settings: Analysis) -> xr.Dataset:
    if not settings.learn_years or "year" not in record.variables:
        return record
    (first, last), years = settings.learn_years, record["year"].values
    if first < years[0] or last > years[-1]:
        raise InputError(
            f"{record.attrs['source']}: `learn_years` {first}–{last} is outside the record. "
            f"Choose within {years[0]}–{years[-1]}."
        )
    return record.isel(time=(first <= years) & (years <= last))


def _check_units(theirs: str, ours: str, name: str) -> None:
    """A difference of 1 K is one of 1 °C, and values without units may be in any."""
    first, second = ((temperature_scale(u) or u).replace("degC", "K") for u in (theirs, ours))
    if first != second and "1" not in (first, second):
        raise InputError(f"{name} is in {theirs}, and the data in {ours}. Convert one of them.")


def _season_name(record: xr.Dataset, settings: Analysis) -> str:
    months = [MONTH_NAMES[month - 1] for month in learn_record.season_of(record, settings)]
    return "monthly" if settings.monthly else " ".join(months) or "yearly"


def _held_out(record: xr.Dataset, settings: Analysis) -> str:
    if not settings.thin:
        return ""
    points = np.array([record["truth_lon"].values, record["truth_lat"].values])
    return hashlib.sha256(points.tobytes()).hexdigest()[:16]


def _mapper(runner: Runner) -> Map:
    def run(
        function: Callable[..., Arrays], tasks: Iterable[tuple[Any, ...]], count: int
    ) -> Iterator[Arrays]:
        yield from progress(runner.map(function, tasks, count), "learn", count)

    return run
