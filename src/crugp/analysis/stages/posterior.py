"""The posterior stage: HMC's draws, in the layout that ArviZ opens."""

from pathlib import Path

import xarray as xr

from crugp.analysis.pipeline import Job
from crugp.analysis.sequence import FIT, SAMPLE
from crugp.analysis.stages.fit import setup_of
from crugp.files import atomic
from crugp.output.datasets import parameter_units
from crugp.output.draws import posterior_tree
from crugp.steps.fits import Status
from crugp.steps.provenance import provenance


def run(job: Job) -> xr.DataTree:
    """Gather the draws of every step, and write them."""
    setup = setup_of(job)
    chains = job.result(SAMPLE)
    tree = posterior_tree(
        [fit.status == Status.FINE for fit in job.result(FIT)],
        lambda index: chains[str(index)],
        parameter_units(setup.observations, setup.settings, setup.parameters),
        provenance(setup.observations, setup.settings) | {"method": setup.method},
        setup.observations,
    )
    job.write(f"{job.method}_posterior.nc", _write_tree, tree)
    return tree


def _write_tree(path: Path, tree: xr.DataTree) -> None:
    with atomic(path) as scratch:
        tree.to_netcdf(scratch)
