"""Annual maps and area means from made-up months, and their errors, against closed forms."""

from dataclasses import replace

import numpy as np
import prepared
import pytest
import xarray as xr
from scipy import stats

from crugp.data.targets import targets_of
from crugp.execution.runner import Runner
from crugp.inference.fitting import unfitted
from crugp.lasting.procedure import Lasting
from crugp.lasting.timescales import TIMESCALES
from crugp.means.annual import annual_area_means, annual_maps, calendar_years
from crugp.means.annual_law import interval
from crugp.means.area_tables import area_means, area_table
from crugp.means.areas import areas_of
from crugp.means.persistence_table import persistence_table
from crugp.means.years import MapYears
from crugp.steps.fits import Status, StepFit
from crugp.steps.reconstruction import Reconstruction

LON = np.arange(5.0, 60, 10)
LAT = np.arange(25.0, 70, 10)
# November 2000 to February 2003, so that the complete years are steps 2–13 and 14–25.
FULL = prepared.random_months(LON, LAT, months=28, seen=1, start="2000-11")
GAPPY = prepared.random_months(LON, LAT, months=28, start="2000-11")
APART = np.abs(np.arange(12) - np.arange(12)[:, None])


MEMORY = np.exp(-1 / TIMESCALES)  # How much of each timescale's part is left after a month.
TRUE = {"tau2": 1.0, "beta": 1e-3, "nugget": 0.1}


def lasting(modes, remainder=None):
    """Modes that all have one of the timescales, and a remainder that has that or another."""
    parts = np.eye(len(TIMESCALES))
    return Lasting(prepared.persistence(parts[modes], parts[remainder or modes]))


def sd_of_mean(sd, memory):
    """The sd of a mean of twelve terms of an AR(1), with the months along the first axis."""
    return np.sqrt(np.einsum("a...,ab,b...->...", sd, memory**APART, sd)) / 12


def by_year(monthly):
    """Reshape 28 months along the first axis to (month, year, ...)."""
    return np.stack([monthly[2:14], monthly[14:26]], axis=1)


def made_up_area_means(setup, timescales):
    """Each method's errors are all of one mode, which has the timescale given for that method."""
    targets = targets_of(setup.settings, setup.observations, None)
    areas = areas_of(setup.observations, targets, setup.settings)
    rng = np.random.default_rng(0)
    summaries = []
    for method, timescale in timescales.items():
        means = rng.uniform(1, 2, (len(setup), 4, len(areas)))
        summary = {
            "area_means": means,
            "area_loadings": means[:, 1, :, None] * np.eye(prepared.MODES)[0],
            "area_scale": np.ones((len(setup), len(areas))),
            "area_wave_errors": np.ones((len(setup), len(areas), 3)),
        }
        summaries.append((replace(setup, method=method, lasting=lasting(timescale, 5)), summary))
    return summaries, areas


def annual_maps_of(blocks, setup, timescale):
    setup = replace(setup, lasting=lasting(timescale))
    fit = StepFit(unfitted(setup.model(0), list(TRUE.values()), 0.0), Status.FINE)
    targets = targets_of(setup.settings, setup.observations, None)
    years = MapYears(
        Reconstruction(setup, [fit] * len(setup)), targets, calendar_years(setup), False
    )
    return list(annual_maps(years, years.of(blocks, Runner())))


def made_up_maps(setup, sd, members=0):
    rng = np.random.default_rng(0)
    observed = setup.observations["observed"]
    estimate = xr.DataArray(rng.uniform(1, 2, observed.shape), dims=observed.dims)
    estimate.attrs["cell_methods"] = "time: maximum"
    sd = xr.DataArray(np.broadcast_to(sd, observed.shape).copy(), dims=observed.dims)
    maps = setup.observations.assign(estimate=estimate, sd=sd, lower=0 * sd, upper=0 * sd)
    if members:
        noise = rng.standard_normal((len(setup), members, *observed.shape[1:]))
        values = estimate.values[:, None] + sd.values[:, None] * noise
        maps["members"] = ("time", "member", "lat", "lon"), values
    return maps


def in_fives(maps):
    """Blocks that do not keep step with the years."""
    return [maps.isel(time=slice(start, start + 5)) for start in range(0, maps.sizes["time"], 5)]


def test_a_years_plain_mean_and_coverage_are_the_means_of_its_months():
    setup = prepared.setup_for(GAPPY, domain="all")
    summaries, areas = made_up_area_means(setup, {"kile": 1})
    years = annual_area_means(summaries, areas)
    weights = np.cos(np.radians(GAPPY.lat))
    monthly = {
        "observed_mean": GAPPY.weighted(weights).mean(("lat", "lon")).values,
        "coverage": GAPPY.notnull().weighted(weights).mean(("lat", "lon")).values,
    }
    for name, values in monthly.items():
        np.testing.assert_allclose(years[name][0], by_year(values).mean(0), rtol=1e-6)
    assert years.attrs["period"] == "2001–2002"
    bounds = xr.decode_cf(years).time_bnds.dt.strftime("%F").values
    assert bounds.tolist() == [["2001-01-01", "2002-01-01"], ["2002-01-01", "2003-01-01"]]
    np.testing.assert_array_equal(years.time, years.time_bnds.values.mean(1))


def test_each_method_and_area_has_its_own_estimate_sd_and_interval():
    setup = prepared.setup_for(FULL, domain="all", boxes={"west": [0, 20, 30, 60]}, level=0.9)
    summaries, areas = made_up_area_means(setup, {"kile": 1, "kale": 2})
    memories = {"kile": MEMORY[1], "kale": MEMORY[2]}
    table = area_table(annual_area_means(summaries, areas))
    table = table.set_index(["method", "area", "period"])
    months = area_table(area_means(summaries, areas)).set_index(["method", "area", "period"])
    for each, summary in summaries:
        for column, area in enumerate(["region", "west"]):
            estimates, sds, *_ = summary["area_means"][:, :, column].T
            assert months.sd[each.method, area, "2001-01"] == sds[2]
            estimate = by_year(estimates).mean(0)
            sd = sd_of_mean(by_year(sds), memories[each.method])
            found = table.loc[[(each.method, area, year) for year in ("2001", "2002")]]
            expected = [estimate, sd, *stats.norm.interval(0.9, estimate, sd)]
            np.testing.assert_allclose(
                found[["estimate", "sd", "lower", "upper"]].T, expected, 1e-5
            )


def test_a_year_with_an_empty_month_has_no_sd_but_later_years_do():
    summaries, areas = made_up_area_means(prepared.setup_for(FULL, domain="all"), {"kile": 1})
    for values in summaries[0][1].values():
        values[5] = np.nan
    years = annual_area_means(summaries, areas)
    assert years.sd.notnull().values.ravel().tolist() == [False, True]


def test_an_annual_map_is_the_mean_of_its_months_with_the_sd_of_an_ar1():
    setup = prepared.setup_for(FULL, domain="all")
    sd = np.broadcast_to(np.random.default_rng(1).uniform(0.5, 1, FULL.shape[1:]), FULL.shape)
    maps = made_up_maps(setup, sd)
    maps["estimate"][20, 1, 2] = np.nan
    before = maps.copy(deep=True)
    years = annual_maps_of(in_fives(maps), setup, timescale=1)
    xr.testing.assert_identical(maps, before)
    estimate = by_year(maps.estimate.values).mean(0)
    expected_sd = sd_of_mean(by_year(sd), MEMORY[1]) + 0 * estimate
    expected = [estimate, expected_sd, *stats.norm.interval(0.95, estimate, expected_sd)]
    for name, values in zip(("estimate", "sd", "lower", "upper"), expected, strict=True):
        np.testing.assert_allclose([year[name].values[0] for year in years], values, 1e-5)
    assert [(year.year.item(), year.month.item()) for year in years] == [(2001, 0), (2002, 0)]
    assert years[0].estimate.cell_methods == "time: mean (of each month's maximum)"
    assert "observed" not in years[0]


def test_annual_members_are_the_means_of_the_months():
    setup = prepared.setup_for(FULL, members=5, domain="all")
    maps = made_up_maps(setup, 0.5, members=5)
    years = annual_maps_of(in_fives(maps), setup, timescale=3)
    found = [year.members.values[0] for year in years]
    np.testing.assert_allclose(found, by_year(maps.members.values).mean(0))


@pytest.mark.parametrize(
    ("start", "months", "keys", "januaries"),
    [
        ("2001-01", 24, {}, [0, 12]),
        ("2001-02", 23, {}, [11]),
        ("2001-01", 23, {}, [0]),
        ("2001-01", 24, {"months": "1-11"}, []),
        ("2001-01", 24, {"monthly": False}, []),
    ],
)
def test_only_years_with_all_their_months_are_complete(start, months, keys, januaries):
    data = prepared.random_months(LON[:2], LAT[:2], months, seen=1, start=start)
    years = calendar_years(prepared.setup_for(data, **keys))
    assert years.tolist() == [list(range(first, first + 12)) for first in januaries]


@pytest.mark.parametrize("transform", ["none", "sqrt", "log"])
def test_each_law_has_the_mean_and_sd_that_it_was_given(transform):
    mean = np.array([2.0, 30.0])
    sd = np.array([1.2, 3.0])
    z, weights = np.polynomial.hermite_e.hermegauss(16)
    levels = 2 * stats.norm.cdf(np.abs(z)) - 1
    lower, upper = interval(mean, sd, transform, levels[:, None])
    values = np.where(z[:, None] < 0, lower, upper)
    np.testing.assert_allclose(np.average(values, 0, weights), mean, rtol=1e-6)
    np.testing.assert_allclose(np.average((values - mean) ** 2, 0, weights), sd**2, rtol=1e-4)
    third_moment = np.average((values - mean) ** 3, 0, weights)
    ratio = sd / mean
    skewness = {"none": 0, "sqrt": 2 * ratio, "log": 3 * ratio + ratio**3}[transform]
    np.testing.assert_allclose(third_moment / sd**3, skewness, atol=1e-3)


@pytest.mark.parametrize("transform", ["none", "sqrt", "log"])
def test_a_mean_that_is_known_exactly_has_an_interval_of_no_width(transform):
    mean = np.array([0.0, 3.0])
    np.testing.assert_allclose(interval(mean, np.zeros(2), transform, 0.95), [mean] * 2, atol=1e-4)


def test_the_table_of_persistence_names_each_correlation():
    table = persistence_table({"kale": lasting(modes=2, remainder=1).persistence})
    correlations = table.set_index(["method", "scale", "zone", "lag"]).correlation
    assert len(correlations) == 110
    assert correlations["kale", "place", "south of 55S", 1] == pytest.approx(MEMORY[1])
    assert correlations["kale", "block", "23.5N to 55N", 11] == pytest.approx(MEMORY[2] ** 11)
