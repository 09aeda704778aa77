"""Open compressed files, and zip and tar archives, into a scratch folder, within limits."""

import bz2
import gzip
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from crugp.data import limits
from crugp.data.fetch import formats
from crugp.data.fetch.scratch import scratch_folder
from crugp.errors import InputError

_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)
_COMPRESSIONS: dict[str, Callable[[Path], Any]] = {
    "gzip": gzip.open,
    "bzip2": bz2.open,
    "xz": lzma.open,
}
# The kinds of file that are read a part at a time, and so may be larger than memory.
_GRID_KINDS = ("netcdf", "grib", "tiff")
# Bytes copied at once: enough to make the calls cheap, and few to write past a limit.
_BLOCK_BYTES = 2**20


@dataclass(frozen=True)
class File:
    """A readable file. `origin` is the name that the user knows it by, as "data.zip/a.csv"."""

    path: Path
    origin: str
    kind: str  # One of the keys of `formats.KINDS`.


class _ArchiveMember(NamedTuple):
    """One entry of a zip or tar archive."""

    name: str
    declared_bytes: int
    stream: IO[bytes] | None  # None for a folder or a link.


def unpacked(paths: Sequence[Path]) -> list[File]:
    """Return the files themselves, or what they hold if they are compressed or are archives.

    The files of a Zarr store count as one. Unpacked copies last until the process ends.
    """
    stores = set(formats.zarr_stores(paths))
    files = [File(store, str(store), "zarr") for store in sorted(stores)]
    allowance = _Allowance()
    for path in paths:
        if stores and not stores.isdisjoint(path.parents):
            continue  # It is a part of a store.
        file = File(path, str(path), formats.kind_of(path))
        if file.kind in _COMPRESSIONS:
            file = _decompressed(file, allowance)
        files += _extract(file, allowance) if file.kind in ("zip", "tar") else [file]
    return files


def gunzip(packed: Path, path: Path, origin: str) -> None:
    """Write what a gzip file holds to `path`, or refuse it if it is damaged or too large."""
    with reporting_damage(origin), gzip.open(packed) as stream:
        _Allowance().copy(stream, path, origin)  # type: ignore[arg-type]


def is_hidden(parts: Sequence[str]) -> bool:
    """Return whether a path with these parts is a system's or an editor's file, and not data."""
    return any(
        part.startswith((".", "__MACOSX", "~$")) and part not in (".", *formats.ZARR_FILES)
        for part in parts
    )


def check_zip(file: File, most_bytes: int) -> None:
    """Refuse a zip, which another library is to unpack, if it declares too much."""
    with reporting_damage(file.origin), zipfile.ZipFile(file.path) as archive:
        sizes = [member.file_size for member in archive.infolist()]
    mend = "Save the part you need."
    limits.check(len(sizes), limits.ARCHIVE_MEMBERS, f"{file.origin}: members", mend)
    limits.check(sum(sizes), most_bytes, f"{file.origin}: unpacked size in bytes", mend)


class _Allowance:
    """Copies what one source unpacks to, and refuses it once the total passes a limit.

    Grids and other files are totalled apart, as grids have the larger limit.
    """

    def __init__(self) -> None:
        self._bytes_written = {"grids": 0, "others": 0}

    def copy(self, stream: IO[bytes], path: Path, origin: str, declared_bytes: int = 0) -> File:
        """Write a stream to `path`. Its declared size is checked first, but is not trusted."""
        block = stream.read(formats.HEAD_BYTES)
        kind = formats.kind_of_head(block)
        group = "grids" if kind in _GRID_KINDS else "others"
        self._check(group, declared_bytes, origin)
        with path.open("wb") as copy:
            while block:
                self._check(group, len(block), origin)
                self._bytes_written[group] += copy.write(block)
                block = stream.read(_BLOCK_BYTES)
        # Only the whole of a zip tells a workbook or a Zarr store from an archive.
        return File(path, origin, formats.kind_of(path) if kind == "zip" else kind)

    def _check(self, group: str, more_bytes: int, origin: str) -> None:
        """Refuse to go on if so many more bytes would take a group's total past its limit."""
        limits.check(
            count=self._bytes_written[group] + more_bytes,
            limit=limits.UNPACKED_GRID_BYTES if group == "grids" else limits.TEXT_BYTES,
            what=f"{origin}: unpacked size in bytes",
            mend="Unpack the part you need yourself.",
        )


def _decompressed(file: File, allowance: _Allowance) -> File:
    """Return a copy of what a compressed file holds. A tar needs none, as tarfile can read it."""
    with reporting_damage(file.origin), _COMPRESSIONS[file.kind](file.path) as stream:
        if formats.kind_of_head(stream.read(formats.HEAD_BYTES)) == "tar":
            return File(file.path, file.origin, "tar")
        stream.seek(0)
        return allowance.copy(stream, scratch_folder() / file.path.stem, file.origin)


def _extract(archive: File, allowance: _Allowance) -> list[File]:
    """Copy an archive's visible files to a scratch folder, and return them sorted by name."""
    folder = scratch_folder()
    files = []
    members = _zip_members if archive.kind == "zip" else _tar_members
    with reporting_damage(archive.origin):
        for number, (name, size, stream) in enumerate(members(archive), start=1):
            what = f"{archive.origin}: members"
            limits.check(number, limits.ARCHIVE_MEMBERS, what, "Pack only the files you need.")
            if PurePosixPath(name).name in formats.ZARR_FILES:
                raise InputError(f"{archive.origin} holds a Zarr store. Unpack it first.")
            if stream and not is_hidden(name.split("/")):
                # Copies are numbered, so no name from the archive ever reaches the file system.
                origin = f"{archive.origin}/{name}"
                files.append(allowance.copy(stream, folder / str(number), origin, size))
    if not files:
        raise InputError(f"{archive.origin}: the archive holds no files. Check the path.")
    return sorted(files, key=lambda file: file.origin)


def _zip_members(archive: File) -> Iterator[_ArchiveMember]:
    """Yield the entries of a zip. Each can be read only until the next is asked for."""
    with zipfile.ZipFile(archive.path) as opened:
        for member in opened.infolist():
            _check_stays_inside(member.filename, archive)
            with opened.open(member) as stream:
                content = None if member.is_dir() else stream
                yield _ArchiveMember(member.filename, member.file_size, content)


def _tar_members(archive: File) -> Iterator[_ArchiveMember]:
    """Yield the entries of a tar, which may be compressed, and check that it is whole."""
    with tarfile.open(archive.path) as opened:
        for member in opened:
            _check_stays_inside(member.name, archive)
            if member.issym() or member.islnk():
                _check_stays_inside(member.linkname, archive)
            content = opened.extractfile(member) if member.isfile() else None
            yield _ArchiveMember(member.name, member.size, content)
        # tarfile takes a cut between two members for the end, which is really a block of zeros.
        opened.fileobj.seek(opened.offset)
        if opened.fileobj.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
            raise EOFError


def _check_stays_inside(name: str, archive: File) -> None:
    """Refuse an archive with a member's name that is absolute or climbs out of its folder."""
    if re.match(r"[/\\]|[A-Za-z]:", name) or ".." in re.split(r"[/\\]", name):
        raise InputError(
            f"{archive.origin}: the member {name!r} escapes the archive's folder. "
            "Do not unpack it; get a clean copy."
        )


@contextmanager
def reporting_damage(origin: str) -> Iterator[None]:
    """Turn the errors of unpacking, inside the block, into ones that name the file and a mend."""
    try:
        yield
    except (*_DAMAGE, OSError, RuntimeError) as error:
        # bz2 and gzip report damage as an OSError with no number.
        if isinstance(error, _DAMAGE) or (isinstance(error, OSError) and error.errno is None):
            raise InputError(
                f"{origin}: the packed file is truncated or damaged. Copy or download it again."
            ) from None
        # A full disk, a password or an unknown compression.
        raise InputError(f"{origin}: cannot unpack it ({error}). Unpack it yourself.") from None
