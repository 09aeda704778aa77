"""Whole commands, as a user runs them on two cores."""

import json
import tempfile
from pathlib import Path

import xarray as xr

from benchmarks.common import PRIORS, Rows, check, command, duration, faster, reference

MONTHLY = "--monthly", "--intervals", "normal", "-o", "out.nc"


def record() -> Rows:
    settings = {"source": str(reference("crutem/crutem3_rebuilt.nc")), "years": "1850-2011"}
    settings |= {"monthly": True, "methods": "kale", "intervals": "normal"}
    cost, (result,) = _run_analysis("record", settings, ["kale"])
    outcome = f"{int((result.status == 0).sum()):,} of {result.sizes['time']:,} months filled"
    yield "CRUTEM3, every month, global", "KALE, normal intervals, figures, report", *cost, outcome


def workers() -> Rows:
    source, seconds, results = reference("crutem/crutem3_rebuilt.nc"), [], []
    with tempfile.TemporaryDirectory() as folder:
        for cores in (2, 1):
            flags = "--years", "1981-2000", "--cores", cores
            seconds.append(command("interpolate", source, *MONTHLY, *flags, folder=folder)[0])
            results.append(xr.load_dataset(Path(folder, "out.nc")))
    check(results[0].identical(results[1]), "the files of one and two workers")
    yield faster("240 months on 2 workers", "1 worker", *seconds)


def workflow() -> Rows:
    paper = {"source": str(reference("paper/summer2011.nc")), "months": "4-9", "priors": PRIORS}
    paper |= {"region": [-180, 180, 45, 85], "mean": "zero"}
    for work, name, settings in (
        ("The example", "example", {}),
        ("The paper's field", "field", paper),
    ):
        cost, files = _run_analysis(name, settings, ["hmc", "hmc0"])
        rhat, ess = max(f.rhat_max.item() for f in files), min(f.ess_min.item() for f in files)
        yield work, "four methods, figures, report", *cost, f"R-hat {rhat:.4f}, least ESS {ess:.0f}"


def _run_analysis(
    name: str, settings: dict[str, object], methods: list[str]
) -> tuple[tuple[str, str], list[xr.Dataset]]:
    """The workflow's time and memory, and the files of some of its methods."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "mine.yaml").write_text(json.dumps({"analyses": {name: settings}}))
        seconds, memory = command("run", "mine.yaml", "--cores", 2, folder=folder)
        files = [xr.load_dataset(Path(folder, "results", name, f"{m}.nc")) for m in methods]
    return (duration(seconds), f"{memory:.2f} GB"), files
