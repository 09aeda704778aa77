"""The workflow's stages, from files to files. Each refuses an input made with other settings."""

import json
import zipfile
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from crugp.analysis import tables
from crugp.analysis.chains import chain_of, sample_steps
from crugp.analysis.fits import fit_steps
from crugp.analysis.predictions import MethodRun
from crugp.analysis.provenance import provenance
from crugp.analysis.runner import Record, Runner, blocks_folder, load_record, save_record
from crugp.analysis.stamps import STAMP, check_stamp, stamp
from crugp.config.analysis import KRIGING_OF, STAGE_KEYS, Analysis
from crugp.data.prepare import prepare as prepare_data
from crugp.data.targets import build_targets
from crugp.errors import InputError
from crugp.files import atomic
from crugp.inference.hmc.posterior import Chain
from crugp.output.datasets import differences
from crugp.output.writing import in_blocks, open_result, write_netcdf


def settings_from(text: str) -> Analysis:
    return Analysis.model_validate_json(text)


def runner_for(output: Path, cores: int, scheduler: str | None) -> Runner:
    """A runner that keeps its finished blocks beside the job's output."""
    return Runner(cores, scheduler, blocks_folder(output))


def prepare(settings: Analysis, output: Path) -> None:
    observations = prepare_data(settings)
    observations.attrs = provenance(observations, settings, STAGE_KEYS["prepare"])
    observations.attrs[STAMP] = stamp(settings, "prepare")
    write_netcdf(output, in_blocks(observations))


def fit(settings: Analysis, method: str, observations: Path, output: Path, runner: Runner) -> None:
    with _open_observations(observations, settings) as data, runner:
        fits = fit_steps(data, settings, method, runner)
        _save(output, fits, _stamp(data, settings, "fit", KRIGING_OF[method]))


def sample(
    settings: Analysis,
    method: str,
    chain: int,
    observations: Path,
    fits: Path,
    output: Path,
    runner: Runner,
) -> None:
    """Write one chain of every step to an archive that NumPy opens lazily."""
    with _open_observations(observations, settings) as data, runner, atomic(output) as scratch:
        fitted = _load(fits, _stamp(data, settings, "fit", KRIGING_OF[method]))
        records = sample_steps(data, settings, method, fitted, range(chain, chain + 1), runner)
        with zipfile.ZipFile(scratch, "w") as archive:
            with archive.open(f"{STAMP}.npy", "w") as member:
                np.save(member, _stamp(data, settings, "sample", method, chain=chain))
            for index, record in records:
                for name, values in record.items():
                    with archive.open(f"{index}/{name}.npy", "w", force_zip64=True) as member:
                        np.save(member, values, allow_pickle=False)


def predict(
    settings: Analysis,
    method: str,
    observations: Path,
    fits: Path,
    chains: Sequence[Path],
    output: Path,
    summary: Path,
    runner: Runner,
) -> None:
    with _open_observations(observations, settings) as data, runner:
        targets = build_targets(settings, data)
        run = _method_run(data, settings, method, fits, chains)
        areas = tables.areas_of(targets, settings)
        write_netcdf(output, run.predict(targets, runner, areas=areas, assess=True))
        _save(summary, run.summary, _stamp(data, settings, "predict", method))


def collect(
    settings: Analysis,
    method: str,
    observations: Path,
    fits: Path,
    chains: Sequence[Path],
    output: Path,
) -> None:
    with _open_observations(observations, settings) as data, atomic(output) as scratch:
        run = _method_run(data, settings, method, fits, chains)
        run.posterior().to_netcdf(scratch)


def compare(settings: Analysis, folder: Path, summaries: dict[str, Path]) -> None:
    check_results(settings, folder, (f"{method}.nc" for method in summaries))
    with _open_observations(folder / "observations.nc", settings) as data:
        areas = tables.areas_of(build_targets(settings, data), settings)
        records = {
            method: _load(path, _stamp(data, settings, "predict", method))
            for method, path in summaries.items()
        }
        tables.write_tables(folder, data, settings, areas, records)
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


def _stamp(data: xr.Dataset, settings: Analysis, stage: str, method: str, **more: int) -> str:
    return stamp(settings, stage, method=method, source_sha256=data.attrs["source_sha256"], **more)


def _save(path: Path, record: Record, made_with: str) -> None:
    save_record(path, record | {STAMP: np.array(made_with)})


def _load(path: Path, wanted: str) -> Record:
    record = load_record(path)
    check_stamp(path, record.pop(STAMP, None), wanted)
    return record


def _method_run(
    data: xr.Dataset, settings: Analysis, method: str, fits: Path, chains: Sequence[Path]
) -> MethodRun:
    fitted = _load(fits, _stamp(data, settings, "fit", KRIGING_OF[method]))
    for chain, path in enumerate(chains):
        wanted = _stamp(data, settings, "sample", method, chain=chain)
        with np.load(path) as archive:
            check_stamp(path, archive.get(STAMP), wanted)
    return MethodRun(data, settings, method, fitted, _chain_reader(chains))


def _chain_reader(paths: Sequence[Path]) -> Callable[[int], list[Chain]]:
    def chains_at(index: int) -> list[Chain]:
        chains = []
        for path in paths:
            with np.load(path) as archive:
                chains.append(
                    chain_of({name: archive[f"{index}/{name}"] for name in Chain._fields})
                )
        return chains

    return chains_at
