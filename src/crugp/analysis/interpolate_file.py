"""Every stage in one go, for one method: what `crugp interpolate` does."""

import logging
from functools import partial
from pathlib import Path

from crugp.analysis import stages, tables
from crugp.analysis.hindcast import run_hindcast
from crugp.analysis.learn_stage import is_saved, learn_covariance
from crugp.config.analysis import Analysis
from crugp.data.fetch.inputs import learning_source, source_files, target_files
from crugp.data.prepare import prepare
from crugp.data.targets import targets_of
from crugp.errors import InputError
from crugp.execution.runner import Runner, blocks_folder
from crugp.files import check_writable
from crugp.means import annual
from crugp.means.areas import areas_of
from crugp.means.persistence import complete_years, estimate_persistence
from crugp.output import exports
from crugp.output.learned_file import write_covariance
from crugp.output.writing import open_result, write_netcdf
from crugp.steps.map_targets import MapTargets
from crugp.steps.reader import labels_of

log = logging.getLogger(__name__)

_TABLES = ("scores.csv", "calibration.csv", "variogram.csv", "parameters.csv", "area_means.csv")


def interpolate_file(
    settings: Analysis,
    output: Path,
    figure: Path | None,
    folder: Path | None,
    cores: int,
    scheduler: str | None,
) -> None:
    """Write the method's file, and perhaps a `figure` and a `folder` of tables."""
    if (settings.boxes or settings.hindcast) and not folder:
        folder = output.with_name(f"{output.stem}_tables")
    _check_outputs(settings, output, figure, folder)
    observations = prepare(settings)
    targets = targets_of(settings, observations)
    MapTargets.of(targets, settings)  # A fault in the targets is found before the work.
    exports.check_fits(output, targets.layout, observations.sizes["time"], settings.members)
    areas = areas_of(observations, targets, settings) if folder else {}
    assess = bool(folder) or "truth" in observations
    with (
        Runner(cores, scheduler, blocks_folder(output)) as runner,
        exports.netcdf_behind(output) as netcdf,
    ):
        hindcast = (
            run_hindcast(settings, runner, with_yardstick=True) if settings.hindcast else None
        )
        covariance = learn_covariance(settings, runner)
        setup = stages.set_up(observations, settings, settings.chosen_methods[0], covariance)
        if covariance is not None and not is_saved(settings):
            write_covariance(path := _covariance_beside(output), covariance)
            log.info("wrote %s; give it as `learn_from` to use it again", path)
        maps = targets, partial(write_netcdf, netcdf)
        fitted, persistences = stages.reconstruct(setup, runner), {}
        summary = fitted.predict(runner, maps, areas, assess=assess)
        exports.export(netcdf, output, labels_of(observations))
        if folder:
            tables.write_tables(folder, [(setup, summary)], areas, hindcast)
            if len(complete_years(observations)):
                persistences[setup.method] = estimate_persistence(fitted, runner)
                annual.write_annual_maps(folder, netcdf, setup, persistences[setup.method])
            annual.write_annual_tables(folder, [(setup, summary)], areas, persistences)
        elif assess:
            tables.log_held_out(tables.score_tables([(setup, summary)])["scores"])
            tables.zone_tables([(setup, summary)])  # It logs what is amiss.
        if figure:
            from crugp.output.figures.draw import draw_map

            with open_result(netcdf) as result:
                draw_map(result, figure)
    log.info("wrote %s", ", ".join(str(path) for path in (output, figure, folder) if path))


def _covariance_beside(output: Path) -> Path:
    return output.with_name(f"{output.stem}_covariance.nc")


def _check_outputs(
    settings: Analysis, output: Path, figure: Path | None, folder: Path | None
) -> None:
    """Fail before the work, not after it."""
    exports.check_suffix(output)
    if folder and output.resolve() in [(folder / name).resolve() for name in _TABLES]:
        raise InputError(f"{output} would be replaced by a table. Choose another output.")
    inputs = source_files(settings) + target_files(settings)
    inputs += source_files(other) if (other := learning_source(settings)) else []
    if output.exists() and any(path.exists() and output.samefile(path) for path in inputs):
        raise InputError(f"{output} is an input, and would be lost. Choose another output.")
    if figure:
        from crugp.output.figures.draw import check_format

        check_format(figure)
    for path in (output, figure, folder and folder / "scores.csv"):
        if path:
            check_writable(path)
