"""Read the held-out values that a map is scored against."""

import logging
from collections.abc import Mapping

import numpy as np

from crugp.config.data import DataSettings
from crugp.data import units
from crugp.data.assemble.plan import Plan
from crugp.data.assemble.record import Record, Tally
from crugp.data.combine import ValueLayers
from crugp.data.covariates import MonthNumbers, NamedCovariate, months_by_step, own_covariate
from crugp.data.field import Field, Source
from crugp.data.readers import sources
from crugp.data.space.places import Floats, Points, resolve_region
from crugp.data.space.surfaces import is_gridded
from crugp.data.time.periods import TIMELESS, Period, Season
from crugp.errors import InputError

log = logging.getLogger(__name__)


def read_holdout(
    field: Field,
    attrs: Mapping[str, str],
    plan: Plan,
    covariates: Mapping[str, NamedCovariate],
    settings: DataSettings,
) -> tuple[Points, ValueLayers]:
    """Read the `holdout` file: its points, and `truth` with its covariates as (period, point).

    The values are averaged over the `plan`'s periods, and put into the units in `attrs`, which
    are those of the observed `field`. They are what the map shows, so no baseline is taken away.
    """
    path = str(settings.holdout)
    source = sources.open_source(path, settings)
    wanted = field.name if field.name in source.variables() else None
    taken = [sources.find_variable(source, named.name) for named in covariates.values()]
    held = source.field(sources.choose_variable(source, wanted, "its value column", taken), {})
    region = resolve_region(settings.region) if settings.region else None
    record = Record(held, companions={}, region=region, pad=False)
    for key, named in covariates.items():
        months = months_by_step(held.steps) if held.steps else [_first_months(plan)]
        record.add_covariate(key, _held_covariate(source, named), settings.min_fraction, months)

    periods = _held_periods(held, field, plan, settings)
    tally = Tally(len(periods), record.size)
    layers = record.means(
        groups=[period.steps for period in periods],
        needed=[period.needed(settings.min_fraction) for period in periods],
        tally=tally,
    )
    if lacking := tally.lacking.sum():
        log.warning(
            "%s: %s values lack one of the `covariates`, and are not scored.", path, lacking
        )
    values = layers.pop("observed")
    seen = np.flatnonzero(np.isfinite(values).any(axis=0))
    if not len(seen):
        raise InputError(f"{path}: no `holdout` value lies in the region and period. Check both.")
    truth = {f"truth_{key}": layer[:, seen] for key, layer in layers.items()}
    truth["truth"] = _in_map_units(values[:, seen], held, attrs)
    return record.cut.places.points().take(seen), truth


def _held_periods(held: Field, field: Field, plan: Plan, settings: DataSettings) -> list[Period]:
    """Return the periods of the observed `field`'s plan, over the `held` values' own steps."""
    path = settings.holdout
    if held.steps is None or (plan.season is None and len(held.steps) == 1):
        if len(plan.periods) > 1:
            raise InputError(f"{path}: a series needs dated `holdout` values. Add a date column.")
        return [TIMELESS]
    if plan.season is None:
        raise InputError(f"{path} has several dates, and {field.origin} has none. Keep one.")
    is_annual = held.steps.months_per_step >= 12 and not settings.months
    season = Season(held.steps, range(1, 13) if is_annual else plan.season.months)
    return season.periods(plan.years, settings.monthly, within=plan.season)


def _first_months(plan: Plan) -> MonthNumbers:
    """Return the months of the plan's first period, which values without a date belong to."""
    if plan.season is None:
        return ()
    by_step = months_by_step(plan.season.steps)
    return tuple(sorted({month for step in plan.periods[0].steps for month in by_step[step]}))


def _held_covariate(source: Source, named: NamedCovariate) -> NamedCovariate:
    """Return a covariate for the held-out values: their own, or else that of the observations."""
    if own := own_covariate(source, named.name, named.field.units, select={}):
        return NamedCovariate(own, is_own=True)
    if named.is_own and not is_gridded(named.field.places):
        raise InputError(
            f"{source.origin} has no {named.name}, which is one of the `covariates`. Add it for "
            "the `holdout` values."
        )
    return NamedCovariate(named.field, is_own=False)


def _in_map_units(values: Floats, held: Field, attrs: Mapping[str, str]) -> Floats:
    """Convert held-out values to the units in `attrs`, unless either side has none."""
    given = held.units
    wanted = attrs["units"]
    if "1" in (given, wanted):
        return values
    factor = units.conversion_factor(given, wanted)
    if factor is None:
        raise InputError(f"{held.origin}: `holdout` is in {given}. Give it in {wanted}.")
    is_declared_difference = attrs.get("units_metadata") == units.DIFFERENCE or held.is_anomaly
    if is_declared_difference or _is_too_cold(values, given):
        return values * factor
    return (values - units.freezing_point(given)) * factor + units.freezing_point(wanted)


def _is_too_cold(values: Floats, given: str) -> bool:
    """Return whether values in kelvins, or in a multiple of them, can only be differences."""
    if not units.counts_from_absolute_zero(given):
        return False
    to_kelvins = units.conversion_factor(given, "K")
    assert to_kelvins is not None
    return bool(np.nanmax(values) * to_kelvins < units.COLDEST_KELVINS)
