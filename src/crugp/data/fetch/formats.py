"""Tell what a file is from its first bytes, and whether a NetCDF file is all there."""

import re
import zipfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path, PurePath, PurePosixPath
from typing import NamedTuple, TypeVar

from crugp.data.fetch.netcdf_size import declared_size
from crugp.errors import InputError
from crugp.text import preview

# How much of a file is read to tell its kind. A station file shows its own only after a header.
HEAD_BYTES = 4096
# The files that hold the metadata of a Zarr store, in versions 2 and 3.
ZARR_FILES = (".zgroup", ".zarray", ".zattrs", ".zmetadata", "zarr.json")
_AnyPath = TypeVar("_AnyPath", bound=PurePath)


class FileKind(NamedTuple):
    """A format: what messages call it, how to know it, and what to do if it cannot be used."""

    description: str
    # Bytes must match the start of a binary file. Text is searched for, in any letter case.
    pattern: bytes | str = ""
    mend: str = "Check the path, or copy or download it again."


_CSV = "Save it as CSV."
_NETCDF = "Convert it to NetCDF."
_UNPACK = "Unpack it first."
_GDAL = "Convert it, as with `gdal_translate -of netCDF`."
_OGR = "Save its points as CSV, with lon and lat columns."

# The first match wins.
KINDS = {
    "netcdf": FileKind("a NetCDF file", rb"CDF[\x01\x02\x05]|\x89HDF\r\n\x1a\n"),
    "gzip": FileKind("a gzip file", rb"\x1f\x8b", _UNPACK),
    "bzip2": FileKind("a bzip2 file", rb"BZh[1-9](1AY&SY|\x17rE8P)", _UNPACK),
    "xz": FileKind("an xz file", rb"\xfd7zXZ", _UNPACK),
    # This is .xls. An .xlsx is a zip, which `_zip_kind` tells from others.
    "workbook": FileKind("an Excel workbook", rb"\xd0\xcf\x11\xe0"),
    "spreadsheet": FileKind(
        "an OpenDocument or binary Excel spreadsheet",
        rb"PK\x03\x04.{26}mimetypeapplication/vnd.oasis.opendocument.spr",
        "Save it as .xlsx or CSV.",
    ),
    "npy": FileKind(
        "a NumPy file", rb"\x93NUMPY|PK\x03\x04.{26}\w+\.npy", "Save it as CSV or NetCDF."
    ),
    "zip": FileKind("a zip archive", rb"PK\x03\x04|PK\x05\x06", _UNPACK),
    "tar": FileKind("a tar archive", rb".{257}ustar", _UNPACK),
    "zstd": FileKind("a Zstandard file", rb"\x28\xb5\x2f\xfd", _UNPACK),
    "lz4": FileKind("an LZ4 file", rb"\x04\x22\x4d\x18", _UNPACK),
    "compress": FileKind("a Unix compress (.Z) file", rb"\x1f\x9d", _UNPACK),
    "7z": FileKind("a 7-Zip archive", rb"7z\xbc\xaf", _UNPACK),
    "rar": FileKind("a RAR archive", rb"Rar!\x1a", _UNPACK),
    "grib": FileKind("a GRIB file", rb".{0,128}?GRIB"),
    "bufr": FileKind("a BUFR file", rb".{0,128}?BUFR", _CSV),
    "hdf4": FileKind("an HDF4 file", rb"\x0e\x03\x13\x01", _NETCDF),
    "pp": FileKind("a Met Office PP file", rb"\0\0\x01\0.{256}\0\0\x01\0", _NETCDF),
    "tiff": FileKind("a TIFF or GeoTIFF file", rb"II[*+]\0|MM\0[*+]"),
    "parquet": FileKind("a Parquet file", rb"PAR1", _CSV),
    "arrow": FileKind("an Arrow or Feather file", rb"ARROW1|FEA1", _CSV),
    "shapefile": FileKind("a shapefile", rb"\0\0\x27\x0a", _OGR),
    "sqlite": FileKind("an SQLite or GeoPackage file", rb"SQLite format 3", _OGR),
    "matlab": FileKind("a MATLAB file", rb"MATLAB \d", "Save it as CSV or NetCDF."),
    "r": FileKind("an R data file", rb"RD[XAB][23]\n|X\n\0\0\0[\x02\x03]", _CSV),
    "statistics": FileKind(
        "a Stata or SPSS file", rb"<stata_dta>|\$FL[23]|[\x71-\x73][\x01\x02]\x01\0", _CSV
    ),
    "pickle": FileKind("a Python pickle", rb"\x80[\x02-\x05]", "Save it as CSV or NetCDF."),
    "image": FileKind(
        "a picture (PNG, JPEG or GIF)", rb"\x89PNG|\xff\xd8\xff|GIF8", "Give the data."
    ),
    "pdf": FileKind("a PDF document", r"\A%PDF-", "Give the data."),
    "empty": FileKind("an empty file", r"\A\s*\Z"),
    "binary": FileKind(
        "a binary file of another kind",
        r"([\x00-\x08][^\x00-\x08]*){3}|\A.?[\x00-\x08]",
        "Save it as CSV or NetCDF.",
    ),
    "kml": FileKind("a KML file", r"\A\s*<[\s\S]{0,300}?(?<=<)kml\b", _OGR),
    "html": FileKind(
        "a web page or other XML", r"\A\s*<(!doctype|html|head|body|\?xml|!--|h1|title)"
    ),
    "json": FileKind(
        "a JSON or GeoJSON file", r'\A\s*(\[\s*)*\{\s*"[^"\n]*"\s*:|\A\s*\[\s*\[', _CSV
    ),
    "cdl": FileKind("CDL, the text form of NetCDF", r"\Anetcdf .*\{", "Convert it with `ncgen`."),
    "esri": FileKind("an Esri ASCII grid", r"\A\s*ncols\s+\d+\s+nrows", _GDAL),
    "ghcnm": FileKind("a GHCN-Monthly data file", r"\A\s*[-\w]{11}\d{4}T(AVG|MAX|MIN)[- \d]{5}"),
    "ghcnm inventory": FileKind(
        "a GHCN inventory of stations",
        r"\A\s*[-\w]{11} [- \d]{3}\.\d{4} [- \d]{4}\.\d{4} ",
        "Give its .dat file, or the folder with both.",
    ),
    "ghcnd": FileKind("a GHCN-Daily station file", r"\A\w{11}\d{6}[A-Z]\w{3}[- \d]{5}", _OGR),
    "zarr": FileKind("a Zarr store"),
    "station": FileKind(
        "a station file", r"\A(?=[\s\S]*^ *Lat *=)(?=[\s\S]*^ *Long *=)[\s\S]*^ *(Number *=|Obs:)"
    ),
    "text grid": FileKind("a text grid", r"\A\s*\d{4}[ \t]+\d\d?\b.*\n\s*[-+.\deE \t]{140}"),
    "text": FileKind("plain text", mend="If it is a table, name it .csv; else download it again."),
}
DESCRIPTIONS = {name: kind.description for name, kind in KINDS.items()}


def kind_of(path: Path) -> str:
    """Return the key in `KINDS` of what a file is, whatever its name says."""
    try:
        with path.open("rb") as stream:
            head = stream.read(HEAD_BYTES)
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}). Check the path.") from None
    kind = kind_of_head(head)
    return _zip_kind(path) if kind == "zip" else kind


def _zip_kind(path: Path) -> str:
    """Return what a zip is. Several formats are zips, which only their members tell apart."""
    with suppress(zipfile.BadZipFile, OSError, ValueError), zipfile.ZipFile(path) as archive:
        names = archive.namelist()
        if "xl/workbook.xml" in names:
            return "workbook"
        if "xl/workbook.bin" in names or path.suffix.lower() == ".ods":
            return "spreadsheet"
        if zarr_stores(map(PurePosixPath, names)):
            return "zarr"
    return "zip"


def kind_of_head(head: bytes) -> str:
    """Return the key in `KINDS` of what a file's first bytes show it to be."""
    text = preview(head)
    # Text may start with the letters of a binary signature, as a heading "GRIB" does.
    is_binary = re.search(rb"[\x00-\x08\x0e-\x19]|\ABZh", head)
    for name, kind in KINDS.items():
        pattern = kind.pattern
        if isinstance(pattern, bytes):
            if is_binary and re.match(pattern, head, re.DOTALL):
                return name
        elif pattern and re.search(pattern, text, re.IGNORECASE | re.MULTILINE):
            return name
    return "text"


def zarr_stores(files: Iterable[_AnyPath]) -> list[_AnyPath]:
    """Return the outermost folders that have Zarr's metadata among these files."""
    folders = {file.parent for file in files if file.name in ZARR_FILES}
    return sorted(folder for folder in folders if folders.isdisjoint(folder.parents))


def inventory_beside(path: Path) -> list[Path]:
    """Return the X.inv that goes with GHCN-Monthly's X.dat, compressed or not, if it is there."""
    match = re.fullmatch(r"(?P<stem>.*)\.dat(?P<packing>\.gz|\.bz2|\.xz)?", path.name)
    if not match:
        return []
    for ending in ("", match["packing"] or ".gz"):
        inventory = path.with_name(f"{match['stem']}.inv{ending}")
        if inventory.is_file() and kind_of(inventory) != "text":
            return [inventory]
    return []


def unreadable(origin: str, kind: str, expected: str, mend: str = "") -> InputError:
    """Return the error for a file of one `kind` where another was `expected`."""
    return InputError(
        f"{origin} is {DESCRIPTIONS[kind]}, not {expected}. {mend or KINDS[kind].mend}"
    )


def check_whole_netcdf(path: Path, origin: str) -> None:
    """Refuse a truncated file: the NetCDF library reads zeros past the end of a classic one."""
    size = path.stat().st_size
    with path.open("rb") as stream:
        try:
            is_whole = size >= declared_size(stream)
        except (EOFError, LookupError, OverflowError, OSError, ValueError):
            is_whole = False
    if not is_whole:
        raise InputError(
            f"{origin}: the NetCDF file is truncated or damaged ({size:,} bytes). "
            "Copy or download it again."
        )
