"""Columns of the mean, such as elevation: where each comes from, and its value at any place."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from crugp.config.data import DataSettings
from crugp.data import units
from crugp.data.field import Field, Selection, Source, Window
from crugp.data.readers import companions, sources
from crugp.data.readers.tables.columns import split_units
from crugp.data.space.places import Floats, Grid, Indices, Points, Region
from crugp.data.space.surfaces import Surface, SurfaceReader, sample
from crugp.data.time.axis import Steps
from crugp.errors import InputError

log = logging.getLogger(__name__)

MonthNumbers = tuple[int, ...]  # Numbered as `Steps.months`. Empty for a field without a date.


@dataclass(frozen=True)
class NamedCovariate:
    """What one of `covariates` names. It `is_own` if it lies in the source of the values."""

    field: Field
    is_own: bool

    @property
    def name(self) -> str:
        return split_units(self.field.name)[0]

    @property
    def varies(self) -> bool:
        """With time, at most places: a station that moves uphill does not make elevation vary."""
        field = self.field
        if not field.steps or len(field.steps) == 1:
            return False
        if isinstance(field.places, Grid):
            return True
        some = field.steps.order[np.unique(np.linspace(0, len(field.steps) - 1, 8).astype(int))]
        values = field.read(some, tuple(slice(0, size) for size in field.places.shape))
        is_changed = np.fmax.reduce(values) > np.fmin.reduce(values)
        return bool(is_changed.sum() > (np.isfinite(values).sum(0) > 1).sum() / 2)


class Covariate:
    """A field's mean over any months, as a surface."""

    def __init__(
        self, field: Field, region: Region, min_fraction: float, *, as_listed: bool = False
    ) -> None:
        self.field, self.min_fraction = field, min_fraction
        self.is_dated = bool(field.steps and len(field.steps) > 1)
        self._reader = SurfaceReader(field, region, as_listed=as_listed)
        self._last: tuple[MonthNumbers, Surface] | None = None

    def during(self, months: MonthNumbers) -> Surface:
        months, last = months if self.is_dated else (), self._last
        if last is None or last[0] != months:
            self._last = last = months, self._reader.surface(self._mean(months))
        return last[1]

    def _mean(self, months: MonthNumbers) -> Floats:
        field, read = self.field, self._reader.read
        if not (self.is_dated and field.steps):
            return read(0)
        if not months:
            raise InputError(
                f"{field.origin}: the covariate {field.name} has several dates, and the values "
                "have none. Keep one."
            )
        first, last = (ends[:, None] for ends in _month_spans(field.steps))
        since = np.array(months) - first
        if field.steps.earlier_years:  # A climatology stands for every year.
            since %= 12
        holds = (since >= 0) & (since <= last - first)
        total, weight = np.zeros((2, self._reader.size))
        for step in np.flatnonzero(holds.any(1)).tolist():
            values = read(step)
            total += holds[step].sum() * np.nan_to_num(values)
            weight += holds[step].sum() * np.isfinite(values)
        # Months that the field lacks count as missing values.
        share = weight / max(holds.sum(), 1) * holds.any(0).mean()
        return total / np.where((share > 0) & (share >= self.min_fraction - 1e-9), weight, np.nan)


class SampledCovariate:
    """A covariate at the `places` of another field, in each of that field's steps."""

    def __init__(
        self, covariate: Covariate, places: Grid | Points, months: Sequence[MonthNumbers]
    ) -> None:
        self.covariate, self.places, self.months = covariate, places, months
        self._last: tuple[Surface, Floats] | None = None

    def read(self, steps: Indices) -> Floats:
        return np.array([self._at(self.covariate.during(self.months[step])) for step in steps])

    def _at(self, surface: Surface) -> Floats:
        if (last := self._last) is None or last[0] is not surface:
            self._last = last = surface, sample(surface, self.places)
        return last[1]


def covariate_key(number: int) -> str:
    """The name in the observations of the one at this position, since a user's may be any text."""
    return f"covariate_{number + 1}"


def named_covariates(
    source: Source, main: Field, settings: DataSettings
) -> dict[str, NamedCovariate]:
    found = {}
    for number, spec in enumerate(settings.covariates):
        field = companions.named_field(source, "covariates", spec, settings)
        if (field.origin, field.name) == (main.origin, main.name):
            raise InputError(
                f"{main.origin}: {main.name} is both the `variable` and one of the `covariates`. "
                "Choose another for one of them."
            )
        is_own = not companions.names_file(source, spec)
        if field.steps and len(field.steps) == 1 and not is_own:
            log.warning(
                "%s: the covariate %s has one date (%s), and is used for all.",
                *(field.origin, field.name, field.steps.span),
            )
        found[covariate_key(number)] = NamedCovariate(field, is_own)
    return found


def own_covariate(source: Source, name: str, wanted: str, select: Selection) -> Field | None:
    """The variable of this name in a source of targets or held-out values, in `wanted` units."""
    if not (found := sources.find_variable(source, name)):
        return None
    return in_units(companions.loosely_selected(source, found, select), wanted)


def in_units(field: Field, wanted: str) -> Field:
    given = field.units
    if given == wanted:
        return field
    if "1" in (given, wanted):
        log.warning(
            "%s: the covariate %s is in %s either here or in the data, and has no units in the "
            "other. Taking them to be the same.",
            *(field.origin, field.name, wanted if given == "1" else given),
        )
        return field
    if (factor := units.conversion_factor(given, wanted)) is None:
        raise InputError(
            f"{field.origin}: the covariate {field.name} is in {given}, but in {wanted} at the "
            f"observations. Give it in {wanted}."
        )
    shift = units.freezing_point(wanted) - factor * units.freezing_point(given)
    if field.is_anomaly or field.units_metadata.endswith("difference"):
        shift = 0.0
    if (factor, shift) != (1, 0):
        log.info("%s: converting %s from %s to %s.", field.origin, field.name, given, wanted)
    return replace(field, units=wanted, read=partial(_read_converted, field, factor, shift))


def months_by_step(steps: Steps) -> list[MonthNumbers]:
    return [tuple(range(first, last + 1)) for first, last in zip(*_month_spans(steps), strict=True)]


def _month_spans(steps: Steps) -> tuple[Indices, Indices]:
    """A yearly step without bounds stands for its calendar year."""
    if steps.months_per_step == 12 and not steps.has_month_bounds:
        return steps.months // 12 * 12, steps.months // 12 * 12 + 11
    return steps.month_range


def _read_converted(
    field: Field, factor: float, shift: float, steps: Indices, window: Window
) -> Floats:
    return field.read(steps, window) * factor + shift
