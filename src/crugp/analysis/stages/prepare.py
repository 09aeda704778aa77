"""The prepare stage: from the source to the observations that every method fits."""

import xarray as xr

from crugp.analysis.pipeline import Job
from crugp.config.analysis import STAGE_KEYS
from crugp.config.keys import Decides
from crugp.data.prepare import prepare
from crugp.output.writing import in_blocks, open_result, write_netcdf
from crugp.steps.provenance import provenance

load = open_result


def run(job: Job) -> xr.Dataset:
    """Read the source, and write `observations.nc`. A large record stays lazy."""
    observations = prepare(job.settings, job.given.source)
    attributes = provenance(observations, job.settings, STAGE_KEYS[Decides.PREPARE])
    largest = "error_covariance" if job.settings.error_covariance else "observed"
    blocks = in_blocks(observations.assign_attrs(attributes), like=largest)
    job.write("observations.nc", write_netcdf, blocks)
    return observations
