"""Tell what a file is from its first bytes, and whether a NetCDF file is all there."""

import math
import re
from pathlib import Path
from typing import BinaryIO

from crugp.errors import InputError
from crugp.text import preview

HEAD_BYTES = 4096

DESCRIPTIONS = {
    "empty": "an empty file",
    "html": "a web page",
    "grib": "a GRIB file",
    "spreadsheet": "a spreadsheet",
    "binary": "a binary file of another kind",
    "gzip": "a gzip file",
    "zip": "a zip archive",
    "tar": "a tar archive",
    "netcdf": "a NetCDF file",
    "station": "a station file",
    "text grid": "a text grid",
    "text": "plain text",
}

_HDF5 = b"\x89HDF\r\n\x1a\n"
_SIGNATURES = {
    "netcdf": (b"CDF\x01", b"CDF\x02", b"CDF\x05", _HDF5),
    "gzip": (b"\x1f\x8b",),
    "zip": (b"PK\x03\x04", b"PK\x05\x06"),
    "tar": (b"BZh9", b"\xfd7zXZ"),
    "grib": (b"GRIB",),
    "spreadsheet": (b"\xd0\xcf\x11\xe0",),
}
_TEXT_PATTERNS = {
    "empty": r"\A\s*\Z",
    "binary": r"[\x00-\x08]",
    "html": r"\A\s*<(!doctype|html|head|body|\?xml|!--|h1|title)",
    "station": r"\A(?=[\s\S]*^ *Lat *=)(?=[\s\S]*^ *Long *=)[\s\S]*^ *(Number *=|Obs:)",
    "text grid": r"\A\s*\d{4}[ \t]+\d\d?\b.*\n\s*[-+.\deE \t]{140}",
}


def kind_of(path: Path) -> str:
    """One of the keys of `DESCRIPTIONS`."""
    try:
        with path.open("rb") as stream:
            head = stream.read(HEAD_BYTES)
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}). Check the path.") from None
    kind = kind_of_head(head)
    return "spreadsheet" if kind == "zip" and path.suffix.lower() in (".xlsx", ".ods") else kind


def kind_of_head(head: bytes) -> str:
    for kind, signatures in _SIGNATURES.items():
        if head.startswith(signatures):
            return kind
    if head[257:262] == b"ustar":
        return "tar"
    text = preview(head)
    for kind, pattern in _TEXT_PATTERNS.items():
        if re.search(pattern, text, re.IGNORECASE | re.MULTILINE):
            return kind
    return "text"


def check_whole_netcdf(path: Path, origin: str) -> None:
    """Refuse a truncated file: the NetCDF library reads zeros past the end of a classic one."""
    size = path.stat().st_size
    with path.open("rb") as stream:
        try:
            is_hdf5 = stream.read(8) == _HDF5
            is_whole = size >= (_hdf5_size(stream) if is_hdf5 else _ClassicHeader(stream).size())
        except (EOFError, LookupError, OverflowError, OSError, ValueError):
            is_whole = False
    if not is_whole:
        raise InputError(
            f"{origin}: the NetCDF file is truncated or damaged ({size:,} bytes). "
            "Copy or download it again."
        )


def _hdf5_size(stream: BinaryIO) -> int:
    """The end-of-file address, which is the third in the superblock."""
    block = _HDF5 + stream.read(120)
    version = block[8]
    width, first = (block[9], 12) if version >= 2 else (block[13], 24 + 4 * version)
    return max(int.from_bytes(block[first + 2 * width : first + 3 * width], "little"), 128)


class _ClassicHeader:
    """A walk through the header of a CDF-1, CDF-2 or CDF-5 file."""

    _TYPE_BYTES = (0, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8)

    def __init__(self, stream: BinaryIO) -> None:
        self.stream = stream
        stream.seek(3)
        version = self._integer(1)
        self.count_bytes = 8 if version == 5 else 4
        self.offset_bytes = 4 if version == 1 else 8

    def size(self) -> int:
        """Where the last value ends."""
        records = self._count()
        if records == 256**self.count_bytes - 1:  # a stream, which does not say
            records = 0
        lengths = [self._dimension() for _ in self._list()]
        self._skip_attributes()
        variables = [self._variable(lengths) for _ in self._list()]
        slabs = [size for _, size, is_record in variables if is_record]
        stride = slabs[0] if len(slabs) == 1 else sum(size + -size % 4 for size in slabs)
        ends = [
            begin + size + (records - 1) * stride * is_record
            for begin, size, is_record in variables
        ]
        return max(ends, default=0)

    def _dimension(self) -> int:
        self._skip(self._count())
        return self._count()

    def _variable(self, lengths: list[int]) -> tuple[int, int, bool]:
        self._skip(self._count())
        shape = [lengths[self._count()] for _ in range(self._count())]
        self._skip_attributes()
        size = self._TYPE_BYTES[self._integer(4)] * math.prod(filter(None, shape))
        self._count()
        return self._integer(self.offset_bytes), size, 0 in shape

    def _skip_attributes(self) -> None:
        for _ in self._list():
            self._skip(self._count())
            self._skip(self._TYPE_BYTES[self._integer(4)] * self._count())

    def _list(self) -> range:
        self._integer(4)
        return range(self._count())

    def _skip(self, size: int) -> None:
        self.stream.seek(size + -size % 4, 1)

    def _count(self) -> int:
        return self._integer(self.count_bytes)

    def _integer(self, size: int) -> int:
        raw = self.stream.read(size)
        if len(raw) < size:
            raise EOFError
        return int.from_bytes(raw, "big")
