"""Held-out values to score a map against."""

import numpy as np

from crugp.config.data import DataSettings
from crugp.data.assemble.record import Record
from crugp.data.field import Field
from crugp.data.readers import sources
from crugp.data.space.places import Floats, Points, resolve_region
from crugp.data.time.periods import Plan, Season
from crugp.errors import InputError


def read_holdout(
    path: str, field: Field, plan: Plan, settings: DataSettings
) -> tuple[Points, Floats]:
    """The values as (period, point). They are in the map's units, so take no baseline."""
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
        season = Season(held.steps, plan.season.months)
        periods = season.periods(plan.years, settings.monthly, plan.season)
        needed = [period.needed(settings.min_fraction) for period in periods]
        values = record.means([period.steps for period in periods], needed)["observed"]
    seen = np.flatnonzero(np.isfinite(values).any(axis=0))
    if not len(seen):
        raise InputError(f"{path}: no `holdout` value lies in the region and period. Check both.")
    return record.cut.places.points().take(seen), values[:, seen]
