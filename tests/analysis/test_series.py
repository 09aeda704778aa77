import fields
import numpy as np
import pytest
import xarray as xr
from distributed import LocalCluster

import crugp
from crugp.analysis import step_results
from crugp.analysis.stages import sample as sample_stage
from crugp.cli import main

SERIES = ["--years", "2001-2003", "--monthly", "--members", "2"]


@pytest.fixture
def record(tmp_path):
    seen = fields.monthly_field(36)[0]
    seen[1] = np.nan
    seen[2] = xr.where(
        (seen.lat == 42.5) & (seen.lon < 15), seen[0].fillna(0.3) + seen.lon / 50, np.nan
    ).transpose("lat", "lon")
    seen[3] = 0 * seen[3] + 1
    seen.to_netcdf(tmp_path / "in.nc")
    return tmp_path / "in.nc"


def run(record, name, *options):
    main(["interpolate", str(record), "-o", str(record.with_name(name)), *SERIES, *options])
    return xr.load_dataset(record.with_name(name))


def test_bad_steps_are_flagged_and_the_rest_match_single_runs(record):
    series = run(record, "out.nc", "--cores", "1")
    assert series.status.values[:5].tolist() == [0, 1, 1, 2, 0]
    assert series.estimate[1:4].isnull().all()
    alone = crugp.interpolate(record, years=2003, months=7, monthly=True, members=2)
    # The members of whole years are histories, and so depend on the steps before.
    maps = (each.drop_vars("members") for each in (series.isel(time=[30]), alone))
    xr.testing.assert_allclose(*maps, rtol=1e-12)
    summers = crugp.interpolate(record, years="2002-2003", months="6-7", monthly=True, members=2)
    xr.testing.assert_allclose(summers.isel(time=[3]), alone, rtol=1e-12)


def test_pooling_is_by_calendar_month_and_fills_sparse_steps(record):
    series = run(record, "out.nc", "--cores", "1", "--pooled")
    assert series.status.values[:5].tolist() == [0, 1, 0, 0, 0]
    assert series.beta[0] == series.beta[12] == series.beta[24] != series.beta[4]


def test_local_workers_and_a_real_scheduler_give_identical_files(record):
    here = run(record, "here.nc", "--cores", "1")
    xr.testing.assert_identical(run(record, "local.nc", "--cores", "2"), here)
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        there = run(record, "there.nc", "--cores", "1", "--scheduler", cluster.scheduler_address)
        assert cluster.scheduler.n_tasks >= 6
    xr.testing.assert_identical(there, here)


def test_an_interrupted_series_resumes_from_its_finished_blocks(record, monkeypatch):
    whole, predict, done = run(record, "whole.nc", "--cores", "1"), step_results._answer, []

    def counting(request, fitted):
        done.append(fitted.step.index)
        if done.count(30) == 1 and done[-1] == 30:
            raise KeyboardInterrupt
        return predict(request, fitted)

    monkeypatch.setattr(step_results, "_answer", counting)
    with pytest.raises(SystemExit):
        run(record, "out.nc", "--cores", "1")
    assert not record.with_name("out.nc").exists()
    before = len(done)
    xr.testing.assert_identical(run(record, "out.nc", "--cores", "1"), whole)
    assert done[before:] == list(range(24, 36))
    assert sorted(path.name for path in record.parent.iterdir()) == ["in.nc", "out.nc", "whole.nc"]


def test_hmc_on_a_series_first_says_how_long_it_takes(record, caplog):
    caplog.set_level("INFO")
    options = {
        "years": 2001,
        "months": "1-2,5",
        "monthly": True,
        "chains": 2,
        "warmup": 80,
        "draws": 20,
    }
    fitted = crugp.fit(record, "hmc0", **options)
    assert "sampling 2 field(s)" in caplog.text
    assert fitted.posterior["posterior"].tau2.notnull().all(["chain", "draw"]).values.tolist() == [
        True,
        False,
        True,
    ]
    assert fitted.predict().estimate.notnull().all(["lat", "lon"]).values.tolist() == [
        True,
        False,
        True,
    ]


def test_automatic_draws_go_on_until_each_step_converges(record, monkeypatch):
    diagnose, lengths = sample_stage.diagnose, []

    def failing_twice(posterior):
        lengths.append(len(posterior.chains[0].parameters))
        problems = ("R-hat is high",) if len(lengths) <= 2 else ("9 of 10 draws diverged",)
        return diagnose(posterior)._replace(problems=problems)

    monkeypatch.setattr(sample_stage, "diagnose", failing_twice)
    options = {"years": 2001, "months": "1,5", "monthly": True, "chains": 2, "warmup": 80}
    draws = crugp.fit(record, "hmc0", draws="auto", **options).posterior["posterior"].tau2
    assert lengths == [200, 300, 400, 200]
    assert draws.count("draw").values.tolist() == [[400, 200]] * 2
    fixed = crugp.fit(record, "hmc0", draws=200, **options).posterior["posterior"].tau2
    np.testing.assert_array_equal(draws[:, :200], fixed)
    assert len(np.unique(draws[..., 0])) > 700
