"""Covariates of the mean, such as elevation: where each comes from, and its value anywhere."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from crugp.config.data import DataSettings
from crugp.data import units
from crugp.data.field import Field, Selection, Source, Window
from crugp.data.layers import COVARIATE_PREFIX
from crugp.data.readers import companions, sources
from crugp.data.readers.tables.columns import split_units
from crugp.data.space.places import Floats, Grid, Indices, Points, Region
from crugp.data.space.surfaces import Surface, sample
from crugp.data.surface_reader import SurfaceReader
from crugp.data.time.axis import Steps, months_of
from crugp.errors import InputError

log = logging.getLogger(__name__)

MonthNumbers = tuple[int, ...]  # Numbered as `Steps.months`. Empty for a field without a date.

# How many steps, spread over a table's record, are read to tell whether a covariate varies. One
# that varies at all differs among a few, and reading every step would cost a pass.
_STEPS_SAMPLED = 8


@dataclass(frozen=True)
class NamedCovariate:
    """What one of `covariates` names. It `is_own` if it lies in the source of the values."""

    field: Field
    is_own: bool

    @property
    def name(self) -> str:
        """The field's name, without any units that its heading holds."""
        return split_units(self.field.name)[0]

    @property
    def varies(self) -> bool:
        """Whether it varies with time.

        In a table it must do so at most places: a station that moves uphill does not make
        elevation vary.
        """
        field = self.field
        if not field.steps or len(field.steps) == 1:
            return False
        if isinstance(field.places, Grid):
            return True
        spread = np.linspace(0, len(field.steps) - 1, _STEPS_SAMPLED).astype(int)
        everywhere = tuple(slice(0, size) for size in field.places.shape)
        values = field.read(field.steps.order[np.unique(spread)], everywhere)
        has_changed = np.fmax.reduce(values) > np.fmin.reduce(values)
        could_have_changed = np.isfinite(values).sum(axis=0) > 1
        return bool(has_changed.sum() > could_have_changed.sum() / 2)


class Covariate:
    """Gives a field's mean over any months, as a surface that covers `region`.

    A place needs values for `min_fraction` of those months. A field with one date, or with none,
    serves for all months. `as_listed` keeps a table's rows from being taken for a grid's cells.
    """

    def __init__(
        self, field: Field, region: Region, min_fraction: float, *, as_listed: bool = False
    ) -> None:
        self.field = field
        self.min_fraction = min_fraction
        self.is_dated = bool(field.steps and len(field.steps) > 1)
        self._reader = SurfaceReader(field, region, as_listed=as_listed)
        self._last: tuple[MonthNumbers, Surface] | None = None

    def during(self, months: MonthNumbers) -> Surface:
        """Return the mean over these months. Asking again at once gives the very same object."""
        if not self.is_dated:
            months = ()
        # Threads share this object, so the pair is read once and replaced whole.
        last_months, surface = self._last or (None, None)
        if surface is None or last_months != months:
            surface = self._reader.surface(self._mean(months))
            self._last = (months, surface)
        return surface

    def _mean(self, months: MonthNumbers) -> Floats:
        """Return the flat mean, in which each step weighs by how many of the months it holds."""
        field = self.field
        if not (self.is_dated and field.steps):
            return self._reader.read(0)
        if not months:
            raise InputError(
                f"{field.origin}: the covariate {field.name} has several dates, and the values "
                "have none. Keep one."
            )
        first, last = _month_spans(field.steps)
        since_first = np.array(months) - first[:, None]
        if field.steps.earlier_years:  # A climatology stands for every year.
            since_first %= 12
        # Shaped (step, month).
        holds = (since_first >= 0) & (since_first <= (last - first)[:, None])

        total = np.zeros(self._reader.size)
        weight = np.zeros(self._reader.size)
        for step in np.flatnonzero(holds.any(axis=1)).tolist():
            values = self._reader.read(step)
            months_held = holds[step].sum()
            total += months_held * np.nan_to_num(values)
            weight += months_held * np.isfinite(values)
        # Months that the field lacks count as missing values.
        share_of_months = holds.any(axis=0).mean()
        share = weight / max(holds.sum(), 1) * share_of_months
        has_enough = (share > 0) & (share >= self.min_fraction - 1e-9)
        return total / np.where(has_enough, weight, np.nan)


class SampledCovariate:
    """A covariate at the `places` of another field, whose steps each have their `months`."""

    def __init__(
        self, covariate: Covariate, places: Grid | Points, months: Sequence[MonthNumbers]
    ) -> None:
        self.covariate = covariate
        self.places = places
        self.months = months
        self._last: tuple[Surface, Floats] | None = None

    def read(self, steps: Indices) -> Floats:
        """Return the covariate as (step, place), given steps of that other field."""
        return np.array([self._at(self.covariate.during(self.months[step])) for step in steps])

    def _at(self, surface: Surface) -> Floats:
        """Sample a surface at the places, only once for a run of steps that share it."""
        last_surface, values = self._last or (None, None)
        if values is None or last_surface is not surface:
            values = sample(surface, self.places)
            self._last = (surface, values)
        return values


def covariate_key(number: int) -> str:
    """Return the name, in the observations, of the covariate at this position among `covariates`.

    The user's own name for it may be any text, and so cannot serve.
    """
    return f"{COVARIATE_PREFIX}{number + 1}"


def named_covariates(
    source: Source, main: Field, settings: DataSettings
) -> dict[str, NamedCovariate]:
    """Open each of `covariates`, in the `source` or in its own file, and return them by key."""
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
                field.origin,
                field.name,
                field.steps.span,
            )
        found[covariate_key(number)] = NamedCovariate(field, is_own)
    return found


def own_covariate(source: Source, name: str, wanted: str, select: Selection) -> Field | None:
    """Return the targets' or held-out values' own `name` in `wanted` units, if they have one."""
    found = sources.find_variable(source, name)
    if not found:
        return None
    return in_units(companions.loosely_selected(source, found, select), wanted)


def in_units(field: Field, wanted: str) -> Field:
    """Convert a covariate to the `wanted` units, which it has at the observations, or refuse it.

    If only one side has units, both are taken to be the same, with a warning.
    """
    given = field.units
    if given == wanted:
        return field
    if "1" in (given, wanted):
        log.warning(
            "%s: the covariate %s is in %s either here or in the data, and has no units in the "
            "other. Taking them to be the same.",
            field.origin,
            field.name,
            wanted if given == "1" else given,
        )
        return field
    factor = units.conversion_factor(given, wanted)
    if factor is None:
        raise InputError(
            f"{field.origin}: the covariate {field.name} is in {given}, but in {wanted} at the "
            f"observations. Give it in {wanted}."
        )
    shift = units.freezing_point(wanted) - factor * units.freezing_point(given)
    if field.is_anomaly or field.units_metadata.endswith("difference"):
        shift = 0.0
    if factor != 1 or shift != 0:
        log.info("%s: converting %s from %s to %s.", field.origin, field.name, given, wanted)
    return replace(field, units=wanted, read=partial(_read_converted, field, factor, shift))


def months_by_step(steps: Steps) -> list[MonthNumbers]:
    """Return the months that each step spans."""
    return [tuple(range(first, last + 1)) for first, last in zip(*_month_spans(steps), strict=True)]


def months_by_period(observations: xr.Dataset, settings: DataSettings) -> list[MonthNumbers]:
    """Return the months that each field of the prepared observations is a mean over."""
    if "time_bnds" not in observations.variables:
        return [()]
    bounds = observations["time_bnds"].values
    # A period's end is the next month's start, so both bounds are drawn in a little.
    inset = np.minimum(np.diff(bounds) / 4, 0.01)
    ends = months_of(bounds + inset * [1, -1], observations["time"].attrs["calendar"])
    chosen = settings.months or range(1, 13)
    by_period = []
    for first, last in ends.tolist():
        spanned = range(first, last + 1)
        by_period.append(tuple(month for month in spanned if month % 12 + 1 in chosen))
    return by_period


def _month_spans(steps: Steps) -> tuple[Indices, Indices]:
    """Return the numbers of each step's first month, and those of its last.

    A yearly step without bounds stands for its calendar year.
    """
    if steps.months_per_step == 12 and not steps.has_month_bounds:
        januaries = steps.months // 12 * 12
        return januaries, januaries + 11
    return steps.month_range


def _read_converted(
    field: Field, factor: float, shift: float, steps: Indices, window: Window
) -> Floats:
    return field.read(steps, window) * factor + shift
