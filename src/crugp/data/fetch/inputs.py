"""The local files that an analysis reads, found without opening any."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from crugp.config.data import DataSettings
from crugp.config.modelling import ModelSettings
from crugp.config.spellings import DOMAINS
from crugp.data.fetch.checksums import content_digest
from crugp.data.fetch.download import copy_of, is_remote, local_files
from crugp.data.layers import OBSERVATION_LAYERS
from crugp.errors import InputError

# What GDAL reads beside a raster: its corrections and mask, and a world file with its projection.
_AFTER_RASTER_NAME = (".aux.xml", ".msk")
_FOR_RASTER_SUFFIX = (".tfw", ".tifw", ".tiffw", ".wld", ".prj", ".aux")


def source_files(settings: DataSettings) -> list[Path]:
    """What preparing reads. A remote source is its place in the cache, which may be empty yet."""
    source = str(settings.source)
    files = [] if is_remote(source) or settings.source is None else _with_sidecars(source)
    files += map(copy_of, remote_sources(settings))
    return files + _files_named([*_companions(settings), settings.holdout or ""])


def learning_files(settings: ModelSettings) -> list[Path]:
    """The files of `learn_from` and `pattern_from`, where those are set."""
    return [file for other in _learning_sources(settings) for file in source_files(other)]


def target_files(settings: DataSettings) -> list[Path]:
    """What predicting reads: the targets, the domain and the covariates."""
    files = []
    for name in _target_sources(settings):
        files += [copy_of(name)] if is_remote(name) else _with_sidecars(name)
    return files + _files_named(settings.covariates)


def remote_sources(settings: DataSettings) -> list[str]:
    """The catalogue names and URLs that preparing downloads."""
    sources = [str(settings.source)]
    for spec in _companions(settings):
        file, _, name = spec.rpartition(":")
        # A bare name is a variable, even if the catalogue has it too.
        sources.append(spec if "/" in name else file)
    return list(dict.fromkeys(filter(is_remote, sources)))


def downloads_of(settings: ModelSettings) -> list[str]:
    """Every catalogue name and URL that an analysis reads, for any of its stages."""
    sources = remote_sources(settings) + list(filter(is_remote, _target_sources(settings)))
    for other in _learning_sources(settings):
        sources += remote_sources(other)
    return list(dict.fromkeys(sources))


def copy_state(source: str) -> str:
    """Text that changes when the content of a remote source's local copy does."""
    path = copy_of(source)
    return f"{path.name} {content_digest([path])}\n" if path.is_file() else "missing\n"


def split_variable(spec: str) -> tuple[str, str | None]:
    """Split `file:name` into its file, and its variable's name or None.

    >>> split_variable("era5.nc:t2m"), split_variable("https://host/era5.nc")
    (('era5.nc', 't2m'), ('https://host/era5.nc', None))
    """
    path, _, name = spec.rpartition(":")
    return (path, name) if path and "/" not in name and "\\" not in name else (spec, None)


def _learning_sources(settings: ModelSettings) -> list[DataSettings]:
    """Each of `learn_from` and `pattern_from` that is set, as a source of its own."""
    specs = filter(None, (settings.learn_from, settings.pattern_from))
    return [DataSettings(source=split_variable(spec)[0]) for spec in specs]


def _companions(settings: DataSettings) -> list[str]:
    """What the keys of the values' layers and covariates say: `name`, `file` or `file:name`."""
    specs = [getattr(settings, key) for key in OBSERVATION_LAYERS]
    return [spec for spec in specs if isinstance(spec, str)] + list(settings.covariates)


def _target_sources(settings: DataSettings) -> list[str]:
    """The paths or URLs in `target` and `domain`."""
    sources = [settings.target] if isinstance(settings.target, str) else []
    if settings.domain is not None and settings.domain not in DOMAINS:
        sources.append(split_variable(settings.domain)[0])
    return sources


def _files_named(specs: Iterable[str]) -> list[Path]:
    """Every file that a `name`, `file` or `file:name` could mean. Its reader reports any fault."""
    files: list[Path] = []
    for spec in specs:
        # A variable may well be called "results". The workflow's own folder is never an input.
        for path in {spec, spec.rpartition(":")[0]} - {"", "results"}:
            with suppress(InputError, OSError):
                files += _with_sidecars(path)
    return sorted(files)


def _with_sidecars(source: str) -> list[Path]:
    """The files of a path, folder or glob, and those beside a GeoTIFF that change its meaning."""
    files = local_files(source)
    sidecars = []
    for file in files:
        if file.suffix.lower() in (".tif", ".tiff"):
            sidecars += [file.with_name(file.name + ending) for ending in _AFTER_RASTER_NAME]
            sidecars += [file.with_suffix(suffix) for suffix in _FOR_RASTER_SUFFIX]
    return list(dict.fromkeys(files + [path for path in sidecars if path.is_file()]))
