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
from crugp.data.readers.grids.geotiff import open_geotiff
from crugp.data.readers.grids.grib import open_grib
from crugp.data.readers.grids.netcdf import NetCDFSource, open_netcdf
from crugp.data.readers.grids.text_grid import TextGridSource
from crugp.data.readers.grids.zarr_store import open_zarr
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
# The overviews and masks that GDAL keeps beside a GeoTIFF, which are TIFFs themselves.
_OVERVIEW_NAME = re.compile(r"(?i)\.tiff?\.(ovr|msk)$")
# Kinds of file that lie beside data as notes.
_NOT_DATA = ("text", "empty", "binary", "html", "pdf", "image", "json")

# How many variables a message lists: enough to show all of nearly any file's.
_MOST_LISTED = 60


class Reader(NamedTuple):
    """How one kind of file is read.

    `open` takes the files, the source's name in messages, and the settings. It is also given any
    files of the kinds in `beside`.
    """

    open: Callable[[Sequence[File], str, DataSettings], Source]
    beside: Collection[str] = ()


def _lazily(open_file: Callable[[File], dict[str, xr.Dataset]]) -> Reader:
    """Make the reader of a format that xarray opens.

    `open_file` returns a file's undecoded datasets, each under the name that messages give it.
    """

    def open_all(files: Sequence[File], origin: str, _: DataSettings) -> Source:
        datasets: dict[str, xr.Dataset] = {}
        for file in progress(files, "Opening"):
            datasets |= open_file(file)
        return NetCDFSource(datasets, origin)

    return Reader(open_all)


# The keys are those of `formats.KINDS`. Where a source has several kinds, the first here is read.
READERS = {
    "netcdf": _lazily(open_netcdf),
    "station": Reader(
        lambda files, origin, settings: StationSource(files, origin, settings.grid),
        beside=formats.KINDS,
    ),
    "text grid": Reader(lambda files, origin, _: TextGridSource(files, origin)),
    "text": Reader(TableSource.open),
    "workbook": Reader(open_workbooks),
    "ghcnm": Reader(
        lambda files, origin, _: GHCNMonthlySource(files, origin),
        beside=["ghcnm inventory"],
    ),
    "zarr": _lazily(open_zarr),
    "grib": _lazily(open_grib),
    "tiff": _lazily(open_geotiff),
}


def files_of(source: str | None) -> list[Path]:
    """Return the files that a path, glob, URL or catalogue name stands for, fetched if need be."""
    if not source:
        raise InputError("No `source` is set. Give a path, a glob, a URL or a catalogue name.")
    return [download.fetch(source)] if download.is_remote(source) else download.local_files(source)


def open_source(origin: str | None, settings: DataSettings) -> Source:
    """Open a path, glob, URL or catalogue name with the reader that its files' content calls for.

    Files of other kinds, such as notes beside the data in a folder, are ignored with a warning.
    """
    files = unpacked(files_of(origin))
    origin = str(origin)
    # This comes before any check, as a damaged file among thousands of stations is only skipped.
    if _are_netcdf_stations(files):
        return READERS["station"].open(files, origin, settings)
    _check_named_netcdf(files)
    for kind, reader in READERS.items():
        own = _files_of_kind(files, kind)
        if not own:
            continue
        chosen = set(own) | {file for file in files if file.kind in reader.beside}
        ignored = sorted(Path(file.origin).name for file in set(files) - chosen)
        if ignored:
            log.warning("%s: ignoring other kinds of file: %s.", origin, listing(ignored))
        return reader.open([file for file in files if file in chosen], origin, settings)

    # Nothing can be read, so blame the file that was likeliest meant.
    named = [file for file in files if file.origin == origin]
    like_data = [file for file in files if file.kind not in _NOT_DATA]
    meant = (named or like_data or files)[0]
    raise formats.unreadable(meant.origin, meant.kind, "data that crugp reads")


def _are_netcdf_stations(files: Sequence[File]) -> bool:
    """Say whether the NetCDF files are CRUTEM5's stations. Two are tried, as one may be damaged."""
    netcdf = [file for file in files if file.kind == "netcdf"]
    return any(map(is_netcdf_station, netcdf[:2]))


def _check_named_netcdf(files: Sequence[File]) -> None:
    """Stop at a file that is named as NetCDF but is not, as after a failed download."""
    for file in files:
        if _NETCDF_NAME.search(file.origin) and file.kind != "netcdf":
            is_readable = file.kind in READERS and file.kind != "text"
            mend = "Rename it, and crugp will read it as that." if is_readable else ""
            raise formats.unreadable(file.origin, file.kind, "NetCDF", mend)


def _files_of_kind(files: Sequence[File], kind: str) -> list[File]:
    """Return the files that the reader of `kind` should read as data."""
    own = _text_tables(files) if kind == "text" else [file for file in files if file.kind == kind]
    return [file for file in own if not _OVERVIEW_NAME.search(file.origin)]


def _text_tables(files: Sequence[File]) -> list[File]:
    """Return the text files that are tables, unlike a README or a shapefile's .prj."""
    texts = [file for file in files if file.kind == "text"]
    named_as_tables = [file for file in texts if _TABLE_NAME.search(file.origin)]
    if named_as_tables:
        return named_as_tables
    has_no_other_data = all(file.kind in _NOT_DATA for file in files)
    return texts if has_no_other_data or any(map(has_header, texts)) else []


def source_of(data: DataObject, settings: DataSettings) -> Source:
    """Return an xarray or pandas object as a source, to be read by the same rules as a file."""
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
    """Return the variable `wanted`, or else the only candidate that is not `taken` for another job.

    `key` is the setting that a message tells the user to set.
    """
    names = source.variables()
    if wanted:
        if found := find_variable(source, wanted):
            return found
        raise InputError(
            f"{source.origin} has no numeric variable {wanted} to map. Set {key} to one of: "
            f"{listing(names, most=_MOST_LISTED) or '(it has none)'}."
        )
    candidates = [name for name in source.candidates() if name not in taken]
    if not candidates:
        raise InputError(
            f"{source.origin} has no values to read for {key}. Add a column or variable of numbers."
        )
    if len(candidates) > 1:
        raise InputError(
            f"{source.origin} has several variables. Set {key} to one of: "
            f"{listing(candidates, most=_MOST_LISTED)}."
        )
    if len(names) > 1:
        log.info("%s: reading %s, the only likely variable.", source.origin, candidates[0])
    return candidates[0]


def find_variable(source: Source, wanted: str) -> str | None:
    """Return the source's own name for `wanted`, or None. "Temp (K)" also answers to "temp"."""
    names = source.variables()
    if found := find_name(wanted, names):
        return found
    by_bare_name = {split_units(name)[0]: name for name in names}
    return by_bare_name.get(find_name(wanted, by_bare_name) or "")
