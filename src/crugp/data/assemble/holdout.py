"""Held-out values to score a map against."""

import logging
from collections.abc import Mapping

import numpy as np

from crugp.config.data import DataSettings
from crugp.data import units
from crugp.data.assemble.record import Record, Tally
from crugp.data.combine import ValueLayers
from crugp.data.covariates import MonthNumbers, NamedCovariate, months_by_step, own_covariate
from crugp.data.field import Field, Source
from crugp.data.readers import sources
from crugp.data.space.places import Floats, Points, resolve_region
from crugp.data.space.surfaces import is_gridded
from crugp.data.time.periods import Plan, Season
from crugp.errors import InputError

log = logging.getLogger(__name__)


def read_holdout(
    field: Field,
    attrs: Mapping[str, str],
    plan: Plan,
    covariates: Mapping[str, NamedCovariate],
    settings: DataSettings,
) -> tuple[Points, ValueLayers]:
    """`truth` and its covariates, as (period, point). It is what the map shows: no baseline."""
    path = str(settings.holdout)
    source = sources.open_source(path, settings)
    wanted = field.name if field.name in source.variables() else None
    taken = [sources.find_variable(source, named.name) for named in covariates.values()]
    held = source.field(sources.choose_variable(source, wanted, "its value column", taken), {})
    record = Record(held, {}, resolve_region(settings.region) if settings.region else None, False)
    for key, named in covariates.items():
        months = months_by_step(held.steps) if held.steps else [_first_months(plan)]
        record.add_covariate(key, _held_covariate(source, named), settings.min_fraction, months)
    if held.steps is None or (plan.season is None and len(held.steps) == 1):
        if len(plan.periods) > 1:
            raise InputError(f"{path}: a series needs dated `holdout` values. Add a date column.")
        groups, needed = [np.zeros(1, np.intp)], [1]
    elif plan.season is None:
        raise InputError(f"{path} has several dates, and {field.origin} has none. Keep one.")
    else:
        is_annual = held.steps.months_per_step >= 12 and not settings.months
        season = Season(held.steps, range(1, 13) if is_annual else plan.season.months)
        periods = season.periods(plan.years, settings.monthly, plan.season)
        needed = [period.needed(settings.min_fraction) for period in periods]
        groups = [period.steps for period in periods]
    layers = record.means(groups, needed, tally=(tally := Tally(len(groups), record.size)))
    values = layers.pop("observed")
    if lacking := tally.lacking.sum():
        log.warning(
            "%s: %s values lack one of the `covariates`, and are not scored.", path, lacking
        )
    seen = np.flatnonzero(np.isfinite(values).any(axis=0))
    if not len(seen):
        raise InputError(f"{path}: no `holdout` value lies in the region and period. Check both.")
    truth = {f"truth_{key}": layer[:, seen] for key, layer in layers.items()}
    truth["truth"] = _in_map_units(values[:, seen], held, attrs)
    return record.cut.places.points().take(seen), truth


def _first_months(plan: Plan) -> MonthNumbers:
    """Those of the only period, which values without a date belong to."""
    if plan.season is None:
        return ()
    by_step = months_by_step(plan.season.steps)
    return tuple(sorted({month for step in plan.periods[0].steps for month in by_step[step]}))


def _held_covariate(source: Source, named: NamedCovariate) -> NamedCovariate:
    if own := own_covariate(source, named.name, named.field.units, {}):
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
    to_kelvins = (
        units.conversion_factor(given, "K") if units.counts_from_absolute_zero(given) else 0
    )
    return bool(to_kelvins and np.nanmax(values) * to_kelvins < units.COLDEST_KELVINS)
