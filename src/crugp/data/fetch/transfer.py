"""Download one URL to one file, and refuse a reply that is not whole."""

import logging
import time
from pathlib import Path
from typing import Any

from crugp.data.fetch import formats, unpack
from crugp.data.fetch.credentials import without_login
from crugp.errors import InputError
from crugp.files import atomic
from crugp.progress import progress

log = logging.getLogger(__name__)

# Seconds before the second and the third try: long enough for a hiccup to pass, and short enough
# that a dead address soon gives way to the next.
RETRY_PAUSES = (0.5, 2.0)
# The most seconds that a server may ask us to wait. A longer wait would look like a hang.
LONGEST_PAUSE = 300.0
# Seconds allowed to connect, and seconds of silence allowed after that, as a busy server needs.
TIMEOUT = (10, 60)
# Bytes taken from the connection at once, few enough for the bar to move on a slow line.
_CHUNK_BYTES = 2**16


class _PassingError(InputError):
    """A failure that is worth another try, after any pause that the server asks for."""

    def __init__(self, message: str, pause: float = 0.0) -> None:
        super().__init__(message)
        self.pause = pause


def transfer(address: str, path: Path) -> None:
    """Write what `address` serves to `path`. No message holds its credentials."""
    # urllib3's Retry cannot be the loop: it is done before the body is read.
    for pause in RETRY_PAUSES:
        try:
            return _try_once(address, path)
        except _PassingError as error:
            wait = max(pause, error.pause)
            log.info("%s Trying again in %.2g s.", error, wait)
            time.sleep(wait)
    _try_once(address, path)


def _try_once(address: str, path: Path) -> None:
    """Make one request, and turn each way in which it can fail into a short message."""
    import requests
    from urllib3 import exceptions

    shown = without_login(address)
    headers = {"Accept-Encoding": "gzip"}
    try:
        with requests.get(address, headers=headers, stream=True, timeout=TIMEOUT) as reply:
            _check_status(reply, shown)
            _save(reply, path, shown)
    except requests.exceptions.SSLError:
        raise InputError(f"{shown}: the secure connection could not be verified.") from None
    except (requests.ConnectionError, requests.Timeout):
        raise _PassingError(f"{shown}: no connection to the server, or no answer.") from None
    except requests.TooManyRedirects:
        raise InputError(f"{shown}: it redirects without end.") from None
    except (requests.RequestException, exceptions.LocationValueError, UnicodeError):
        raise InputError(
            f"{shown}: it is not a valid URL, or redirects to none. In a password, write / as "
            "%2F, ? as %3F and # as %23."
        ) from None
    except exceptions.HTTPError:
        raise _PassingError(f"{shown}: the transfer was cut short.") from None
    except OSError as error:
        raise InputError(f"{shown}: {error.strerror or error}.") from None


def _check_status(reply: Any, shown: str) -> None:
    """Refuse a reply that does not carry the whole file. `shown` is its address, for messages.

    A server's own fault, a timeout (408) and "too many requests" (429) are worth another try.
    """
    from urllib3 import Retry
    from urllib3.exceptions import InvalidHeader

    status = reply.status_code
    if status in (200, 203):
        return
    message = f"{shown}: HTTP {status} {reply.reason}."
    if status < 500 and status not in (408, 429):
        raise InputError(message)
    try:
        pause = Retry().get_retry_after(reply.raw) or 0.0
    except InvalidHeader:
        pause = 0.0
    if pause > LONGEST_PAUSE:
        raise InputError(f"{message} The server asks for a wait of {pause / 60:.0f} min or more.")
    raise _PassingError(message, pause)


def _save(reply: Any, path: Path, shown: str) -> None:
    """Write a reply's body to `path`, and undo any gzip encoding that the server added."""
    encoding = reply.headers.get("Content-Encoding", "").lower().removeprefix("x-")
    if encoding in ("deflate", "br", "zstd", "compress"):
        raise InputError(f"{shown}: the server encodes it as {encoding}, which was not asked for.")
    length = reply.raw.length_remaining
    with path.open("wb") as file, progress(None, "Downloading", length) as bar:
        bar.unit = "B"
        bar.unit_scale = True
        # Left encoded, because urllib3 takes a gzip stream that stops early for a whole one.
        for chunk in reply.raw.stream(_CHUNK_BYTES, decode_content=False):
            bar.update(file.write(chunk))
    if encoding == "gzip":
        try:
            with atomic(path) as scratch:
                unpack.gunzip(path, scratch, shown)
        except InputError as error:
            raise _PassingError(str(error)) from None
    elif length is None and not reply.raw.chunked and "text" in formats.kind_of(path):
        log.warning("%s: the server gave no length, so check that the text is whole.", shown)
