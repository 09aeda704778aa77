"""Choose the reader for a source, and a variable in it."""

import logging
import re
from collections.abc import Collection
from pathlib import Path
from typing import TypeAlias

import pandas as pd
import xarray as xr

from crugp.config.data import DataSettings
from crugp.data.fetch import download, formats
from crugp.data.fetch.unpack import File, unpacked
from crugp.data.field import Source, find_name, listing
from crugp.data.readers.columns import split_units
from crugp.data.readers.delimited import has_header
from crugp.data.readers.netcdf import NetCDFSource
from crugp.data.readers.station_files import StationSource
from crugp.data.readers.table import TableSource
from crugp.data.readers.text_grid import TextGridSource
from crugp.errors import InputError

log = logging.getLogger(__name__)

Data: TypeAlias = xr.DataArray | xr.Dataset | pd.DataFrame

_NETCDF_NAME = re.compile(r"(?i)\.(nc4?|cdf)(\.(gz|bz2|xz))?$")
_TABLE_NAME = re.compile(r"(?i)\.[ct]sv(\.(gz|bz2|xz))?$")
_NOT_DATA = ("text", "empty", "binary", "html", "pdf", "image", "json")
_EXPECTED = "NetCDF, a table or a station file"


def files_of(source: str | None) -> list[Path]:
    if not source:
        raise InputError("No `source` is set. Give a path, a glob, a URL or a catalogue name.")
    return [download.fetch(source)] if download.is_remote(source) else download.local_files(source)


def open_source(origin: str | None, settings: DataSettings) -> Source:
    """Files are known by their content. Notes beside the data in a folder are ignored."""
    if origin and formats.is_zarr(Path(origin)):
        raise formats.unreadable(origin, "zarr", _EXPECTED)
    files = unpacked(files_of(origin))
    origin = str(origin)
    for file in files:
        if _NETCDF_NAME.search(file.origin) and file.kind != "netcdf":
            raise formats.unreadable(file.origin, file.kind, "NetCDF")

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
    texts, others = of_kind("text"), [file for file in files if file.kind not in _NOT_DATA]
    # Text beside data of another kind, as a shapefile's .prj, may be no table.
    tables = [file for file in texts if _TABLE_NAME.search(file.origin)]
    if tables or (texts and (not others or any(map(has_header, texts)))):
        return TableSource.open(used(tables or texts), origin, settings)
    first = (others or files)[0]
    raise formats.unreadable(first.origin, first.kind, _EXPECTED)


def source_of(data: Data, settings: DataSettings) -> Source:
    origin = "the data"
    if isinstance(data, pd.DataFrame):
        return TableSource.of(data, origin, settings)
    if isinstance(data, xr.DataArray):
        is_named = isinstance(data.name, str) and data.name not in data.coords
        data = data.to_dataset(name=data.name if is_named else "value")
    if not isinstance(data, xr.Dataset):
        raise InputError(
            f"Cannot read a {type(data).__name__}. Give an xarray DataArray or Dataset, or a "
            "pandas DataFrame."
        )
    return NetCDFSource({origin: data}, origin)


def choose_variable(
    source: Source, wanted: str | None, key: str, taken: Collection[str | None] = ()
) -> str:
    """The variable named, or else the only candidate that is not `taken` for another job."""
    names = source.variables()
    if wanted:
        if found := find_variable(source, wanted):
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


def find_variable(source: Source, wanted: str) -> str | None:
    """A column headed "Temp (K)" also answers to "temp"."""
    names = source.variables()
    bare = {split_units(name)[0]: name for name in names}
    return find_name(wanted, names) or bare.get(find_name(wanted, bare) or "")
