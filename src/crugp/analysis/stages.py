"""The workflow's stages, from files to files in one analysis's folder."""

import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from crugp.analysis import tables
from crugp.analysis.chains import chain_of, sample_steps
from crugp.analysis.fits import fit_steps
from crugp.analysis.predictions import MethodRun
from crugp.analysis.provenance import provenance
from crugp.analysis.runner import Runner, blocks_folder, load_record, save_record
from crugp.config.analysis import STAGE_KEYS, Analysis
from crugp.data.prepare import prepare as prepare_data
from crugp.data.targets import build_targets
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
    write_netcdf(output, in_blocks(observations))


def fit(settings: Analysis, method: str, observations: Path, output: Path, runner: Runner) -> None:
    with open_result(observations) as data, runner:
        save_record(output, fit_steps(data, settings, method, runner))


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
    with open_result(observations) as data, runner, atomic(output) as scratch:
        records = sample_steps(
            data, settings, method, load_record(fits), range(chain, chain + 1), runner
        )
        with zipfile.ZipFile(scratch, "w") as archive:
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
    with open_result(observations) as data, runner:
        targets = build_targets(settings, data)
        run = MethodRun(data, settings, method, load_record(fits), _chain_reader(chains))
        areas = tables.areas_of(targets, settings)
        write_netcdf(output, run.predict(targets, runner, areas=areas, assess=True))
        save_record(summary, run.summary)


def collect(
    settings: Analysis,
    method: str,
    observations: Path,
    fits: Path,
    chains: Sequence[Path],
    output: Path,
) -> None:
    with open_result(observations) as data, atomic(output) as scratch:
        run = MethodRun(data, settings, method, load_record(fits), _chain_reader(chains))
        run.posterior().to_netcdf(scratch)


def compare(settings: Analysis, folder: Path, summaries: dict[str, Path]) -> None:
    with open_result(folder / "observations.nc") as data:
        areas = tables.areas_of(build_targets(settings, data), settings)
        records = {method: load_record(path) for method, path in summaries.items()}
        tables.write_tables(folder, data, settings, areas, records)
    results = {method: open_result(folder / f"{method}.nc") for method in summaries}
    blocks = zip(*(in_blocks(result, like="estimate") for result in results.values()), strict=True)
    write_netcdf(
        folder / "differences.nc",
        (differences(dict(zip(results, parts, strict=True))) for parts in blocks),
    )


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
