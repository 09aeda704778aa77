"""Choose the reader for a source, and a variable in it."""

import logging
import re
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias

import pandas as pd
import xarray as xr

from crugp.config.data import DataSettings
from crugp.data.fetch import download, formats
from crugp.data.fetch.unpack import File, unpacked
from crugp.data.field import Source, find_name, listing
from crugp.data.readers.grids.backends import open_geotiff, open_zarr
from crugp.data.readers.grids.grib import open_grib
from crugp.data.readers.grids.netcdf import NetCDFSource, open_netcdf
from crugp.data.readers.grids.text_grid import TextGridSource
from crugp.data.readers.stations.ghcn_monthly import GHCNMonthlySource
from crugp.data.readers.stations.station_files import StationSource
from crugp.data.readers.stations.station_records import is_netcdf_station
from crugp.data.readers.tables.columns import split_units
from crugp.data.readers.tables.delimited import has_header
from crugp.data.readers.tables.table import TableSource
from crugp.data.readers.tables.workbook import open_workbooks
from crugp.errors import InputError
from crugp.progress import progress

log = logging.getLogger(__name__)

DataObject: TypeAlias = xr.DataArray | xr.Dataset | pd.DataFrame

_NETCDF_NAME = re.compile(r"(?i)\.(nc4?|cdf)(\.(gz|bz2|xz))?$")
_TABLE_NAME = re.compile(r"(?i)\.[ct]sv(\.(gz|bz2|xz))?$")
_NOT_DATA = ("text", "empty", "binary", "html", "pdf", "image", "json")
_OVERVIEW_NAME = re.compile(r"(?i)\.tiff?\.(ovr|msk)$")  # TIFFs that GDAL keeps beside one


def files_of(source: str | None) -> list[Path]:
    if not source:
        raise InputError("No `source` is set. Give a path, a glob, a URL or a catalogue name.")
    return [download.fetch(source)] if download.is_remote(source) else download.local_files(source)


class Reader(NamedTuple):
    open: Callable[[Sequence[File], str, DataSettings], Source]
    beside: Collection[str] = ()  # other kinds of file that it is given too


def _lazily(open_file: Callable[[File], dict[str, xr.Dataset]]) -> Reader:
    """For a format that xarray opens. `open_file` names each dataset as messages should."""

    def open_all(files: Sequence[File], origin: str, _: DataSettings) -> Source:
        opened = (open_file(file) for file in progress(files, "Opening"))
        return NetCDFSource({name: each for own in opened for name, each in own.items()}, origin)

    return Reader(open_all)


_STATIONS = Reader(
    lambda files, origin, keys: StationSource(files, origin, keys.grid), formats.KINDS
)
# By the keys of `formats.KINDS`. Where a source has several kinds, the first of these is read.
READERS = {
    "netcdf": _lazily(open_netcdf),
    "station": _STATIONS,
    "text grid": Reader(lambda files, origin, _: TextGridSource(files, origin)),
    "text": Reader(TableSource.open),
    "workbook": Reader(open_workbooks),
    "ghcnm": Reader(lambda files, origin, _: GHCNMonthlySource(files, origin), ["ghcnm inventory"]),
    "zarr": _lazily(open_zarr),
    "grib": _lazily(open_grib),
    "tiff": _lazily(open_geotiff),
}


def open_source(origin: str | None, settings: DataSettings) -> Source:
    """Files are known by their content. Notes beside the data in a folder are ignored."""
    files = unpacked(files_of(origin))
    origin = str(origin)
    # Among thousands of stations, a damaged file is skipped and counted.
    if any(map(is_netcdf_station, [file for file in files if file.kind == "netcdf"][:2])):
        return _STATIONS.open(files, origin, settings)
    for file in files:
        if _NETCDF_NAME.search(file.origin) and file.kind != "netcdf":
            is_read = file.kind in READERS and file.kind != "text"
            mend = "Rename it, and crugp will read it as that." * is_read
            raise formats.unreadable(file.origin, file.kind, "NetCDF", mend)
    for kind, reader in READERS.items():
        own = _tables(files) if kind == "text" else [file for file in files if file.kind == kind]
        if own := [file for file in own if not _OVERVIEW_NAME.search(file.origin)]:
            chosen = {*own, *(file for file in files if file.kind in reader.beside)}
            if ignored := sorted(Path(file.origin).name for file in set(files) - chosen):
                log.warning("%s: ignoring other kinds of file: %s.", origin, listing(ignored))
            return reader.open([file for file in files if file in chosen], origin, settings)
    named = [file for file in files if file.origin == origin]
    first = (named or [file for file in files if file.kind not in _NOT_DATA] or files)[0]
    raise formats.unreadable(first.origin, first.kind, "data that crugp reads")


def _tables(files: Sequence[File]) -> list[File]:
    """Text beside data of another kind, as a shapefile's .prj, may be no table."""
    texts = [file for file in files if file.kind == "text"]
    if named := [file for file in texts if _TABLE_NAME.search(file.origin)]:
        return named
    is_alone = all(file.kind in _NOT_DATA for file in files)
    return texts if is_alone or any(map(has_header, texts)) else []


def source_of(data: DataObject, settings: DataSettings) -> Source:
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
