"""The workflow's jobs: the stages, from files to files. Each refuses an input of other settings."""

import json
from collections.abc import Iterable, Sequence
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import xarray as xr

from crugp.analysis import stages, tables
from crugp.analysis.fit_stage import fit_steps
from crugp.analysis.hindcast import run_hindcast
from crugp.analysis.learn_stage import learn_covariance
from crugp.analysis.made_with import STAMP, check_stamp, stamp
from crugp.analysis.predict_stage import Reconstruction
from crugp.analysis.sample_stage import sample_steps
from crugp.config.analysis import STAGE_KEYS, Analysis
from crugp.config.workflow import load_config, merge, read_config
from crugp.data.prepare import prepare as prepare_data
from crugp.data.targets import targets_of
from crugp.errors import InputError
from crugp.execution import archive
from crugp.execution.runner import Runner, blocks_folder
from crugp.files import atomic, bundled
from crugp.means import annual
from crugp.means.areas import areas_of
from crugp.means.persistence import complete_years, estimate_persistence
from crugp.output.datasets import differences
from crugp.output.learned_file import write_covariance
from crugp.output.writing import in_blocks, open_result, write_netcdf
from crugp.steps.provenance import provenance
from crugp.steps.setup import Setup

_ITEM = "result"


def settings_from(text: str) -> Analysis:
    return Analysis.model_validate_json(text)


def analysis_in(config: dict[str, Any], name: str) -> Analysis:
    """Every key of an analysis, from Snakemake's config. A job's params hold only its stage's."""
    shipped = read_config(bundled("config") / "config.yaml")
    return load_config(merge(shipped, config), "config").analyses[name]


def runner_for(output: Path, cores: int, scheduler: str | None) -> Runner:
    """A runner that keeps its finished blocks beside the job's output."""
    return Runner(cores, scheduler, blocks_folder(output))


def prepare(settings: Analysis, output: Path, whole: Analysis | None = None) -> None:
    """Also refuse any fault in the targets of the `whole` analysis, before the rest of the work."""
    observations = prepare_data(settings)
    if whole:
        stages.check_targets(whole, observations)
    observations.attrs = provenance(observations, settings, STAGE_KEYS["prepare"])
    observations.attrs[STAMP] = stamp(settings, "prepare")
    largest = "error_covariance" if settings.error_covariance else "observed"
    write_netcdf(output, in_blocks(observations, like=largest))


def write_size(observations: Path, output: Path) -> None:
    """Note the most values in a field, by which later jobs ask for threads."""
    with open_result(observations) as data, atomic(output) as scratch:
        seen = (block["observed"].notnull() for block in in_blocks(data[["observed"]]))
        most = max(each.sum(each.dims[1:]).max().item() for each in seen)
        scratch.write_text(str(most), encoding="ascii")


def learn(settings: Analysis, output: Path, runner: Runner) -> None:
    with runner:
        covariance = learn_covariance(settings, runner)
        assert covariance is not None
        write_covariance(output, covariance.assign_attrs({STAMP: stamp(settings, "learn")}))


def fit(settings: Analysis, method: str, observations: Path, output: Path, runner: Runner) -> None:
    with _open_observations(observations, settings) as data, runner:
        setup = _set_up(observations.parent, data, settings, method)
        _save(output, [(_ITEM, fit_steps(setup, runner))], _stamp(setup.kriging, "fit"))


def sample(
    settings: Analysis,
    method: str,
    observations: Path,
    fits: Path,
    output: Path,
    runner: Runner,
) -> None:
    """Write the chains of every step."""
    with _open_observations(observations, settings) as data, runner:
        setup = _set_up(observations.parent, data, settings, method)
        fitted = _load(fits, _stamp(setup.kriging, "fit"))
        items = ((str(index), chains) for index, chains in sample_steps(setup, fitted, runner))
        _save(output, items, _stamp(setup, "sample"))


def predict(
    settings: Analysis,
    method: str,
    observations: Path,
    fits: Path,
    chains: Path | None,
    output: Path,
    summary: Path,
    runner: Runner,
) -> None:
    with _open_observations(observations, settings) as data, runner:
        setup = _set_up(observations.parent, data, settings, method)
        targets = targets_of(settings, data)
        maps, areas = (targets, partial(write_netcdf, output)), areas_of(data, targets, settings)
        found = _reconstruction(setup, fits, chains).predict(runner, maps, areas, assess=True)
        _save(summary, [(_ITEM, found)], _stamp(setup, "predict"))


def collect(
    settings: Analysis,
    method: str,
    observations: Path,
    fits: Path,
    chains: Path | None,
    output: Path,
) -> None:
    with _open_observations(observations, settings) as data, atomic(output) as scratch:
        setup = _set_up(observations.parent, data, settings, method)
        _reconstruction(setup, fits, chains).posterior().to_netcdf(scratch)


def hindcast(settings: Analysis, output: Path, runner: Runner) -> None:
    with runner:
        found = run_hindcast(settings, runner, with_yardstick=True)
        _save(output, [(_ITEM, found)], settings.model_dump_json())


def average_years(
    settings: Analysis, method: str, folder: Path, fits: Path, output: Path, runner: Runner
) -> None:
    """Write the annual maps of the method's file in `folder`, and save the errors' persistence."""
    check_results(settings, folder, [f"{method}.nc"])
    with _open_observations(folder / "observations.nc", settings) as data, runner:
        setup, found = _set_up(folder, data, settings, method), None
        if len(complete_years(data)):
            found = estimate_persistence(_reconstruction(setup, fits, None), runner)
            annual.write_annual_maps(folder, folder / f"{method}.nc", setup, found)
        _save(output, [(_ITEM, found)], _stamp(setup, "predict"))


def compare(
    settings: Analysis,
    folder: Path,
    summaries: dict[str, Path],
    persistences: Sequence[Path] = (),
    hindcast: tuple[Path, str] | None = None,
) -> None:
    """`persistences` are in the order of `summaries`. `hindcast` is a file and its settings."""
    check_results(settings, folder, (f"{method}.nc" for method in summaries))
    with _open_observations(folder / "observations.nc", settings) as data:
        setups = (_set_up(folder, data, settings, method) for method in summaries)
        found = [(s, _load(summaries[s.method], _stamp(s, "predict"))) for s in setups]
        areas = areas_of(data, targets_of(settings, data, advise=False), settings)
        tables.write_tables(folder, found, areas, _load(*hindcast) if hindcast else None)
        saved = zip((setup for setup, _ in found), persistences, strict=False)
        lasting = {s.method: p for s, path in saved if (p := _load(path, _stamp(s, "predict")))}
        annual.write_annual_tables(folder, found, areas, lasting)
    results = {method: open_result(folder / f"{method}.nc") for method in summaries}
    blocks = zip(*(in_blocks(result, like="estimate") for result in results.values()), strict=True)
    write_netcdf(
        folder / "differences.nc",
        (differences(dict(zip(results, parts, strict=True))) for parts in blocks),
    )


def check_results(settings: Analysis, folder: Path, names: Iterable[str]) -> None:
    """Refuse these files of `folder` unless they come from its observations and `settings`."""
    with _open_observations(folder / "observations.nc", settings) as data:
        wanted = _origin(provenance(data, settings))
    for name in names:
        with open_result(folder / name) as result:
            recorded = _origin(result.attrs) if "settings" in result.attrs else None
        check_stamp(folder / name, recorded, wanted)


def _origin(attributes: dict[str, Any]) -> str:
    checksum = {"source_sha256": attributes.get("source_sha256")}
    return json.dumps(json.loads(attributes["settings"]) | checksum)


def _open_observations(path: Path, settings: Analysis) -> xr.Dataset:
    data = open_result(path)
    try:
        check_stamp(path, data.attrs.pop(STAMP, None), stamp(settings, "prepare"))
    except InputError:
        data.close()
        raise
    return data


def _set_up(folder: Path, data: xr.Dataset, settings: Analysis, method: str) -> Setup:
    if settings.covariance != "learned":
        return stages.set_up(data, settings, method, None)
    with open_result(path := folder / "covariance.nc") as covariance:
        check_stamp(path, covariance.attrs.get(STAMP), stamp(settings, "learn"))
        return stages.set_up(data, settings, method, covariance)


def _stamp(setup: Setup, stage: str) -> str:
    checksum = setup.observations.attrs["source_sha256"]
    return stamp(setup.settings, stage, method=setup.method, source_sha256=checksum)


def _save(path: Path, items: Iterable[tuple[str, Any]], made_with: str) -> None:
    archive.save(path, chain([(STAMP, made_with)], items))


def _load(path: Path, wanted: str) -> Any:
    check_stamp(path, archive.load(path, STAMP), wanted)
    return archive.load(path, _ITEM)


def _reconstruction(setup: Setup, fits: Path, chains: Path | None) -> Reconstruction:
    fitted = _load(fits, _stamp(setup.kriging, "fit"))
    if not chains:
        return Reconstruction(setup, fitted)
    check_stamp(chains, archive.load(chains, STAMP), _stamp(setup, "sample"))
    return Reconstruction(setup, fitted, lambda index: archive.load(chains, str(index)))
