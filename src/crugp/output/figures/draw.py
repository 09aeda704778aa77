"""Draw every figure of an analysis, or one method's map."""

import gc
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import xarray as xr
from matplotlib.figure import Figure

from crugp.errors import InputError
from crugp.output.figures import changes, densities, series, skill, zones
from crugp.output.figures.labels import METHODS
from crugp.output.figures.learned_maps import LearnedMaps
from crugp.output.figures.maps import Atlas, method_map
from crugp.output.figures.results import Results
from crugp.output.figures.saving import save_quickly
from crugp.output.figures.style import SUFFIXES, journal_style, save_as

FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".tif", ".tiff", ".webp")

Builders = dict[str, Callable[[], Figure | None]]


def builders(results: Results) -> Builders:
    """Return what builds each figure, by name. A builder gives None if its figure does not apply.

    The maps come first and the charts last, so a process that draws from the end seldom has to
    project a basemap. The figures in the middle are quick, so that two processes finish together.
    """
    atlas = Atlas(results)
    learned = LearnedMaps(atlas)
    return {
        "kriging": partial(atlas.comparison, "kale", "kile"),
        "hmc": partial(atlas.comparison, "hmc", "hmc0"),
        "learned_correlation": learned.correlation,
        "learned_sd": learned.sd,
        **changes.map_builders(atlas),
        "annual": atlas.annual,
        "truth": atlas.truth,
        "coverage": partial(zones.coverage_map, atlas),
        "uncertainty": atlas.uncertainty,
        "data": atlas.data,
        "learned_years": learned.eras,
        "variogram": partial(skill.variogram, results),
        "calibration": partial(skill.calibration, results),
        "zones": partial(zones.by_zone, results),
        "posterior": partial(densities.posterior, results),
        "parameters": partial(series.parameters, results),
        "area_changes": partial(changes.area_changes, results),
        "annual_area_means": partial(series.area_means, results, annual=True),
        "area_means": partial(series.area_means, results),
    }


def draw_all(folder: Path, methods: Sequence[str] = tuple(METHODS), cores: int = 1) -> list[Path]:
    """Write each figure that the results allow into `folder`/figures, and remove the others.

    Return every path that was written. With more than one core, two processes work through the
    figures from either end until they meet.
    """
    if cores == 1:
        return _draw(folder, methods)
    context = get_context(_start_method())
    with TemporaryDirectory() as claims, ProcessPoolExecutor(1, context) as pool:
        draw = partial(_draw, folder, list(methods), claims=Path(claims))
        from_the_end = pool.submit(draw, backwards=True)
        return draw() + from_the_end.result()


def _draw(
    folder: Path, methods: Sequence[str], *, claims: Path | None = None, backwards: bool = False
) -> list[Path]:
    """Draw the figures in turn, and return the paths written.

    `claims` is a folder that is shared with another process, if there is one. Only the figures
    that it has not claimed there are drawn.
    """
    written = []
    with Results(folder, methods) as results, journal_style(), _quick_garbage_collection():
        by_name = builders(results)
        names = reversed(by_name) if backwards else iter(by_name)
        for name in _unclaimed(names, claims) if claims else names:
            written += _write(by_name[name](), folder / "figures" / name)
            gc.collect()  # A figure refers to itself, so only this frees its pixels.
    return written


def _write(figure: Figure | None, stem: Path) -> list[Path]:
    """Save a figure, or if there is none remove what an earlier run saved under its name."""
    if figure is not None:
        return save_quickly(figure, stem)
    for suffix in SUFFIXES:
        stem.with_suffix(suffix).unlink(missing_ok=True)
    return []


def _unclaimed(names: Iterable[str], claims: Path) -> Iterator[str]:
    """Yield each name that no other process has taken, and take it by making a file for it."""
    for name in names:
        try:
            (claims / name).touch(exist_ok=False)
        except FileExistsError:
            continue
        yield name


def _start_method() -> str:
    """Choose how to start the second process: forking saves it seconds of importing.

    Forking is safe only on Linux, and only while no other thread could be holding a lock. JAX
    has threads that Python does not count.
    """
    is_alone = threading.active_count() == 1 and "jax" not in sys.modules
    return "fork" if sys.platform == "linux" and is_alone else "spawn"


@contextmanager
def _quick_garbage_collection() -> Iterator[None]:
    """Keep the collector from searching all that has been imported, after every figure."""
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


def draw_map(result: xr.Dataset, path: Path) -> None:
    """Draw one method's estimate and standard deviation, in the format that `path` names."""
    check_format(path)
    with journal_style():
        save_as(method_map(result), path)


def check_format(path: Path) -> None:
    """Raise an InputError unless the suffix of `path` names a format that can be drawn."""
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"{path}: not a picture format. End the name in {', '.join(FORMATS)}.")
