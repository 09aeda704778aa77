"""Choose the reader for a source, and the variables that the settings name."""

import logging
from collections.abc import Collection
from pathlib import Path
from typing import TypeAlias

import pandas as pd
import xarray as xr

from crugp.config.data import DataSettings
from crugp.data.fetch import download, formats
from crugp.data.fetch.catalogue import CATALOGUE
from crugp.data.fetch.unpack import File, unpacked
from crugp.data.field import Field, Selection, Source, UnknownDimensionError, find_name, listing
from crugp.data.readers.columns import split_units
from crugp.data.readers.netcdf import NetCDFSource
from crugp.data.readers.station_files import StationSource
from crugp.data.readers.table import TableSource
from crugp.data.readers.text_grid import TextGridSource
from crugp.errors import InputError

log = logging.getLogger(__name__)

Data: TypeAlias = xr.DataArray | xr.Dataset | pd.DataFrame

COMPANION_KEYS = ("counts", "observation_error", "location_variance")
_NETCDF_SUFFIXES = (".nc", ".nc4", ".nc.gz", ".cdf")
_TABLE_SUFFIXES = (".csv", ".tsv", ".csv.gz", ".tsv.gz")


def files_of(source: str | None) -> list[Path]:
    if not source:
        raise InputError("No `source` is set. Give a path, a glob, a URL or a catalogue name.")
    return [download.fetch(source)] if download.is_remote(source) else download.local_files(source)


def open_source(origin: str | None, settings: DataSettings) -> Source:
    """Files are known by their content. Notes beside the data in a folder are ignored."""
    files = unpacked(files_of(origin))
    origin = str(origin)
    for file in files:
        if file.origin.lower().endswith(_NETCDF_SUFFIXES) and file.kind != "netcdf":
            raise _unreadable(file, "NetCDF")

    def of_kind(kind: str) -> list[File]:
        return [file for file in files if file.kind == kind]

    def used(chosen: list[File]) -> list[File]:
        if ignored := [Path(file.origin).name for file in set(files) - set(chosen)]:
            log.warning("%s: ignoring other kinds of file: %s.", origin, listing(sorted(ignored)))
        return chosen

    if netcdf := of_kind("netcdf"):
        return NetCDFSource.open(used(netcdf), origin)
    if of_kind("station"):
        return StationSource(files, origin, settings.grid)
    if grids := of_kind("text grid"):
        return TextGridSource(used(grids), origin)
    if texts := of_kind("text"):
        tables = [file for file in texts if file.origin.lower().endswith(_TABLE_SUFFIXES)]
        return TableSource.open(used(tables or texts), origin, settings.date_format)
    raise _unreadable(files[0], "NetCDF, a table or a station file")


def source_of(data: Data, settings: DataSettings) -> Source:
    origin = "the data"
    if isinstance(data, pd.DataFrame):
        return TableSource.of(data, origin, settings.date_format)
    if isinstance(data, xr.DataArray):
        is_named = isinstance(data.name, str) and data.name not in data.coords
        data = data.to_dataset(name=data.name if is_named else "value")
    if not isinstance(data, xr.Dataset):
        raise InputError(
            f"Cannot read a {type(data).__name__}. Give an xarray DataArray or Dataset, or a "
            "pandas DataFrame."
        )
    return NetCDFSource({origin: data}, origin)


def main_field(source: Source, settings: DataSettings) -> Field:
    wanted = settings.variable
    entry = CATALOGUE.get((settings.source or "").lower())
    if not wanted and entry and entry.variable in source.variables():
        wanted = entry.variable
    taken = [getattr(settings, key) for key in COMPANION_KEYS]
    taken = [_find(source, spec) for spec in taken if isinstance(spec, str)]
    return source.field(choose_variable(source, wanted, "`variable`", taken), settings.select)


def companion_fields(source: Source, field: Field, settings: DataSettings) -> dict[str, Field]:
    """The per-observation counts, errors and location variances that the settings name."""
    companions = {"counts": field.counts} if field.counts else {}
    for key in COMPANION_KEYS:
        spec = getattr(settings, key)
        if isinstance(spec, str):
            companions[key] = _companion(source, field, key, spec, settings)
        elif spec is None and isinstance(source, TableSource):
            for name in set(source.named(key)) & set(source.variables()) - {field.name}:
                log.warning(
                    "%s: %s is not used unless you set `%s: %s`.", source.origin, name, key, name
                )
    variance = companions.get("location_variance")
    if (
        variance
        and variance.units != "1"
        and not variance.units.lower().startswith(("km", "kilom"))
    ):
        raise InputError(
            f"{variance.origin}: `location_variance` ({variance.name}) is in {variance.units}. "
            "Give it in km²."
        )
    return companions


def choose_variable(
    source: Source, wanted: str | None, key: str, taken: Collection[str | None] = ()
) -> str:
    """The variable named, or else the only candidate that is not `taken` for another job."""
    names = source.variables()
    if wanted:
        if found := _find(source, wanted):
            return found
        raise InputError(
            f"{source.origin} has no numeric variable {wanted} to map. Set {key} to one of: "
            f"{listing(names, most=60) or '(it has none)'}."
        )
    candidates = [name for name in source.candidates() if name not in taken]
    if not candidates:
        raise InputError(
            f"{source.origin} has no values to read for {key}. Add a column or variable of numbers."
        )
    if len(candidates) > 1:
        raise InputError(
            f"{source.origin} has several variables. Set {key} to one of: "
            f"{listing(candidates, most=60)}."
        )
    if len(names) > 1:
        log.info("%s: reading %s, the only likely variable.", source.origin, candidates[0])
    return candidates[0]


def _find(source: Source, wanted: str) -> str | None:
    """A column headed "Temp (K)" also answers to "temp"."""
    names = source.variables()
    bare = {split_units(name)[0]: name for name in names}
    return find_name(wanted, names) or bare.get(find_name(wanted, bare) or "")


def _companion(source: Source, field: Field, key: str, spec: str, settings: DataSettings) -> Field:
    """`spec` is `name`, `file` or `file:name`."""
    path, _, name = spec.rpartition(":")
    if _find(source, spec):
        name = spec
    elif path and "/" not in name and "\\" not in name:
        source = open_source(path, settings)
    elif download.is_remote(spec) or Path(spec).exists() or any(sign in spec for sign in "/\\.*"):
        source, name = open_source(spec, settings), ""
    hint = f"`{key}`" if name == spec else f"`{key}` ({source.origin}:NAME)"
    return _loosely_selected(source, choose_variable(source, name, hint), settings.select)


def _loosely_selected(source: Source, name: str, select: Selection) -> Field:
    """An error field often lacks the members or levels of the field that it describes."""
    try:
        return source.field(name, select)
    except UnknownDimensionError as error:
        rest = {key: value for key, value in select.items() if key != error.key}
        return _loosely_selected(source, name, rest)


def _unreadable(file: File, expected: str) -> InputError:
    mend = {
        "spreadsheet": "Save it as CSV.",
        "grib": "Convert it, as with `cdo -f nc copy`.",
        "text": "If it is a table, name it .csv; else copy or download it again.",
    }.get(file.kind, "Check the path, or copy or download it again.")
    return InputError(f"{file.origin} is {formats.DESCRIPTIONS[file.kind]}, not {expected}. {mend}")
