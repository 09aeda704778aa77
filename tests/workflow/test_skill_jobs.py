"""The jobs of the hindcast and of annual means give what the API does, and refuse stale inputs."""

import climate
import jobs
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import crugp
from crugp.analysis.sequence import COMPARE
from crugp.analysis.stage import Task
from crugp.config.analysis import Analysis
from crugp.workflow.jobs import run_task


def test_jobs_pass_the_hindcast_and_the_persistence_on_through_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    record = climate.record(4, months=range(1, 13))[:, :5, :6]
    record[:12, 3:] = np.nan
    record.to_netcdf("in.nc")
    keys = {"years": 1972, "monthly": True, "parameters": "beta=1e-3", "hindcast": "1974:1971"}
    analysis = Analysis(source="in.nc", methods="kile", **keys)
    assert (
        analysis.model_copy(update={"years": (1973, 1973), "members": 3}).for_hindcast()
        == analysis.for_hindcast()
    )
    folder = jobs.folder_of(source="in.nc", methods="kile", **keys)
    jobs.make(folder, COMPARE)

    fitted = crugp.fit("in.nc", "kile", **keys)
    annual = xr.load_dataset(folder.path / "kile_annual.nc")
    xr.testing.assert_allclose(annual, fitted.annual_maps())
    for name, table in (("hindcast", fitted.hindcast()), ("zone_scores", fitted.zone_scores())):
        written = pd.read_csv(folder.path / f"{name}.csv")
        np.testing.assert_allclose(written[["rmse", "coverage"]], table[["rmse", "coverage"]], 1e-6)
    other = jobs.folder_of(source="in.nc", methods="kile", **keys | {"hindcast": "1974:1970"})
    with pytest.raises(crugp.InputError, match="was made with hindcast"):
        run_task(other, Task(COMPARE))
