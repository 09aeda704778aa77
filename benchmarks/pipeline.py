"""Whole commands, as a user runs them on two cores."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.linalg import blas, lapack

from benchmarks.common import PRIORS, Rows, check, command, faster, race, reference, whole

Cost = tuple[float, float]


def record() -> Rows:
    """Time the whole record under a stationary covariance, beside LAPACK's share of it."""
    yield from _record("stationary")


def learned_record() -> Rows:
    """Time the whole record under a learned covariance, beside LAPACK's share of it."""
    yield from _record("learned")


def _record_settings(covariance: str) -> dict[str, object]:
    return {
        "source": str(reference("crutem/crutem3_rebuilt.nc")),
        "years": "1850-2011",
        "monthly": True,
        "methods": "kale",
        "intervals": "normal",
        "domain": "all",
        "covariance": covariance,
    }


def _record(covariance: str) -> Rows:
    with _run({"analyses": {"whole": _record_settings(covariance)}}) as (cost, results):
        result = xr.load_dataset(results / "whole/kale.nc")
        file_bytes = (results / "whole/kale.nc").stat().st_size
    check((result.status == 0).sum() == 1937, "every month that has values is filled")
    sizes = result["n_observations"].values[result.status == 0]
    floor = np.mean([_factorise_and_solve(size, 2592) for size in sizes[::20]]) * len(sizes)
    work = f"CRUTEM3's 1,937 months, `{covariance}`"
    yield whole(work, cost, "potrf + trsm, one core", floor)
    if covariance == "learned":
        megabytes = (f"{size / 1e6:.0f} MB" for size in (file_bytes, result.nbytes))
        yield "The learned record's map file", "its values, in full", *megabytes
        asking = _record_settings(covariance) | {"changes": ["last 10 minus 1850-1900", "1979-"]}
        with _run({"analyses": {"whole": asking}}) as (with_changes, results):
            check((results / "whole/kale_changes.nc").exists(), "the changes are written")
        yield whole("That learned record with two `changes`", with_changes, "without them", cost[0])


def _factorise_and_solve(size: int, targets: int) -> float:
    matrix, cross = np.asfortranarray(np.eye(size) + 1), np.ones((size, targets), order="F")
    timed = race(lambda: blas.dtrsm(1.0, lapack.dpotrf(matrix, 1)[0], cross, lower=1), rounds=2)
    return timed[0][0]


def workers() -> Rows:
    """Time the stationary record's maps on two workers and on one."""
    source = reference("crutem/crutem3_rebuilt.nc")
    seconds = []
    results = []
    with tempfile.TemporaryDirectory() as folder:
        for cores in (2, 1):
            flags = f"--monthly --years 1850-2011 --intervals normal -o out.nc --cores {cores}"
            seconds.append(command("interpolate", source, *flags.split(), folder=folder)[0])
            results.append(xr.load_dataset(Path(folder, "out.nc")))
    check(results[0].identical(results[1]), "the files of one and two workers")
    yield faster("Those months' maps on 2 workers", "1 worker", *seconds)


def examples() -> Rows:
    """Time what `make` runs after installing."""
    yield _with_hmc("Both examples, as `make` runs them", {"run": "example,example_record"})


def workflow() -> Rows:
    """Time all four methods on the paper's field."""
    paper = {
        "source": str(reference("paper/summer2011.nc")),
        "months": "4-9",
        "priors": PRIORS,
        "region": [-180, 180, 45, 85],
        "mean": "zero",
    }
    yield _with_hmc("The paper's field", {"analyses": {"field": paper}})


def _with_hmc(work: str, config: dict[str, object]) -> tuple[str, ...]:
    """A row for a small run. Loading the libraries once shows how fast the machine is just then."""
    with _run(config) as (cost, results):
        sampled = [path for name in ("hmc", "hmc0") for path in results.glob(f"*/{name}.nc")]
        statuses = [xr.load_dataset(path).status.item() for path in sampled]
    check(statuses == [0, 0], "the chains' convergence")
    imports = [sys.executable, "-c", "import snakemake.cli, xarray, distributed, jax, cartopy.crs"]
    ((loading, _),) = race(lambda: subprocess.check_call(imports), rounds=3)
    return whole(work, cost, "importing its libraries", loading)


@contextmanager
def _run(config: dict[str, object]) -> Iterator[tuple[Cost, Path]]:
    """Run the workflow and print each job's time. Yields its cost, and its folder of results."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "mine.yaml").write_text(json.dumps(config))
        cost = command("run", "mine.yaml", "--cores", 2, folder=folder)
        results = Path(folder, "results")
        for path in sorted(results.glob("*/logs/*.tsv")):
            seconds = np.loadtxt(path, skiprows=1, usecols=0)
            print(f"{path.parents[1].name}/{path.stem} {seconds:.0f} s", end=", ")
        print()
        yield cost, results
