"""Annual maps and area means from made-up months, and their errors, against closed forms."""

from dataclasses import replace

import numpy as np
import oracle
import prepared
import pytest
import xarray as xr
from scipy import stats
from scipy.spatial.distance import cdist

from crugp.data.targets import targets_of
from crugp.means.annual import annual_area_means, annual_maps, persistence_table
from crugp.means.annual_errors import AnnualLaw, YearErrors, lengthen_errors
from crugp.means.area_tables import area_means, area_table
from crugp.means.areas import areas_of
from crugp.means.persistence import Persistence
from crugp.model.sites import Sites

LON = np.arange(5.0, 60, 10)
LAT = np.arange(25.0, 70, 10)
# November 2000 to February 2003, so that the complete years are steps 2–13 and 14–25.
FULL = prepared.random_months(LON, LAT, months=28, seen=1, start="2000-11")
GAPPY = prepared.random_months(LON, LAT, months=28, start="2000-11")
APART = np.abs(np.arange(12) - np.arange(12)[:, None])


def ar1(local, large=None, block_radius=100.0):
    """Errors that correlate by so much a month, in every zone."""
    by_scale = [np.tile(memory ** np.arange(1, 12), (5, 1)) for memory in (local, large or local)]
    return Persistence(*by_scale, block_radius)


def sd_of_mean(sd, memory):
    """The sd of a mean of twelve terms of an AR(1), with the months along the first axis."""
    return np.sqrt(np.einsum("a...,ab,b...->...", sd, memory**APART, sd)) / 12


def by_year(monthly):
    """Reshape 28 months along the first axis to (month, year, ...)."""
    return np.stack([monthly[2:14], monthly[14:26]], axis=1)


def made_up_area_means(setup, methods):
    targets = targets_of(setup.settings, setup.observations, None)
    areas = areas_of(setup.observations, targets, setup.settings)
    rng = np.random.default_rng(0)
    summaries = [
        (
            replace(setup, method=method),
            {"area_means": rng.uniform(1, 2, (len(setup), 4, len(areas)))},
        )
        for method in methods
    ]
    return summaries, areas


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
    summaries, areas = made_up_area_means(setup, ["kile"])
    years = annual_area_means(summaries, areas, {"kile": ar1(0.5)})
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
    summaries, areas = made_up_area_means(setup, ["kile", "kale"])
    memories = {"kile": 0.3, "kale": 0.8}
    persistences = {method: ar1(0.1, large=memory) for method, memory in memories.items()}
    table = area_table(annual_area_means(summaries, areas, persistences))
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
            np.testing.assert_allclose(found[["estimate", "sd", "lower", "upper"]].T, expected)


def test_a_year_with_an_empty_month_has_no_sd_but_later_years_do():
    setup = prepared.setup_for(FULL.where(FULL.time != FULL.time[5]), domain="all")
    years = annual_area_means(*made_up_area_means(setup, ["kile"]), {"kile": ar1(0.5)})
    assert years.sd.notnull().values.ravel().tolist() == [False, True]


def test_an_annual_map_is_the_mean_of_its_months_with_the_sd_of_an_ar1():
    setup = prepared.setup_for(FULL)
    sd = np.random.default_rng(1).uniform(0.5, 1, FULL.shape)
    maps = made_up_maps(setup, sd)
    maps["estimate"][20, 1, 2] = np.nan
    before = maps.copy(deep=True)
    years = list(annual_maps(in_fives(maps), setup, ar1(0.6, large=0.1)))
    xr.testing.assert_identical(maps, before)
    estimate = by_year(maps.estimate.values).mean(0)
    expected_sd = sd_of_mean(by_year(sd), 0.6) + 0 * estimate
    expected = [estimate, expected_sd, *stats.norm.interval(0.95, estimate, expected_sd)]
    for name, values in zip(("estimate", "sd", "lower", "upper"), expected, strict=True):
        np.testing.assert_allclose([year[name].values[0] for year in years], values)
    assert [(year.year.item(), year.month.item()) for year in years] == [(2001, 0), (2002, 0)]
    assert years[0].estimate.cell_methods == "time: mean (of each month's maximum)"
    assert "observed" not in years[0]


def test_members_of_independent_months_are_left_as_their_means():
    setup = prepared.setup_for(FULL, members=5)
    maps = made_up_maps(setup, 0.5, members=5)
    years = annual_maps(in_fives(maps), setup, ar1(0.0))
    found = [year.members.values[0] for year in years]
    np.testing.assert_allclose(found, by_year(maps.members.values).mean(0))


def test_members_of_lasting_errors_are_stretched_about_the_estimate():
    setup = prepared.setup_for(FULL, members=5)
    maps = made_up_maps(setup, 0.5, members=5)
    first = next(annual_maps(in_fives(maps), setup, ar1(0.7)))
    departures = (maps.members - maps.estimate)[2:14].mean("time")
    stretch = np.sqrt(np.sum(0.7**APART) / 12)
    np.testing.assert_allclose((first.members - first.estimate)[0], stretch * departures)


def test_members_widen_over_the_domain_as_an_areas_errors_last():
    data = prepared.random_months(np.arange(2.5, 60, 5), np.arange(22.5, 70, 5), 12, seen=1)
    setup = prepared.setup_for(data, members=200)
    maps = made_up_maps(setup, 0.5, members=200)
    shares = np.tile(np.where(data.lon < 40, 1, 0.01), (len(data.lat), 1))
    maps["domain_fraction"] = ("lat", "lon"), shares
    (year,) = annual_maps([maps], setup, ar1(0.3, large=0.5))
    weights = maps.domain_fraction * np.cos(np.radians(maps.lat))
    before = (maps.members - maps.estimate).mean("time")
    after = (year.members - year.estimate)[0]
    local = [(each**2).weighted(weights).mean().item() for each in (before, after)]
    assert local[1] / local[0] == pytest.approx(np.sum(0.3**APART) / 12)
    broad = [each.weighted(weights).mean(("lat", "lon")).var().item() for each in (before, after)]
    assert broad[1] / broad[0] == pytest.approx(np.sum(0.5**APART) / 12, rel=0.05)


@pytest.mark.parametrize("area_widening", [1.6, 2.6])
def test_members_spread_as_asked_both_at_places_and_over_the_area(area_widening):
    rng = np.random.default_rng(0)
    points = oracle.grid(0, 60, 20, 70, 4)
    covariance = oracle.covariance("exponential", points, points, 1.0, 1 / 300)
    sd = rng.uniform(0.5, 1, len(points))
    mean = rng.normal(size=len(points))
    members = mean + sd * (
        rng.standard_normal((300, len(points))) @ np.linalg.cholesky(covariance).T
    )
    areas = np.cos(np.radians(points[:, 1]))
    before = members - mean
    lengthen_errors(
        members,
        Sites.on_sphere(points),
        areas,
        independent=AnnualLaw(mean, sd, "none"),
        lasting=AnnualLaw(mean, 2 * sd, "none"),
        area_widening=area_widening,
    )
    after = members - mean
    assert np.sum(areas * after**2 / sd) / np.sum(areas * before**2 / sd) == pytest.approx(4)
    assert (after @ areas).std() / (before @ areas).std() == pytest.approx(area_widening, rel=0.01)


def test_a_boost_strengthens_a_regional_pattern_and_not_a_fine_one():
    points = oracle.grid(0, 64, -32, 32, 4)
    lon, lat = points.T
    quadrants = np.sign(lon - 32) * np.sign(lat)
    chequers = (-1) ** (lon // 4 + lat // 4)
    members = np.array([quadrants, chequers])
    law = AnnualLaw(np.zeros(256), np.ones(256), "none")
    places = Sites.on_sphere(points)
    lengthen_errors(members, places, np.ones(256), independent=law, lasting=law, area_widening=1.2)
    assert np.mean(members[0] * quadrants) > 1.05
    assert np.mean(members[1] * chequers) < 0.95


def test_a_fine_map_gives_an_area_the_sd_that_a_coarse_one_does():
    rng = np.random.default_rng(0)
    errors = YearErrors([Sites.on_sphere(oracle.scatter(rng, 30, (0, 30, 30, 60))) for _ in APART])
    coarse, fine = (
        errors.area_sd(Sites.on_sphere(grid), grid[:, 0] ** 2, np.ones(12), ar1(0.7))
        for grid in (oracle.grid(0, 40, 30, 60, 1), oracle.grid(0, 40, 30, 60, 0.5))
    )
    assert fine == pytest.approx(coarse, rel=0.005)


@pytest.mark.parametrize("transform", ["none", "sqrt", "log"])
def test_each_law_has_the_mean_and_sd_that_it_was_given(transform):
    mean = np.array([2.0, 30.0])
    sd = np.array([1.2, 3.0])
    law = AnnualLaw(mean, sd, transform)
    z, weights = np.polynomial.hermite_e.hermegauss(16)
    values = law.at(z[:, None])
    np.testing.assert_allclose(np.average(values, 0, weights), mean, rtol=1e-6)
    np.testing.assert_allclose(np.average((values - mean) ** 2, 0, weights), sd**2, rtol=1e-4)
    third_moment = np.average((values - mean) ** 3, 0, weights)
    ratio = sd / mean
    skewness = {"none": 0, "sqrt": 2 * ratio, "log": 3 * ratio + ratio**3}[transform]
    np.testing.assert_allclose(third_moment / sd**3, skewness, atol=1e-3)
    np.testing.assert_allclose(law.scores(law.at(-2.5)), -2.5)


@pytest.mark.parametrize("transform", ["none", "sqrt", "log"])
def test_a_mean_that_is_known_exactly_has_finite_scores(transform):
    law = AnnualLaw(np.array([0.0, 3.0]), np.zeros(2), transform)
    np.testing.assert_allclose(law.at(law.scores(law.mean)), law.mean, atol=1e-4)


def test_months_with_different_gaps_share_what_the_rules_say():
    """Every distance is found by brute force, and every pair of months is summed."""
    rng = np.random.default_rng(0)
    stations = Sites.on_sphere(oracle.scatter(rng, 60, (0, 20, 30, 50)))
    seen = [stations[rng.random(60) < share] for share in np.linspace(0.3, 0.9, 12)]
    places = Sites.on_sphere(oracle.scatter(rng, 50, (0, 40, 30, 70)))
    distances = np.array([cdist(places.embedded, month.embedded).min(1) for month in seen])
    memories = np.array([0.1, 0.2, 0.3, 0.5, 0.9])
    correlations = memories[:, None] ** np.arange(1, 12)
    persistence = Persistence(correlations, correlations, 100.0)
    northness = np.clip((places.points[:, 1] - 38) / 28, 0, 1)
    southness = np.clip((38 - places.points[:, 1]) / 38, 0, 1)
    shares = np.array([southness, 1 - southness - northness, northness])
    by_lag = memories[2:] ** np.arange(12)[:, None] @ shares

    sd = rng.uniform(0.8, 1, (12, 50))
    variance = 0
    for a, b in np.ndindex(12, 12):
        near, far = np.sort(distances[[a, b]], axis=0)
        shared = np.maximum(sd[a] * sd[b] * np.sqrt(near / far), sd[[a, b]].min(0) ** 2)
        variance += by_lag[abs(a - b)] * shared / 144
    errors = YearErrors(seen)
    np.testing.assert_allclose(errors.local_sd(places, sd, persistence), variance**0.5, rtol=1e-6)

    fullest = max(seen, key=len).embedded
    spacing = np.median(np.sort(cdist(fullest, fullest))[:, 1])
    weights = rng.random(50)
    gaps = weights * np.minimum(distances, 3 * spacing) ** 3
    variance = 0
    for a, b in np.ndindex(12, 12):
        overlap = gaps[[a, b]].min(0).sum() / np.sqrt(gaps[a].sum() * gaps[b].sum())
        correlation = np.average(by_lag[abs(a - b)], weights=gaps.sum(0))
        variance += correlation * overlap * sd[a, 0] * sd[b, 0] / 144
    assert errors.area_sd(places, weights, sd[:, 0], persistence) == pytest.approx(variance**0.5)


def test_the_table_of_persistence_names_each_correlation():
    local, large = np.random.default_rng(0).random((2, 5, 11))
    table = persistence_table({"kale": Persistence(local, large, 1.0)})
    correlations = table.set_index(["method", "scale", "zone", "lag"]).correlation
    assert len(correlations) == 110
    assert correlations["kale", "place", "south of 55S", 1] == local[0, 0]
    assert correlations["kale", "block", "23.5N to 55N", 11] == large[3, 10]
