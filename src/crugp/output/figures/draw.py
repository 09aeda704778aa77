"""Draw every figure of an analysis, or one method's map."""

from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import xarray as xr
from matplotlib.figure import Figure

from crugp.errors import InputError
from crugp.output.figures import densities, series, skill, zones
from crugp.output.figures.labels import METHODS
from crugp.output.figures.learned_maps import LearnedMaps
from crugp.output.figures.maps import Atlas, method_map
from crugp.output.figures.results import Results
from crugp.output.figures.style import SUFFIXES, journal_style, save, save_as

FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".tif", ".tiff", ".webp")

Builders = dict[str, Callable[[], Figure | None]]


def draw_all(folder: Path, methods: Sequence[str] = tuple(METHODS), cores: int = 1) -> list[Path]:
    """Write each figure that the results allow into `folder`/figures, and remove the others."""
    if cores == 1:
        return _draw(folder, methods, charts=False) + _draw(folder, methods, charts=True)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        charts = pool.submit(_draw, folder, list(methods), charts=True)
        return _draw(folder, methods, charts=False) + charts.result()


def _draw(folder: Path, methods: Sequence[str], *, charts: bool) -> list[Path]:
    written = []
    with Results(folder, methods) as results, journal_style():
        for name, build in (_charts if charts else _maps)(results).items():
            stem = folder / "figures" / name
            if (figure := build()) is not None:
                written += save(figure, stem)
                figure.clear()  # frees its images now, not at the next garbage collection
            else:
                for suffix in SUFFIXES:
                    stem.with_suffix(suffix).unlink(missing_ok=True)
    return written


def builders(results: Results) -> Builders:
    """What builds each figure, by name. A builder gives None when its figure does not apply."""
    return _maps(results) | _charts(results)


def _maps(results: Results) -> Builders:
    atlas = Atlas(results)
    learned = LearnedMaps(atlas)
    return {
        "data": atlas.data,
        "kriging": partial(atlas.comparison, "kale", "kile"),
        "hmc": partial(atlas.comparison, "hmc", "hmc0"),
        "uncertainty": atlas.uncertainty,
        "truth": atlas.truth,
        "learned_sd": learned.sd,
        "learned_correlation": learned.correlation,
        "learned_years": learned.eras,
        "annual": atlas.annual,
        "coverage": partial(zones.coverage_map, atlas),
    }


def _charts(results: Results) -> Builders:
    return {
        "posterior": partial(densities.posterior, results),
        "area_means": partial(series.area_means, results),
        "annual_area_means": partial(series.area_means, results, annual=True),
        "parameters": partial(series.parameters, results),
        "calibration": partial(skill.calibration, results),
        "zones": partial(zones.by_zone, results),
        "variogram": partial(skill.variogram, results),
    }


def draw_map(result: xr.Dataset, path: Path) -> None:
    """Draw one method's estimate and standard deviation, in the format that `path` names."""
    check_format(path)
    with journal_style():
        save_as(method_map(result), path)


def check_format(path: Path) -> None:
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"{path}: not a picture format. End the name in {', '.join(FORMATS)}.")
