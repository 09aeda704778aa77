"""Annual means, against simulated fields whose months follow each other as an AR(1) does."""

import fields
import numpy as np
import oracle
import pandas as pd
import pytest
import xarray as xr

import crugp
from crugp.cli import main

POINTS = oracle.grid(0, 60, 20, 70)
ROUGH = oracle.covariance("exponential", POINTS, POINTS, 1.0, 1e-3) + 0.02 * np.eye(len(POINTS))
KNOWN = {"parameters": {"tau2": 1.0, "beta": 1e-3, "nugget": 0.02}, "monthly": True}


def ar1(years, memory, covariance=ROUGH, seed=0):
    shocks = np.random.default_rng(seed).standard_normal((12 * years, len(POINTS)))
    for month in range(1, len(shocks)):
        shocks[month] = memory * shocks[month - 1] + np.sqrt(1 - memory**2) * shocks[month]
    lon, lat = (np.unique(axis) for axis in POINTS.T)
    time = pd.date_range("2001-01-01", periods=len(shocks), freq="MS") + pd.Timedelta(days=14)
    values = (shocks @ np.linalg.cholesky(covariance).T).reshape(-1, len(lat), len(lon))
    return xr.DataArray(
        values, {"time": time, "lat": lat, "lon": lon}, name="x", attrs={"units": "K"}
    )


def masked(truth):
    """Always the same places in the west."""
    return truth.where(
        np.random.default_rng(1).random(truth.shape[1:]) < 0.6 * (truth.lon.values < 35)
    )


def fit(seen, **settings):
    return crugp.fit(seen, "kile", years=f"2001-{2000 + len(seen) // 12}", **KNOWN | settings)


def yearly(monthly):
    return np.reshape(np.asarray(monthly), (-1, 12, *monthly.shape[1:])).mean(1)


def widening(memory):
    """The sd of a mean of twelve, over what independent months would give."""
    return np.sqrt(np.sum(memory ** np.abs(np.arange(12) - np.arange(12)[:, None])) / 12)


def area_mean(field):
    return field.weighted(np.cos(np.radians(field.lat))).mean(["lat", "lon"])


@pytest.mark.parametrize("memory", [0.0, 0.6])
def test_maps_members_and_area_means_widen_as_the_closed_form_says(memory):
    truth = ar1(8, memory)
    fitted = fit(seen := masked(truth))
    months, years = fitted.predict(), fitted.annual_maps(members=100)
    np.testing.assert_allclose(years.estimate, yearly(months.estimate), atol=1e-12)
    ratio = years.sd.values / (yearly(months.sd) / 12**0.5)
    np.testing.assert_allclose(ratio, widening(memory), rtol=0.08)

    gaps, means = seen[0].isnull().values, yearly(truth)
    inside = ((years.lower <= means) & (means <= years.upper)).values
    assert 0.92 < inside[:, gaps].mean() < 0.98
    spread = ((years.members - years.estimate) / years.sd).std(["time", "member"])
    np.testing.assert_allclose(spread, 1, rtol=0.1)

    monthly, annual = (
        each().sel(area="region") for each in (fitted.area_means, fitted.annual_area_means)
    )
    np.testing.assert_allclose(annual.estimate, yearly(monthly.estimate), atol=1e-12)
    np.testing.assert_allclose(
        annual.sd / (monthly.sd[0].item() / 12**0.5), widening(memory), rtol=0.12
    )
    assert area_mean(years.members - years.estimate).values.std() == pytest.approx(
        annual.sd.values[0], rel=0.1
    )


@pytest.mark.parametrize("share", [0.15, 0.7])
def test_gaps_that_move_share_less_of_their_errors(share):
    truth = ar1(3, 0.7)
    seen = truth.where(np.random.default_rng(1).random(truth.shape) < share)
    # The exact error of the first year's mean, at each cell and over a fine lattice.
    fine = oracle.grid(0, 60, 20, 70, 2.5)
    areas = np.cos(np.radians(fine[:, 1])) / np.cos(np.radians(fine[:, 1])).sum()
    every = np.vstack([POINTS, fine])
    field, size = oracle.covariance("exponential", every, every, 1.0, 1e-3), len(POINTS)
    cross = np.column_stack([field[:size, :size], field[:size, size:] @ areas])
    prior = np.append(np.ones(size), areas @ field[size:, size:] @ areas)
    weights, variance = np.zeros((12, size, size + 1)), 0
    for month, has in zip(weights, seen.notnull().values.reshape(-1, size), strict=False):
        designs = np.ones((has.sum(), 1)), np.ones((size + 1, 1))
        month[has] = oracle.krige(ROUGH[has][:, has], cross[has], 0, *designs)[0]
    for a, b in np.ndindex(12, 12):
        shared = weights[a] * (ROUGH @ weights[b]) - (weights[a] + weights[b]) * cross
        variance += 0.7 ** abs(a - b) * (prior + shared.sum(0)) / 144
    fitted = fit(seen)
    found = np.append(
        fitted.annual_maps(predict="latent").sd[0], fitted.annual_area_means().sd[0, 0]
    )
    np.testing.assert_allclose(found[:-1], variance[:-1] ** 0.5, rtol=0.12)
    # The gaps' overlap overstates what two sparse, unrelated networks share of an area's error.
    assert 0.9 < found[-1] / variance[-1] ** 0.5 < 1.25


def test_broad_errors_that_last_longer_widen_area_means_and_members_more():
    broad = oracle.covariance("matern32", POINTS, POINTS, 0.6, 1 / 1500) + 1e-8 * np.eye(
        len(POINTS)
    )
    fine = oracle.covariance("exponential", POINTS, POINTS, 1.0, 1 / 150)
    truth = ar1(6, 0.85, broad) + ar1(6, 0.0, fine, seed=1)
    values = {"tau2": 0.6, "beta": 1 / 1500, "tau2_2": 1.0, "beta_2": 1 / 150, "nugget": 1e-3}
    fitted = fit(truth.where(truth.lon < 40), kernel="matern32+exponential", parameters=values)
    months, years = fitted.predict(), fitted.annual_maps(members=100)
    local = float((years.sd[0] / months.sd[0]).mean())
    monthly, annual = (
        each().sd.values[0, 0] for each in (fitted.area_means, fitted.annual_area_means)
    )
    assert annual / monthly > 1.2 * local
    of_members = area_mean(years.members - years.estimate).values.std()
    one_month = fitted.predict(members=10)
    wanted = annual / monthly * area_mean(one_month.members - one_month.estimate).std()
    assert of_members == pytest.approx(float(wanted), rel=0.1)


@pytest.mark.parametrize("transform", ["sqrt", "log"])
def test_a_positive_quantity_stays_positive(transform):
    field = ar1(6, 0.6)
    truth = np.exp(field) if transform == "log" else np.maximum(field + 1, 0) ** 2
    years = fit(seen := masked(truth), transform=transform).annual_maps(members=40)
    assert years.lower.min() >= 0 and years.members.min() >= 0
    inside = ((years.lower <= yearly(truth)) & (yearly(truth) <= years.upper)).values
    assert 0.9 < inside[:, seen[0].isnull().values].mean() < 0.99
    z = (years.members - years.estimate) / years.sd
    assert abs(z.mean()) < 0.05 and z.values.std() == pytest.approx(1, abs=0.1)


def test_the_command_writes_complete_years_and_leaves_the_months_alone(tmp_path):
    seen = masked(ar1(4, 0.5))[3:-2]
    seen[25] = np.nan
    seen.to_netcdf(source := tmp_path / "in.nc")
    command = ["interpolate", str(source), "--years", "2001-2004", "--monthly", "--cores", "1"]
    command += ["--members", "2", "--method", "kile", "--parameters", "beta=1e-3", "--target", "10"]
    main([*command, "-o", str(tmp_path / "plain.nc")])
    main([*command, "-o", str(tmp_path / "out.nc"), "--tables", str(tmp_path)])
    xr.testing.assert_identical(*(xr.load_dataset(tmp_path / n) for n in ("plain.nc", "out.nc")))

    years = xr.load_dataset(tmp_path / "kile_annual.nc")
    assert years.time_bnds.dt.strftime("%F").values[0].tolist() == ["2002-01-01", "2003-01-01"]
    assert years.estimate.notnull().mean(["lat", "lon"]).values.tolist() == [1, 0]
    assert years.members[1].isnull().all()
    fitted = crugp.fit(source, "kile", years="2001-2004", monthly=True, parameters="beta=1e-3")
    xr.testing.assert_allclose(fitted.annual_maps(10, members=2), years)
    table = pd.read_csv(tmp_path / "annual_area_means.csv")
    assert table.period.tolist() == [2002, 2003]
    np.testing.assert_allclose(table.sd, fitted.annual_area_means(10).sd[0], rtol=1e-6)
    fields.assert_cf(tmp_path / "kile_annual.nc", tmp_path / "annual_area_means.nc")

    main([*command, "-o", str(tmp_path / "out.nc"), "--tables", str(tmp_path), "--months", "1"])
    assert not list(tmp_path.glob("*annual*"))


def test_annual_means_need_a_whole_year():
    with pytest.raises(crugp.InputError, match="every month"):
        fit(ar1(1, 0.5), months="1-11").annual_maps()
