"""The local files that an analysis reads, found without opening any."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from crugp.config.data import DataSettings
from crugp.config.modelling import ModelSettings
from crugp.config.spellings import DOMAINS
from crugp.data.fetch.download import copy_of, is_remote, local_files
from crugp.data.layers import OBSERVATION_LAYERS
from crugp.errors import InputError


def remote_sources(settings: DataSettings) -> list[str]:
    """The catalogue names and URLs that preparing downloads."""
    sources = [str(settings.source)]
    for spec in _companions(settings):
        file, _, name = spec.rpartition(":")
        # A bare name is a variable, even if the catalogue has it too.
        sources.append(spec if "/" in name else file)
    return list(dict.fromkeys(filter(is_remote, sources + _domain_file(settings))))


def copy_state(source: str) -> str:
    """Text that changes when the local copy of a remote source does."""
    path = copy_of(source)
    if not path.is_file():
        return "missing\n"
    return f"{path.name} {path.stat().st_size} {path.stat().st_mtime_ns}\n"


def source_files(settings: DataSettings, *, remote: bool = True) -> list[Path]:
    """What preparing reads. A remote source is its place in the cache, which may be empty yet."""
    source = str(settings.source)
    files = [] if is_remote(source) else local_files(source)
    files += [copy_of(source) for source in remote_sources(settings) if remote]
    return files + _files_named([*_companions(settings), settings.holdout or ""])


def split_variable(spec: str) -> tuple[str, str | None]:
    """
    >>> split_variable("era5.nc:t2m"), split_variable("https://host/era5.nc")
    (('era5.nc', 't2m'), ('https://host/era5.nc', None))
    """
    path, _, name = spec.rpartition(":")
    return (path, name) if path and "/" not in name and "\\" not in name else (spec, None)


def learning_source(settings: ModelSettings) -> DataSettings | None:
    """`learn_from` as a source of its own, for the functions above."""
    return DataSettings(source=split_variable(spec)[0]) if (spec := settings.learn_from) else None


def target_files(settings: DataSettings) -> list[Path]:
    """What predicting reads."""
    files = local_files(settings.target) if isinstance(settings.target, str) else []
    for path in _domain_file(settings):
        if not is_remote(path):
            files += local_files(path)
    return files + _files_named(settings.covariates)


def _companions(settings: DataSettings) -> list[str]:
    specs = [getattr(settings, key) for key in OBSERVATION_LAYERS]
    return [spec for spec in specs if isinstance(spec, str)] + list(settings.covariates)


def _files_named(specs: Iterable[str]) -> list[Path]:
    """Each may be `name`, `file` or `file:name`; what is wrong with it is the reader's to say."""
    files: list[Path] = []
    for spec in specs:
        for path in filter(None, (spec, spec.rpartition(":")[0])):
            with suppress(InputError):
                files += local_files(path) if Path(path).suffix or "/" in path else []
    return files


def _domain_file(settings: DataSettings) -> list[str]:
    is_file = settings.domain is not None and settings.domain not in DOMAINS
    return [split_variable(str(settings.domain))[0]] if is_file else []
