"""Whole commands, as a user runs them on two cores."""

import json
import tempfile
from pathlib import Path

import pandas as pd
import xarray as xr

from benchmarks.common import PRIORS, Rows, check, command, duration, faster, reference

MONTHLY = "--monthly", "--intervals", "normal", "-o", "out.nc"


def record() -> Rows:
    source = reference("crutem/crutem3_rebuilt.nc")
    with tempfile.TemporaryDirectory() as folder:
        flags = "--years", "1850-2011", "--cores", 2, "--tables", "tables"
        seconds, memory = command("interpolate", source, *MONTHLY, *flags, folder=folder)
        with xr.open_dataset(Path(folder, "out.nc")) as result:
            outcome = (
                f"{int((result.status == 0).sum()):,} of {result.sizes['time']:,} months filled"
            )
    yield (
        "CRUTEM3, every month, global",
        "KALE, normal intervals, tables",
        duration(seconds),
        f"{memory:.2f} GB",
        outcome,
    )


def workers() -> Rows:
    source, seconds, results = reference("crutem/crutem3_rebuilt.nc"), [], []
    with tempfile.TemporaryDirectory() as folder:
        for cores in (2, 1):
            flags = "--years", "1931-2010", "--cores", cores
            seconds.append(command("interpolate", source, *MONTHLY, *flags, folder=folder)[0])
            results.append(xr.load_dataset(Path(folder, "out.nc")))
    check(results[0].identical(results[1]), "the files of one and two workers")
    yield faster("960 months on 2 workers", "1 worker", *seconds, 1.8)


def workflow() -> Rows:
    yield "The example", *_run_analysis("example", {})
    paper = {"source": str(reference("paper/summer2011.nc")), "months": "4-9", "priors": PRIORS}
    yield (
        "The paper's field",
        *_run_analysis("field", paper | {"region": [-180, 180, 45, 85], "mean": "zero"}),
    )


def _run_analysis(name: str, settings: dict[str, object]) -> tuple[str, ...]:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "mine.yaml").write_text(json.dumps({"analyses": {name: settings}}))
        seconds, memory = command("run", "mine.yaml", "--cores", 2, folder=folder)
        files = [xr.load_dataset(Path(folder, "results", name, f"{m}.nc")) for m in ("hmc", "hmc0")]
    worst = pd.DataFrame(
        [{key: file[key].item() for key in ("rhat_max", "ess_min")} for file in files]
    )
    outcome = f"R-hat {worst.rhat_max.max():.4f}, least ESS {worst.ess_min.min():.0f}"
    return "four methods, figures, report", duration(seconds), f"{memory:.2f} GB", outcome
