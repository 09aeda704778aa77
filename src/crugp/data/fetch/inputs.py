"""The local files that an analysis reads, found without opening any."""

from contextlib import suppress
from pathlib import Path

from crugp.config.data import DataSettings
from crugp.data.fetch.download import cache_path, is_remote, local_files
from crugp.errors import InputError

_BESIDE_SOURCE = ("counts", "observation_error", "location_variance", "holdout")


def source_files(settings: DataSettings) -> list[Path]:
    """What preparing reads. A remote source is its place in the cache, which may be empty yet."""
    source = str(settings.source)
    files = [cache_path(source)] if is_remote(source) else local_files(source)
    for key in _BESIDE_SOURCE:
        if isinstance(spec := getattr(settings, key), str):
            # It may be `name`, `file` or `file:name`; what is wrong with it is the reader's to say.
            for path in filter(None, (spec, spec.rpartition(":")[0])):
                with suppress(InputError):
                    files += local_files(path) if Path(path).suffix else []
    return files


def target_files(settings: DataSettings) -> list[Path]:
    return local_files(settings.target) if isinstance(settings.target, str) else []
