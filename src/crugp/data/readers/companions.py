"""Find the variable to map and its companions, and put those into the units that crugp uses.

A companion is the field that supplies one of the layers in `crugp.data.layers`, such as the
number of stations in each cell. A setting names it by a spec: `name`, `file` or `file:name`.
"""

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
from crugp.data.layers import OBSERVATION_LAYERS, Measure
from crugp.data.readers.sources import choose_variable, find_variable, open_source
from crugp.data.readers.tables.table import TableSource
from crugp.data.space.places import Floats, Indices
from crugp.errors import InputError

log = logging.getLogger(__name__)

_NAMES_A_VARIANCE = re.compile(r"(?i)variance|(^|_)var($|_)")
_NAMES_AN_SD = re.compile(r"(?i)deviation|root|(^|[_ ])sd\b")
# What stands for units in a heading such as "error (1σ)", and names none.
_MULTIPLE_OF_SIGMA = re.compile(r"(?i)[±\d ]*(σ|sigma|sd|std|se)?")
# Units that values without any are unlikely to share: squares, percentages and millikelvins.
_NOT_THE_VALUES_OWN = re.compile(r"(?<![-\d])2$|²$|^%$|^mK$")


def companion_fields(source: Source, field: Field, settings: DataSettings) -> dict[str, Field]:
    """Return the companions of `field` that the settings name, by layer and in crugp's units.

    A table's column that looks like a companion, but that no setting names, earns a warning.
    """
    companions = {"counts": field.counts} if field.counts else {}
    for key in _companion_keys():
        spec = getattr(settings, key)
        if isinstance(spec, str):
            convert = _CONVERTERS[OBSERVATION_LAYERS[key].measure]
            companions[key] = convert(key, named_field(source, key, spec, settings), field)
        elif spec is None and isinstance(source, TableSource):
            for name in set(source.named(key)) & set(source.variables()) - {field.name}:
                log.warning(
                    "%s: %s is not used unless you set `%s: %s`.", source.origin, name, key, name
                )
    return companions


def main_field(source: Source, settings: DataSettings) -> Field:
    """Return the variable to map. One named as a companion or a covariate is never guessed."""
    wanted = settings.variable
    entry = CATALOGUE.get((settings.source or "").lower())
    if not wanted and entry and entry.variable in source.variables():
        wanted = entry.variable
    specs = [getattr(settings, key) for key in _companion_keys()] + list(settings.covariates)
    taken = [find_variable(source, spec) for spec in specs if isinstance(spec, str)]
    return source.field(choose_variable(source, wanted, "`variable`", taken), settings.select)


def named_field(source: Source, key: str, spec: str, settings: DataSettings) -> Field:
    """Return the field that a spec names, in `source` or in a file. `key` is its setting."""
    if names_file(source, spec):
        return file_field(key, spec, settings)
    return loosely_selected(source, choose_variable(source, spec, f"`{key}`"), settings.select)


def names_file(source: Source, spec: str) -> bool:
    """Return whether a spec names a file. A variable of `source` outranks a file of that name."""
    is_path = download.is_remote(spec) or Path(spec).exists() or re.search(r"[/\\.*:]", spec)
    return bool(is_path) and not find_variable(source, spec)


def file_field(key: str, spec: str, settings: DataSettings) -> Field:
    """Open the field that `file` or `file:name` names. `key` is the setting that gave it."""
    path, name = split_variable(spec)
    source = open_source(path, settings)
    chosen = choose_variable(source, name, f"`{key}` ({source.origin}:NAME)")
    return loosely_selected(source, chosen, settings.select)


def loosely_selected(source: Source, name: str, select: Selection) -> Field:
    """Return a variable, applying only those parts of `select` that it has dimensions for.

    An error field often lacks the members or levels of the field that it describes.
    """
    try:
        return source.field(name, select)
    except UnknownDimensionError as error:
        rest = {key: value for key, value in select.items() if key != error.key}
        return loosely_selected(source, name, rest)


def _companion_keys() -> list[str]:
    """Return the layers that have one value an observation, which are all but the matrices."""
    return [key for key, layer in OBSERVATION_LAYERS.items() if layer.measure in _CONVERTERS]


def _as_amount(key: str, amount: Field, main: Field) -> Field:
    """Convert a field to its layer's units. One without units is taken to be in them already."""
    layer = OBSERVATION_LAYERS[key]
    factor = 1.0 if amount.units == "1" else units.conversion_factor(amount.units, layer.units)
    if not factor:
        raise _wrong_units(amount, key, layer.advice)
    return _converted(amount, layer.units, factor)


def _as_counts(key: str, counts: Field, main: Field) -> Field:
    """Return a field of counts as it is, or refuse one whose units show it to be something else."""
    if units.is_plain_number(counts.units):
        return counts
    if counts.units != main.units:
        raise _wrong_units(counts, key, OBSERVATION_LAYERS[key].advice)
    # xarray's `count` keeps the units of what it counted, so only the numbers can tell.
    return replace(counts, read=partial(_read_whole_numbers, key, counts))


def _read_whole_numbers(key: str, counts: Field, steps: Indices, window: Window) -> Floats:
    """Read counts, and refuse any with a fraction."""
    values = counts.read(steps, window)
    if (values % 1 > 0).any():
        raise _wrong_units(counts, key, OBSERVATION_LAYERS[key].advice)
    return values


def _as_error_sd(key: str, error: Field, main: Field) -> Field:
    """Convert an error's sd or variance to an sd in the units of the `main` field.

    Units decide, if both fields have them. Otherwise the error is taken for an sd, unless its
    units or its name say that it is none.
    """
    advice = f"Give a standard deviation in the units of {main.name}"
    if main.units != "1" and error.units != "1":
        if factor := units.conversion_factor(error.units, main.units):
            return _converted(error, main.units, factor)
        if factor := units.conversion_factor(error.units, units.square_of(main.units)):
            return _converted(error, main.units, factor, is_variance=True)
        if not _MULTIPLE_OF_SIGMA.fullmatch(error.units):
            raise _wrong_units(error, key, f"{advice}, {main.units}")
    elif _NOT_THE_VALUES_OWN.search(error.units):
        raise _wrong_units(error, key, f"{advice}, and say what those are")
    elif error.units != "1":
        log.warning(
            "%s: %s has no units, so they are taken to be those of its error, %s.",
            main.origin,
            main.name,
            error.units,
        )
    is_named_variance = _NAMES_A_VARIANCE.search(f"{error.long_name}_{error.name}")
    is_named_sd = _NAMES_AN_SD.search(f"{error.long_name} {error.name}")
    if is_named_variance and not is_named_sd:
        raise InputError(
            f"{error.origin}: `{key}` ({error.name}) is named as a variance. {advice}, or give "
            "both variables units."
        )
    return error


# Each takes a layer's key, its field and the main field, and returns the field in crugp's units.
_CONVERTERS: dict[Measure, Callable[[str, Field, Field], Field]] = {
    Measure.AMOUNT: _as_amount,
    Measure.COUNT: _as_counts,
    Measure.ERROR_SD: _as_error_sd,
}


@dataclass(frozen=True)
class _Conversion:
    """A field's `read`, times a factor. Of a variance, it then takes the square root."""

    read: Callable[[Indices, Window], Floats]
    factor: float
    is_variance: bool

    def __call__(self, steps: Indices, window: Window) -> Floats:
        values = self.read(steps, window) * self.factor
        # A negative variance keeps its sign, to be refused like a negative sd.
        return np.copysign(np.sqrt(np.abs(values)), values) if self.is_variance else values


def _converted(field: Field, wanted: str, factor: float, is_variance: bool = False) -> Field:
    """Return a field in the `wanted` units, and say so if its numbers change."""
    if factor == 1 and not is_variance:
        return field
    result = f"a standard deviation in {wanted}" if is_variance else wanted
    log.info("%s: converting %s from %s to %s.", field.origin, field.name, field.units, result)
    return replace(field, units=wanted, read=_Conversion(field.read, factor, is_variance))


def _wrong_units(field: Field, key: str, advice: str) -> InputError:
    return InputError(f"{field.origin}: `{key}` ({field.name}) is in {field.units}. {advice}.")
