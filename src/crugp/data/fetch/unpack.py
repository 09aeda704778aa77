"""Open compressed files, and zip and tar archives, into a scratch folder, within limits."""

import atexit
import bz2
import gzip
import lzma
import re
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, Any

from crugp.data import limits
from crugp.data.fetch import formats
from crugp.errors import InputError

_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)
_COMPRESSIONS: dict[str, Callable[[Path], Any]] = {
    "gzip": gzip.open,
    "bzip2": bz2.open,
    "xz": lzma.open,
}


@dataclass(frozen=True)
class File:
    """A readable file, with the name that the user knows it by."""

    path: Path
    origin: str
    kind: str


def unpacked(paths: Sequence[Path]) -> list[File]:
    """The files themselves, or what they hold. Unpacked copies last until the process ends."""
    stores = set(formats.zarr_stores(paths))
    files = [File(store, str(store), "zarr") for store in sorted(stores)]
    allowance = _Allowance()
    for path in (path for path in paths if not stores or stores.isdisjoint(path.parents)):
        file = File(path, str(path), formats.kind_of(path))
        if opener := _COMPRESSIONS.get(file.kind):
            copy = scratch_folder() / path.stem
            with reporting_damage(file.origin), opener(path) as stream:
                if formats.kind_of_head(stream.read(formats.HEAD_BYTES)) == "tar":
                    file = File(path, file.origin, "tar")
                else:
                    stream.seek(0)
                    file = allowance.copy(stream, copy, file.origin)
        files += _extract(file, allowance) if file.kind in ("zip", "tar") else [file]
    return files


def gunzip(packed: Path, path: Path, origin: str) -> None:
    with reporting_damage(origin), gzip.open(packed) as stream:
        _Allowance().copy(stream, path, origin)  # type: ignore[arg-type]


def is_hidden(parts: Sequence[str]) -> bool:
    return any(
        part.startswith((".", "__MACOSX", "~$")) and part not in (".", *formats.ZARR_FILES)
        for part in parts
    )


def check_zip(file: File, most_bytes: int) -> None:
    """Hold a zip that another library will unpack to the limits."""
    with reporting_damage(file.origin), zipfile.ZipFile(file.path) as archive:
        sizes = [member.file_size for member in archive.infolist()]
    mend = "Save the part you need."
    limits.check(len(sizes), limits.ARCHIVE_MEMBERS, f"{file.origin}: members", mend)
    limits.check(sum(sizes), most_bytes, f"{file.origin}: unpacked size in bytes", mend)


class _Allowance:
    """What may still be unpacked: much of the grids, read lazily, and less of the rest."""

    def __init__(self) -> None:
        self.used = {True: 0, False: 0}

    def copy(self, stream: IO[bytes], path: Path, origin: str, declared: int = 0) -> File:
        block = stream.read(formats.HEAD_BYTES)
        kind = formats.kind_of_head(block)
        is_lazy = kind in ("netcdf", "grib", "tiff")
        limit = limits.UNPACKED_GRID_BYTES if is_lazy else limits.TEXT_BYTES
        what, mend = f"{origin}: unpacked size in bytes", "Unpack the part you need yourself."
        limits.check(self.used[is_lazy] + declared, limit, what, mend)
        with path.open("wb") as copy:
            while block:
                self.used[is_lazy] += len(block)
                limits.check(self.used[is_lazy], limit, what, mend)
                copy.write(block)
                block = stream.read(2**20)
        return File(path, origin, formats.kind_of(path) if kind == "zip" else kind)


def _extract(archive: File, allowance: _Allowance) -> list[File]:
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


def _zip_members(archive: File) -> Iterator[tuple[str, int, IO[bytes] | None]]:
    with zipfile.ZipFile(archive.path) as opened:
        for member in opened.infolist():
            _check_stays_inside(member.filename, archive)
            with opened.open(member) as stream:
                yield member.filename, member.file_size, None if member.is_dir() else stream


def _tar_members(archive: File) -> Iterator[tuple[str, int, IO[bytes] | None]]:
    with tarfile.open(archive.path) as opened:
        for member in opened:
            _check_stays_inside(member.name, archive)
            if member.issym() or member.islnk():
                _check_stays_inside(member.linkname, archive)
            yield member.name, member.size, opened.extractfile(member) if member.isfile() else None
        # tarfile takes a cut between two members for the end, which is really a block of zeros.
        opened.fileobj.seek(opened.offset)
        if opened.fileobj.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
            raise EOFError


def _check_stays_inside(name: str, archive: File) -> None:
    if re.match(r"[/\\]|[A-Za-z]:", name) or ".." in re.split(r"[/\\]", name):
        raise InputError(
            f"{archive.origin}: the member {name!r} escapes the archive's folder. "
            "Do not unpack it; get a clean copy."
        )


@contextmanager
def reporting_damage(origin: str) -> Iterator[None]:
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


def scratch_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="crugp-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)
