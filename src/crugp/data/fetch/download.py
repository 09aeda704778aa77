"""Find the files behind a source, downloading them once if they are remote."""

import difflib
import glob
import hashlib
import logging
import os
import re
import shutil
import time
from pathlib import Path, PurePosixPath
from urllib.parse import unquote

from crugp.data.fetch import formats, unpack
from crugp.data.fetch.catalogue import CATALOGUE, EXAMPLE, EXAMPLE_FILE
from crugp.data.fetch.credentials import revealed
from crugp.errors import InputError
from crugp.files import atomic, bundled, check_writable, sha256
from crugp.progress import progress

log = logging.getLogger(__name__)

CACHE = Path("data/raw")
RETRY_PAUSES = (0.5, 2.0)  # seconds
TIMEOUT = (10, 60)  # seconds to connect, and of silence


class _TransferError(Exception):
    """A failed download that is worth another try."""


def is_remote(source: str) -> bool:
    return source.lower() in CATALOGUE or source.lower().startswith(("http://", "https://"))


def cache_path(source: str, cache: Path = CACHE) -> Path:
    """Where `fetch` keeps a source, without its gzip wrapping.

    >>> cache_path("gistemp").as_posix()
    'data/raw/gistemp250_GHCNv4.nc'
    """
    if entry := CATALOGUE.get(source.lower()):
        return cache / entry.file_name.removesuffix(".gz")
    last_part = unquote(re.split(r"[?#]", source)[0].rstrip("/").rpartition("/")[2])
    safe = re.sub(r"[^A-Za-z0-9._-]", "_", last_part).removesuffix(".gz")[-100:].strip(".-")
    name = PurePosixPath(safe or "download")
    return cache / f"{name.stem}-{hashlib.sha256(source.encode()).hexdigest()[:12]}{name.suffix}"


def fetch(source: str, cache: Path = CACHE) -> Path:
    """Return the local copy of a catalogue name or URL, with its SHA-256 recorded beside it."""
    path = cache_path(source, cache)
    packed = path.with_name(f"{path.name}.gz")
    record = path.with_name(f"{path.name}.sha256")
    if not path.is_file():
        check_writable(path)
        record.unlink(missing_ok=True)
        if packed.is_file():
            _install(packed, path, str(packed))
        else:
            _download_from_any(_addresses(source), path)
    is_recorded = record.is_file() and record.stat().st_mtime >= path.stat().st_ctime
    if not is_recorded and os.access(cache, os.W_OK):
        with atomic(record) as scratch:
            scratch.write_text(f"{sha256(path)}  {path.name}\n", encoding="utf-8")
    return path


def local_files(source: str) -> list[Path]:
    """The files behind a path, a folder, a glob or `example`, in the order of their names."""
    if source.lower() == EXAMPLE:
        return [bundled("data/example") / EXAMPLE_FILE]
    path = Path(source).expanduser()
    # Path.glob takes no absolute patterns.
    matches = [path] if path.exists() else map(Path, glob.glob(str(path), recursive=True))  # noqa: PTH207
    files = sorted({file for match in matches for file in _visible_files(match)})
    if files:
        return files
    if path.is_dir():
        raise InputError(f"{source}: the folder holds no files. Check the path.")
    names = [EXAMPLE, *CATALOGUE]
    if near := difflib.get_close_matches(source.lower(), names, n=1, cutoff=0.75):
        raise InputError(f"{source}: no such file or catalogue name. Did you mean {near[0]}?")
    raise InputError(
        f"{source}: no such file. Give a path, a glob, an http(s) URL or one of {', '.join(names)}."
    )


def _visible_files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    return [
        file
        for file in path.rglob("*")
        if file.is_file() and not unpack.is_hidden(file.relative_to(path).parts)
    ]


def _addresses(source: str) -> list[str]:
    entry = CATALOGUE.get(source.lower())
    if entry is None:
        return [revealed(source)]
    if mirror := os.environ.get("CRUGP_MIRROR"):
        names = dict.fromkeys([entry.file_name, entry.file_name.removesuffix(".gz")])
        return [f"{mirror.rstrip('/')}/{name}" for name in names]
    return list(entry.addresses)


def _download_from_any(addresses: list[str], path: Path) -> None:
    failures = []
    for address in addresses:
        log.info("Downloading %s", address)
        try:
            return _download_with_retries(address, path)
        except (InputError, _TransferError) as error:
            failures.append(f"  {error}")
    raise InputError(
        "\n".join([f"Could not download {path.name}:", *failures])
        + f"\nGet the file another way and put a copy at {path.absolute()} (or {path.name}.gz)."
    )


def _download_with_retries(address: str, path: Path) -> None:
    for pause in RETRY_PAUSES:
        try:
            return _download(address, path)
        except _TransferError as error:
            log.info("%s Trying again.", error)
            time.sleep(pause)
    _download(address, path)


def _download(address: str, path: Path) -> None:
    import pooch
    import requests

    received = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        with progress(None, path.name, total=1) as bar:
            bar.unit, bar.unit_scale = "B", True
            download = pooch.HTTPDownloader(progressbar=bar, chunk_size=2**16, timeout=TIMEOUT)
            download(address, str(received), None)
        _install(received, path, address)
    except requests.HTTPError as error:
        assert error.response is not None
        status = error.response.status_code
        kind = _TransferError if status >= 500 or status in (408, 429) else InputError
        raise kind(f"{address}: HTTP {status} {error.response.reason}.") from None
    except requests.exceptions.ChunkedEncodingError:
        raise _TransferError(f"{address}: the transfer was cut short.") from None
    except requests.exceptions.SSLError:
        raise InputError(f"{address}: the secure connection could not be verified.") from None
    except (requests.ConnectionError, requests.Timeout):
        raise _TransferError(f"{address}: no connection to the server, or no answer.") from None
    except OSError as error:
        raise InputError(f"{address}: {error.strerror or error}.") from None
    finally:
        received.unlink(missing_ok=True)


def _install(received: Path, path: Path, origin: str) -> None:
    """Put a file in the cache, unpacked, if it is whole and is data."""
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
