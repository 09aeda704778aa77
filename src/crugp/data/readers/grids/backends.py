"""Open a file with a library of the `formats` extra, and put its errors in crugp's words."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from crugp.data.fetch import formats
from crugp.data.fetch.unpack import File
from crugp.errors import InputError
from crugp.extras import require_formats


@contextmanager
def opening(file: File, *modules: str) -> Iterator[None]:
    """Ask for the extra if `modules` are absent, and put what they raise as a fault in the file."""
    description = formats.DESCRIPTIONS[file.kind]
    require_formats(file.origin, f"reading {description}", *modules)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library, and each codec, has errors of its own
        raise InputError(
            f"{file.origin}: cannot read it as {description} ({str(error)[:200]}). Copy or "
            "download it again."
        ) from None
