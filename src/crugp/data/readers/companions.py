"""The variables that go with the values, found by name and put into the units that crugp uses."""

import logging
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from crugp.config.data import DataSettings
from crugp.data import units
from crugp.data.fetch import download
from crugp.data.fetch.catalogue import CATALOGUE
from crugp.data.fetch.inputs import split_variable
from crugp.data.field import Field, Selection, Source, UnknownDimensionError, Window
from crugp.data.readers.sources import choose_variable, find_variable, open_source
from crugp.data.readers.tables.table import TableSource
from crugp.data.space.places import Floats, Indices
from crugp.errors import InputError

log = logging.getLogger(__name__)

_COUNTS_MEND = "Give the number of stations"


def companion_fields(source: Source, field: Field, settings: DataSettings) -> dict[str, Field]:
    """The per-observation counts, errors and location variances that the settings name."""
    companions = {"counts": field.counts} if field.counts else {}
    for key, in_own_units in COMPANIONS.items():
        spec = getattr(settings, key)
        if isinstance(spec, str):
            companions[key] = in_own_units(named_field(source, key, spec, settings), field)
        elif spec is None and isinstance(source, TableSource):
            for name in set(source.named(key)) & set(source.variables()) - {field.name}:
                log.warning(
                    "%s: %s is not used unless you set `%s: %s`.", source.origin, name, key, name
                )
    return companions


def main_field(source: Source, settings: DataSettings) -> Field:
    """The variable to map, which is none of those named as companions."""
    wanted = settings.variable
    entry = CATALOGUE.get((settings.source or "").lower())
    if not wanted and entry and entry.variable in source.variables():
        wanted = entry.variable
    specs = [getattr(settings, key) for key in COMPANIONS] + list(settings.covariates)
    taken = [find_variable(source, spec) for spec in specs if isinstance(spec, str)]
    return source.field(choose_variable(source, wanted, "`variable`", taken), settings.select)


def named_field(source: Source, key: str, spec: str, settings: DataSettings) -> Field:
    """`spec` is `name`, `file` or `file:name`, and `key` the setting that gave it."""
    if names_file(source, spec):
        return file_field(key, spec, settings)
    return loosely_selected(source, choose_variable(source, spec, f"`{key}`"), settings.select)


def names_file(source: Source, spec: str) -> bool:
    is_path = download.is_remote(spec) or Path(spec).exists() or re.search(r"[/\\.*:]", spec)
    return bool(is_path) and not find_variable(source, spec)


def file_field(key: str, spec: str, settings: DataSettings) -> Field:
    """`spec` is `file` or `file:name`."""
    path, name = split_variable(spec)
    source = open_source(path, settings)
    chosen = choose_variable(source, name, f"`{key}` ({source.origin}:NAME)")
    return loosely_selected(source, chosen, settings.select)


def loosely_selected(source: Source, name: str, select: Selection) -> Field:
    """An error field often lacks the members or levels of the field that it describes."""
    try:
        return source.field(name, select)
    except UnknownDimensionError as error:
        rest = {key: value for key, value in select.items() if key != error.key}
        return loosely_selected(source, name, rest)


def _as_counts(counts: Field, main: Field) -> Field:
    if units.is_plain_number(counts.units):
        return counts
    if counts.units != main.units:
        raise _wrong_units(counts, "counts", _COUNTS_MEND)
    # xarray's `count` keeps the units of what it counted.
    return replace(counts, read=partial(_read_whole_numbers, counts))


def _read_whole_numbers(counts: Field, steps: Indices, window: Window) -> Floats:
    values = counts.read(steps, window)
    if (values % 1 > 0).any():
        raise _wrong_units(counts, "counts", _COUNTS_MEND)
    return values


def _as_error_sd(error: Field, main: Field) -> Field:
    key, mend = "observation_error", f"Give a standard deviation in the units of {main.name}"
    is_named_variance = re.search(r"(?i)variance|(^|_)var($|_)", f"{error.long_name}_{error.name}")
    is_named_sd = re.search(r"(?i)deviation|root|(^|[_ ])sd\b", f"{error.long_name} {error.name}")
    if main.units != "1" and error.units != "1":
        if factor := units.conversion_factor(error.units, main.units):
            return _converted(error, main.units, factor)
        if factor := units.conversion_factor(error.units, units.square_of(main.units)):
            return _converted(error, main.units, factor, is_squared=True)
        if not re.fullmatch(r"(?i)[±\d ]*(σ|sigma|sd|std|se)?", error.units):
            raise _wrong_units(error, key, f"{mend}, {main.units}")
    elif re.search(r"(?<![-\d])2$|²$|^%$|^mK$", error.units):
        raise _wrong_units(error, key, f"{mend}, and say what those are")
    elif error.units != "1":
        log.warning(
            "%s: %s has no units, so they are taken to be those of its error, %s.",
            *(main.origin, main.name, error.units),
        )
    if is_named_variance and not is_named_sd:
        raise InputError(
            f"{error.origin}: `{key}` ({error.name}) is named as a variance. {mend}, or give "
            "both variables units."
        )
    return error


def _as_square_kilometres(variance: Field, main: Field) -> Field:
    # A length might be the sd on each axis or of the distance, which differ twofold in variance.
    factor = 1.0 if variance.units == "1" else units.conversion_factor(variance.units, "km2")
    if not factor:
        mend = "Give a variance in km²: the square of the sd east or north"
        raise _wrong_units(variance, "location_variance", mend)
    return _converted(variance, "km2", factor)


# For each key, what puts its field into the units that crugp uses, given the main field.
COMPANIONS: dict[str, Callable[[Field, Field], Field]] = {
    "counts": _as_counts,
    "observation_error": _as_error_sd,
    "location_variance": _as_square_kilometres,
}


@dataclass(frozen=True)
class _Conversion:
    read: Callable[[Indices, Window], Floats]
    factor: float
    is_squared: bool

    def __call__(self, steps: Indices, window: Window) -> Floats:
        values = self.read(steps, window) * self.factor
        # A negative variance keeps its sign, to be refused like a negative sd.
        return np.copysign(np.sqrt(np.abs(values)), values) if self.is_squared else values


def _converted(field: Field, wanted: str, factor: float, is_squared: bool = False) -> Field:
    if factor == 1 and not is_squared:
        return field
    how = "a standard deviation in " * is_squared + wanted
    log.info("%s: converting %s from %s to %s.", field.origin, field.name, field.units, how)
    return replace(field, units=wanted, read=_Conversion(field.read, factor, is_squared))


def _wrong_units(field: Field, key: str, mend: str) -> InputError:
    return InputError(f"{field.origin}: `{key}` ({field.name}) is in {field.units}. {mend}.")
