"""Held-out values to score a map against."""

from collections.abc import Mapping

import numpy as np

from crugp.config.data import DataSettings
from crugp.data import units
from crugp.data.assemble.quantity import DIFFERENCE
from crugp.data.assemble.record import Record
from crugp.data.field import Field
from crugp.data.readers import sources
from crugp.data.space.places import Floats, Points, resolve_region
from crugp.data.time.periods import Plan, Season
from crugp.errors import InputError


def read_holdout(
    field: Field, attrs: Mapping[str, str], plan: Plan, settings: DataSettings
) -> tuple[Points, Floats]:
    """The values as (period, point). They are what the map shows, so take no baseline."""
    path = str(settings.holdout)
    source = sources.open_source(path, settings)
    wanted = field.name if field.name in source.variables() else None
    held = source.field(sources.choose_variable(source, wanted, "its value column"), {})
    record = Record(held, {}, resolve_region(settings.region) if settings.region else None, False)
    if held.steps is None or (plan.season is None and len(held.steps) == 1):
        if len(plan.periods) > 1:
            raise InputError(f"{path}: a series needs dated `holdout` values. Add a date column.")
        values = record.read(np.zeros(1, np.intp))
    elif plan.season is None:
        raise InputError(f"{path} has several dates, and {field.origin} has none. Keep one.")
    else:
        is_annual = held.steps.months_per_step >= 12 and not settings.months
        season = Season(held.steps, range(1, 13) if is_annual else plan.season.months)
        periods = season.periods(plan.years, settings.monthly, plan.season)
        needed = [period.needed(settings.min_fraction) for period in periods]
        values = record.means([period.steps for period in periods], needed)["observed"]
    seen = np.flatnonzero(np.isfinite(values).any(axis=0))
    if not len(seen):
        raise InputError(f"{path}: no `holdout` value lies in the region and period. Check both.")
    return record.cut.places.points().take(seen), _in_map_units(values[:, seen], held, attrs)


def _in_map_units(values: Floats, held: Field, attrs: Mapping[str, str]) -> Floats:
    given, wanted = held.units, attrs["units"]
    if "1" in (given, wanted):
        return values
    factor = units.conversion_factor(given, wanted)
    if factor is None:
        raise InputError(f"{held.origin}: `holdout` is in {given}. Give it in {wanted}.")
    is_difference = attrs.get("units_metadata") == DIFFERENCE or held.is_anomaly
    if is_difference or (units.temperature_scale(given) == "K" and np.nanmax(values) < 50):
        return values * factor
    return (values - units.freezing_point(given)) * factor + units.freezing_point(wanted)
