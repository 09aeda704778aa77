"""Find the files behind a source, downloading them once if they are remote."""

import difflib
import glob
import hashlib
import logging
import os
import re
import shutil
from contextlib import suppress
from pathlib import Path, PurePosixPath
from urllib.parse import unquote

from crugp.data.fetch import formats, unpack
from crugp.data.fetch.catalogue import CATALOGUE, EXAMPLES
from crugp.data.fetch.credentials import is_url, masked, revealed, without_login
from crugp.data.fetch.transfer import transfer
from crugp.errors import InputError
from crugp.files import atomic, bundled, check_writable, scratch_beside, sha256

log = logging.getLogger(__name__)

CACHE = Path("data/raw")
# A URL's last part is cut to this many characters in a copy's name, which must fit in 255 bytes
# along with a digest and the endings of scratch files.
_LONGEST_NAME = 100
# How like a catalogue name a missing file's must be, from 0 to 1, to be taken for a slip. It lets
# one or two letters be wrong.
_LEAST_LIKENESS = 0.75


def is_remote(source: str) -> bool:
    """Return whether a source is one to download: a name in the catalogue, or a URL."""
    return source.lower() in CATALOGUE or is_url(source)


def cache_path(source: str, cache: Path = CACHE) -> Path:
    """Return where `fetch` keeps a source's newest version, without its gzip wrapping.

    >>> cache_path("gistemp").as_posix()
    'data/raw/gistemp250_GHCNv4.nc'
    """
    return _places(source, cache)[0]


def copy_of(source: str, cache: Path = CACHE) -> Path:
    """Return the path of the newest version in the cache, or else where the newest would go.

    A version that is there only gzipped counts, and its path is that of the unpacked file.
    """
    places = _places(source, cache)
    for place in places:
        if place.is_file() or _beside(place, "gz").is_file():
            return place
    return places[0]


def fetch(source: str, cache: Path = CACHE) -> Path:
    """Return the local copy of a catalogue name or URL, with its SHA-256 recorded beside it."""
    path = copy_of(source, cache)
    if not path.is_file():
        check_writable(path)
        packed = _beside(path, "gz")
        if packed.is_file():
            _install(packed, path, str(packed))
        else:
            path = _download_from_any(_addresses(source, cache))
    record = _beside(path, "sha256")
    is_recorded = record.is_file() and record.stat().st_mtime >= path.stat().st_ctime
    if not is_recorded and os.access(cache, os.W_OK):
        with atomic(record) as scratch:
            scratch.write_text(f"{sha256(path)}  {path.name}\n", encoding="utf-8")
    return path


def address_used(source: str, checksum: str) -> str:
    """Return the address that served a remote source's copy, which has this SHA-256.

    If someone put the copy in the cache themselves, return its path instead.
    """
    path = copy_of(source)
    with suppress(OSError, ValueError):
        recorded, address = _beside(path, "address").read_text(encoding="utf-8").split(maxsplit=1)
        if recorded == checksum:
            return address.strip()
    return path.as_posix()


def local_files(source: str) -> list[Path]:
    """Return the files behind a path, a folder, a glob or an example, sorted by name."""
    if source.lower() in EXAMPLES:
        return [bundled("data/example") / EXAMPLES[source.lower()]]
    path = Path(source).expanduser()
    # Path.glob takes no absolute patterns.
    matches = [path] if path.exists() else map(Path, glob.glob(str(path), recursive=True))  # noqa: PTH207
    files = sorted({file for match in matches for file in _visible_files(match)})
    if files:
        return files
    if path.is_dir():
        raise InputError(f"{source}: the folder holds no files. Check the path.")
    names = [*EXAMPLES, *CATALOGUE]
    if near := difflib.get_close_matches(source.lower(), names, n=1, cutoff=_LEAST_LIKENESS):
        raise InputError(f"{source}: no such file or catalogue name. Did you mean {near[0]}?")
    raise InputError(
        f"{source}: no such file. Give a path, a glob, an http(s) URL or one of {', '.join(names)}."
    )


def _visible_files(path: Path) -> list[Path]:
    """Return a folder's files at any depth, less the hidden ones; or a file and its inventory."""
    if not path.is_dir():
        return [path, *formats.inventory_beside(path)]
    return [
        file
        for file in path.rglob("*")
        if file.is_file() and not unpack.is_hidden(file.relative_to(path).parts)
    ]


def _beside(path: Path, suffix: str) -> Path:
    """Return the path with one more suffix, as `a.nc.sha256` for `a.nc`."""
    return path.with_name(f"{path.name}.{suffix}")


def _places(source: str, cache: Path) -> list[Path]:
    """Return the paths that a copy may have, the best first."""
    if entry := CATALOGUE.get(source.lower()):
        return [cache / name.removesuffix(".gz") for name in entry.file_names]
    # A copy that version 0.1 made is named after the URL with its credentials.
    return [cache / _file_name(url) for url in (masked(source), revealed(source))]


def _file_name(url: str) -> str:
    """Return a safe name for a URL's copy: its last part, with a digest of the whole URL."""
    without_query = re.split(r"[?#]", url)[0]
    last_part = unquote(without_query.rstrip("/").rpartition("/")[2])
    safe = re.sub(r"[^A-Za-z0-9._-]", "_", last_part).removesuffix(".gz")
    name = PurePosixPath(safe[-_LONGEST_NAME:].strip(".-") or "download")
    digest = hashlib.sha256(url.encode()).hexdigest()[:12]
    return f"{name.stem}-{digest}{name.suffix}"


def _addresses(source: str, cache: Path) -> dict[str, Path]:
    """Return each address to try, in order, with the path for what it serves."""
    entry = CATALOGUE.get(source.lower())
    if entry is None:
        return {revealed(source): cache_path(source, cache)}
    addresses = list(entry.addresses)
    if mirror := os.environ.get("CRUGP_MIRROR"):
        addresses = []
        for name in entry.file_names:
            # A mirror may hold a file as it was published, or unpacked.
            published = f"{mirror.rstrip('/')}/{name}"
            addresses += [published, published.removesuffix(".gz")]
    return {url: cache / url.rpartition("/")[2].removesuffix(".gz") for url in addresses}


def _download_from_any(addresses: dict[str, Path]) -> Path:
    """Try the addresses in turn, and return the path of the first copy that arrives."""
    newest = next(iter(addresses.values()))
    failures = []
    for address, path in addresses.items():
        try:
            _download(address, path)
        except InputError as error:
            failures.append(f"  {error}")
            continue
        if path != newest:
            log.warning(
                "%s could not be had, so this is the older %s. Delete it to try again.",
                newest.name,
                path,
            )
        return path
    advice = (
        f"Get the file another way and put a copy at {newest.absolute()} (or {newest.name}.gz)."
    )
    raise InputError("\n".join([f"Could not download {newest.name}:", *failures, advice]))


def _download(address: str, path: Path) -> None:
    """Put what an address serves in the cache at `path`, and record that address beside it."""
    shown = without_login(address)
    log.info("Downloading %s", shown)
    with scratch_beside(path) as received:
        transfer(address, received)
        _install(received, path, shown)
    with atomic(_beside(path, "address")) as scratch:
        scratch.write_text(f"{sha256(path)}  {shown}\n", encoding="utf-8")


def _install(received: Path, path: Path, origin: str) -> None:
    """Put a file in the cache, unpacked, if it is whole and is data."""
    _beside(path, "sha256").unlink(missing_ok=True)
    with atomic(path) as scratch:
        if formats.kind_of(received) == "gzip":
            unpack.gunzip(received, scratch, origin)
        else:
            shutil.copyfile(received, scratch)
        kind = formats.kind_of(scratch)
        if kind == "netcdf":
            formats.check_whole_netcdf(scratch, origin)
        elif kind in ("html", "empty") or path.suffix == ".nc":
            raise InputError(f"{origin}: it gave {formats.DESCRIPTIONS[kind]}, not the data.")
