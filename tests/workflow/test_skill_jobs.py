"""The jobs of the hindcast and of annual means give what the API does, and refuse stale inputs."""

import climate
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import crugp
from crugp.analysis import jobs
from crugp.config.analysis import STAGE_KEYS, Analysis
from crugp.execution.runner import Runner


def test_jobs_pass_the_hindcast_and_the_persistence_on_through_files(tmp_path):
    record = climate.record(4, months=range(1, 13))[:, :5, :6]
    record[:12, 3:] = np.nan
    record.to_netcdf(source := tmp_path / "in.nc")
    keys = {"years": 1972, "monthly": True, "parameters": "beta=1e-3", "hindcast": "1974:1971"}
    analysis = Analysis(source=str(source), methods="kile", **keys)
    settings = jobs.settings_from(analysis.model_dump_json(include=STAGE_KEYS["predict"]))
    tested = analysis.for_hindcast().model_dump_json()
    assert (
        analysis.model_copy(update={"years": (1973, 1973), "members": 3}).for_hindcast()
        == analysis.for_hindcast()
    )

    names = "observations.nc", "fit", "summary", "lasting", "tested"
    data, fit, summary, lasting, hindcast = (tmp_path / name for name in names)
    jobs.prepare(settings, data)
    jobs.fit(settings, "kile", data, fit, Runner())
    jobs.predict(settings, "kile", data, fit, [], tmp_path / "kile.nc", summary, Runner())
    jobs.average_years(settings, "kile", tmp_path, fit, lasting, Runner())
    jobs.hindcast(jobs.settings_from(tested), hindcast, Runner())
    jobs.compare(settings, tmp_path, {"kile": summary}, [lasting], (hindcast, tested))

    fitted = crugp.fit(source, "kile", **keys)
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "kile_annual.nc"), fitted.annual_maps())
    for name, table in (("hindcast", fitted.hindcast()), ("zone_scores", fitted.zone_scores())):
        written = pd.read_csv(tmp_path / f"{name}.csv")
        np.testing.assert_allclose(written[["rmse", "coverage"]], table[["rmse", "coverage"]], 1e-6)
    with pytest.raises(crugp.InputError, match="was made with hindcast"):
        other = hindcast, tested.replace("1971", "1970")
        jobs.compare(settings, tmp_path, {"kile": summary}, [lasting], other)
