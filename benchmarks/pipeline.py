"""Whole commands, as a user runs them on two cores."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.linalg import blas, lapack

from benchmarks.common import PRIORS, Rows, check, command, faster, race, reference, whole

Cost = tuple[float, float]


def record() -> Rows:
    yield _record("stationary")


def learned_record() -> Rows:
    yield _record("learned")


def _record(covariance: str) -> tuple[str, ...]:
    settings = {"source": str(reference("crutem/crutem3_rebuilt.nc")), "years": "1850-2011"}
    settings |= {"monthly": True, "methods": "kale", "intervals": "normal", "domain": "all"}
    cost, (result,), _ = _run_analysis("whole", settings | {"covariance": covariance}, ["kale"])
    check((result.status == 0).sum() == 1937, "every month that has values is filled")
    sizes = result["n_observations"].values[result.status == 0]
    floor = np.mean([_factorise_and_solve(size, 2592) for size in sizes[::20]]) * len(sizes)
    return whole(f"CRUTEM3's 1,937 months, `{covariance}`", cost, "potrf + trsm, one core", floor)


def _factorise_and_solve(size: int, targets: int) -> float:
    matrix, cross = np.asfortranarray(np.eye(size) + 1), np.ones((size, targets), order="F")
    timed = race(lambda: blas.dtrsm(1.0, lapack.dpotrf(matrix, 1)[0], cross, lower=1), rounds=2)
    return timed[0][0]


def workers() -> Rows:
    source, seconds, results = reference("crutem/crutem3_rebuilt.nc"), [], []
    with tempfile.TemporaryDirectory() as folder:
        for cores in (2, 1):
            flags = f"--monthly --years 1850-2011 --intervals normal -o out.nc --cores {cores}"
            seconds.append(command("interpolate", source, *flags.split(), folder=folder)[0])
            results.append(xr.load_dataset(Path(folder, "out.nc")))
    check(results[0].identical(results[1]), "the files of one and two workers")
    yield faster("Those months' maps on 2 workers", "1 worker", *seconds)


def workflow() -> Rows:
    paper = {"source": str(reference("paper/summer2011.nc")), "months": "4-9", "priors": PRIORS}
    paper |= {"region": [-180, 180, 45, 85], "mean": "zero"}
    start = [sys.executable, "-c", "import snakemake.script, crugp.analysis.jobs"]
    for work, name, settings in (
        ("The example", "example", {}),
        ("The paper's field", "field", paper),
    ):
        cost, files, jobs = _run_analysis(name, settings, ["hmc", "hmc0"])
        check(not any(file.status.item() for file in files), "the chains' convergence")
        ((starting, _),) = race(lambda: subprocess.check_call(start), rounds=3)
        yield whole(work, cost, "starting its jobs", starting * jobs / 2)


def _run_analysis(
    name: str, settings: dict[str, object], methods: list[str]
) -> tuple[Cost, list[xr.Dataset], int]:
    """The workflow's time and memory, the files of some of its methods, and its number of jobs."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "mine.yaml").write_text(json.dumps({"analyses": {name: settings}}))
        cost = command("run", "mine.yaml", "--cores", 2, folder=folder)
        results = Path(folder, "results", name)
        timings = {
            path.stem: np.loadtxt(path, skiprows=1, usecols=0)
            for path in results.glob("logs/*.tsv")
        }
        print(", ".join(f"{job} {seconds:.0f} s" for job, seconds in timings.items()))
        return cost, [xr.load_dataset(results / f"{m}.nc") for m in methods], len(timings)
