"""Trends and differences from start to finish, on simulated histories whose truth is known."""

import logging

import fields
import histories
import numpy as np
import pandas as pd
import prepared
import pytest
import xarray as xr
from histories import LEARNED, LON, area_mean, history, through_network, trend_of

import crugp
from crugp.analysis.learn_record import long_history
from crugp.cli import main
from crugp.lasting.course import slopes_of

TREND = "1961-2000"
DIFFERENCE = "1991-2000 minus 1961-1970"
NEVER = {"lon": slice(45, 60)}
LATER = {"lon": slice(25, 45)}
# It grows threefold towards the east, and most of that beyond the last station.
EASTERN = 1 + 2 / (1 + np.exp((47 - histories.POINTS[:, 0]) / 3))


def fit(seen, method="kile", **settings):
    return crugp.fit(seen, method, **LEARNED | settings)


def trend_map(fitted, **settings):
    return fitted.change_maps(changes=TREND, **settings).sel(change=TREND)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


@pytest.fixture(scope="module")
def truth():
    return history()


@pytest.fixture(scope="module")
def fitted(truth):
    return fit(through_network(truth))


@pytest.fixture(scope="module")
def monthly():
    return fit(
        through_network(history(12, monthly=True, size=3)), monthly=True, region=[0, 60, 20, 70]
    )


def test_a_change_is_that_of_the_maps_and_of_the_area_means(fitted):
    changes = fitted.change_maps(changes=[TREND, DIFFERENCE], level=0.9)
    areas = fitted.area_changes(changes=[TREND, DIFFERENCE], level=0.9)
    for found, steps in ((changes, fitted.predict()), (areas, fitted.area_means())):
        estimates = steps.estimate.drop_vars(["year", "month"])
        difference = estimates.isel(time=slice(30, 40)).mean("time")
        difference -= estimates.isel(time=slice(10)).mean("time")
        expected = [trend_of(estimates), difference]
        np.testing.assert_allclose(found.estimate, expected, atol=1e-9)
        np.testing.assert_allclose(found.upper - found.estimate, 1.644854 * found.sd, rtol=1e-6)


def test_intervals_hold_the_true_trends_and_are_no_wider_than_that_needs():
    in_gaps, of_areas, plain_errors, errors = [], [], [], []
    for seed in range(8):
        truth = history(seed=seed, size=(-1) ** seed * 2.0)
        seen = through_network(truth, seed)
        fitted = fit(seen)
        found = trend_map(fitted)
        error = found.estimate - trend_of(truth)
        in_gaps.append((error / found.sd).sel(lon=slice(25, 60)))
        area = fitted.area_changes(changes=TREND).sel(change=TREND, area="region")
        of_areas.append((area.estimate - area_mean(trend_of(truth))) / area.sd)
        plain = crugp.interpolate(seen, "kile", years="all", domain="all", pooled=True).estimate
        plain_errors.append((trend_of(plain.drop_vars("year")) - trend_of(truth)).sel(LATER))
        errors.append(error.sel(LATER))
    assert np.mean(np.abs(in_gaps) < 1.96) > 0.92
    assert 0.7 < rms(in_gaps) < 1.1
    assert 0.4 < rms(of_areas) < 1.5
    # A place's later record tells its pattern, which corrects the years in which it was unseen.
    assert rms(errors) < 0.75 * rms(plain_errors)


def test_the_trends_of_members_spread_as_the_changes_say(fitted):
    members = fitted.predict(members=400).members.drop_vars(["year", "month"])
    trends = trend_of(members)
    found = trend_map(fitted)
    assert rms((trends.mean("member") - found.estimate) / found.sd) < 0.1
    ratios = trends.std("member") / found.sd
    for where in (NEVER, LATER, {"lon": slice(0, 20)}):
        assert ratios.sel(where).mean() == pytest.approx(1, abs=0.08)
    area = fitted.area_changes(changes=TREND).sd.sel(change=TREND, area="region")
    assert area_mean(trends).std() == pytest.approx(area.item(), rel=0.12)
    # Years taken as independent would spread far less.
    shuffled = members.copy(data=np.random.default_rng(0).permuted(members.values, axis=1))
    assert (trend_of(shuffled).std("member") / found.sd).sel(NEVER).mean() < 0.5


def test_monthly_members_are_histories_whose_means_are_the_annual_members(monthly):
    members = monthly.predict(10, members=150).members.drop_vars(["year", "month"])
    years = monthly.annual_maps(10, members=150)
    np.testing.assert_allclose(members.groupby("time.year").mean(), years.members, atol=1e-5)
    assert (years.members.std("member") / years.sd).mean() == pytest.approx(1, abs=0.05)
    found = monthly.change_maps(10, changes="1961-1972").sd[0]
    assert (trend_of(members).std("member") / found).mean() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("years", ["1961", "1961-1962"])
def test_members_have_the_tails_of_the_intervals(truth, fitted, years):
    heavy = fitted.covariance.assign(tail_heaviness=0.2)
    found = fit(through_network(truth), learn_from=heavy, years=years).predict(
        members=500, level=0.99
    )
    is_outside = (found.members < found.lower) | (found.members > found.upper)
    assert is_outside.mean() == pytest.approx(0.01, rel=0.3)  # Normal members would give 0.002.


def test_nothing_assumes_a_warming_or_a_unit(truth, fitted):
    expected = trend_map(fitted)
    found = trend_map(fit(-1000 * through_network(truth).assign_attrs(units="Pa")))
    assert rms((found.estimate / -1000 - expected.estimate) / expected.sd) < 0.02
    np.testing.assert_allclose(found.sd / 1000, expected.sd, rtol=0.02)


def test_a_see_saw_whose_mean_never_changes_is_a_pattern_too():
    truth = history(size=3, pattern=np.cos(histories.POINTS[:, 1] / 8))
    found = trend_map(fit(through_network(truth))).sel(LATER)
    true = trend_of(truth).sel(LATER)
    assert rms(found.estimate - true) < 0.25 * rms(true)
    assert rms((found.estimate - true) / found.sd) < 1.3


def test_a_season_gets_its_own_pattern():
    still = history(20, monthly=True, size=0)
    changing = history(20, monthly=True, size=4, pattern=np.cos(histories.POINTS[:, 1] / 8))
    in_winter = (1 + np.cos(2 * np.pi * (still.time.dt.month - 1) / 12)) / 2
    truth = (still + (changing - still) * in_winter).rename("anomaly")
    saved = fit(through_network(truth), monthly=True).covariance
    sizes = []
    for months in ([1, 2], [7, 8]):
        season = fit(through_network(truth), monthly=True, months=months, learn_from=saved)
        found = season.change_maps(changes="1961-1980").isel(change=0).sel(LATER)
        true = trend_of(truth[truth.time.dt.month.isin(months)]).sel(LATER)
        assert rms((found.estimate - true) / found.sd) < 1.5
        sizes.append(rms(found.estimate))
    assert sizes[0] > 3 * sizes[1]


@pytest.mark.parametrize(
    ("baseline", "years"), [(slice(27, 40), 13), (slice(5, 35), 30), (None, 0)]
)
def test_the_baseline_of_anomalies_shows_in_them(baseline, years):
    rng = np.random.default_rng(0)
    values = history() + 0.2 * rng.standard_normal(history().shape[1:])
    if baseline:
        values -= values[baseline].mean("time")
    setup = prepared.setup_for(through_network(values.rename("anomaly")), monthly=False)
    assert slopes_of(long_history(setup.observations, setup.settings)).baseline_years == years


def test_a_first_guess_tells_what_was_never_seen(tmp_path):
    truth = history(pattern=EASTERN)
    seen = through_network(truth)
    alone = fit(seen)
    # Another history, in other units, with a fall in place of the rise, and its normals left in.
    other = (280 - 3 * history(30, seed=5, pattern=EASTERN)).rename("model")
    other.to_netcdf(tmp_path / "model.nc")
    errors = [
        (trend_map(each).estimate - trend_of(truth)).sel(NEVER)
        for each in (
            alone,
            fit(seen, pattern_from=other),
            fit(seen, pattern_from=f"{tmp_path}/model.nc:model", learn_from=alone.covariance),
            fit(seen, learn_from=history(30, seed=5, pattern=EASTERN)),
        )
    ]
    assert max(map(rms, errors[1:])) < 0.5 * rms(errors[0])
    np.testing.assert_allclose(errors[1], errors[2], atol=1e-6)


def test_a_first_guess_that_the_record_contradicts_is_dropped_with_a_warning(truth, fitted, caplog):
    unlike = history(size=20, seed=3, pattern=1 + np.cos(histories.POINTS[:, 1] / 4))
    with caplog.at_level(logging.WARNING):
        found = fit(through_network(truth), pattern_from=unlike, learn_from=fitted.covariance)
    assert "pattern of change is unlike" in caplog.text
    xr.testing.assert_allclose(trend_map(found), trend_map(fitted))


def test_a_first_guess_needs_ten_years_of_both_records(truth, fitted):
    seen = through_network(truth)
    with pytest.raises(crugp.InputError, match="Set `pattern_from` to a longer one"):
        fit(seen, learn_from=fitted.covariance, pattern_from=truth[:8])
    with pytest.raises(crugp.InputError, match="Remove `pattern_from`"):
        fit(seen[:8], learn_from=fitted.covariance, pattern_from=truth)


def test_a_saved_covariance_gives_its_own_record_the_same_changes(truth, fitted, tmp_path):
    fitted.covariance.to_netcdf(tmp_path / "saved.nc")
    again = fit(through_network(truth), learn_from=tmp_path / "saved.nc")
    xr.testing.assert_equal(trend_map(again), trend_map(fitted))


def test_years_outside_learn_years_have_their_own_change(truth):
    seen = through_network(truth)
    some_years = fit(seen, learn_years="1981-2000")
    found = trend_map(some_years)
    assert some_years.covariance["course_year"].min() == 1981
    assert rms(((found.estimate - trend_of(truth)) / found.sd).sel(LATER)) < 1.5
    xr.testing.assert_equal(trend_map(fit(seen, learn_from=some_years.covariance)), found)


def test_a_saved_covariance_does_not_force_its_change_on_another_record(fitted, caplog):
    other = history(seed=2, size=-8)
    found = trend_map(fit(through_network(other), learn_from=fitted.covariance))
    assert rms(((found.estimate - trend_of(other)) / found.sd).sel(LATER)) < 1.5
    assert "spread" not in caplog.text  # Its own strong pattern is expected of it.


def test_a_short_record_may_hold_any_amount_of_a_saved_pattern():
    """Its years are far from the baseline, and the pattern is most of them."""
    truth = history(size=6)
    saved = fit(through_network(truth)).covariance
    short = fit(truth[:4].where(LON < 20), learn_from=saved)
    found = short.predict()
    assert rms(((found.estimate - truth[:4].values) / found.sd).sel(LATER)) < 1.3
    assert not short.covariance["pattern"].any()


@pytest.mark.parametrize(
    "damage",
    [
        lambda saved: saved.drop_vars("mode_share"),
        lambda saved: saved.drop_vars("course"),
        lambda saved: saved.assign(pattern=saved["pattern"] * np.nan),
        lambda saved: saved.assign(remainder_share=-saved["remainder_share"]),
        lambda saved: saved.assign(fine_variance=-1.0),
    ],
)
def test_a_damaged_model_in_time_is_refused(truth, fitted, damage):
    with pytest.raises(crugp.InputError, match="damaged"):
        fit(through_network(truth), learn_from=damage(fitted.covariance))


@pytest.mark.parametrize("settings", [{"solver": "vecchia"}, {"method": "kale"}, {"mean": "zero"}])
def test_other_solvers_methods_and_means_give_much_the_same_changes(truth, fitted, settings):
    other = fit(through_network(truth), learn_from=fitted.covariance, **settings)
    pairs = [(trend_map(other).sel(lon=slice(25, 60)), trend_map(fitted).sel(lon=slice(25, 60)))]
    pairs.append([each.area_changes(changes=TREND) for each in (other, fitted)])
    for found, expected in pairs:
        assert rms((found.estimate - expected.estimate) / expected.sd) < 0.15
        assert rms(found.sd / expected.sd - 1) < 0.1


def test_hmcs_members_are_histories_too(truth, fitted):
    sampling = {"chains": 1, "warmup": 8, "draws": 8, "years": "1961-1964"}
    sampled = fit(through_network(truth), "hmc", learn_from=fitted.covariance, **sampling)
    places = pd.DataFrame({"lon": [57.0, 50.0, 33.0], "lat": [25.0, 66.0, 44.0]})
    members = sampled.predict(places, members=100).members
    found = sampled.change_maps(places, changes="1964 minus 1961").sd[0]
    assert ((members[3] - members[0]).std("member") / found).mean() == pytest.approx(1, abs=0.12)
    assert xr.corr(members[0], members[3], "member").mean() > 0.15


def test_changes_of_a_positive_quantity_are_in_its_own_units():
    truth = np.exp(0.5 * history(size=1.5)).assign_attrs(units="mm").rename("rain")
    fitted = fit(through_network(truth), transform="log")
    found = trend_map(fitted)
    trends = trend_of(fitted.predict(members=400).members.drop_vars(["year", "month"]))
    assert (trends.std("member") / found.sd).mean() == pytest.approx(1, abs=0.1)
    area = fitted.area_changes(changes=TREND).sd.sel(change=TREND, area="region")
    assert area_mean(trends).std() == pytest.approx(area.item(), rel=0.15)
    assert rms((found.estimate - trend_of(truth)) / found.sd) < 1.3


def test_a_place_that_is_masked_in_any_year_has_no_change(fitted):
    is_masked = fitted.predict(mask_below=0.5).estimate.isnull()
    found = fitted.change_maps(changes=[TREND, "2000 minus 1990"], mask_below=0.5).sd.isnull()
    np.testing.assert_array_equal(found, [is_masked.any("time"), is_masked[[29, 39]].any("time")])
    assert 0 < found[1].mean() < found[0].mean() < 1


def test_changes_must_be_named_and_need_a_learned_covariance(truth, fitted):
    with pytest.raises(crugp.InputError, match="Say which changes"):
        fitted.change_maps()
    stationary = crugp.fit(truth[:4], "kile", years="all")
    for ask in (stationary.change_maps, stationary.area_changes):
        with pytest.raises(crugp.InputError, match="learned"):
            ask(changes="1961-1964")


def test_the_command_writes_the_changes_that_python_gives(monthly, tmp_path):
    through_network(history(12, monthly=True, size=3)).to_netcdf(tmp_path / "in.nc")
    monthly.covariance.to_netcdf(tmp_path / "saved.nc")
    changes = ["1963-1972", "1972 minus 1961-1962"]
    flags = "--monthly --years all --covariance learned --method kile --domain all --target 10"
    flags += " --intervals normal --cores 1 --region 0,60,20,70"
    paths = ["--learn-from", tmp_path / "saved.nc", "-o", tmp_path / "out.nc", "--tables", tmp_path]
    words = [tmp_path / "in.nc", *flags.split(), *paths, "--changes", ",".join(changes)]
    main(["interpolate", *map(str, words)])
    maps = xr.load_dataset(tmp_path / "kile_changes.nc")
    table = pd.read_csv(tmp_path / "area_changes.csv")
    for name in ("estimate", "sd"):
        np.testing.assert_allclose(maps[name], monthly.change_maps(10, changes=changes)[name], 1e-5)
        np.testing.assert_allclose(
            table[name], monthly.area_changes(changes=changes)[name][:, 0], 1e-5
        )
    fields.assert_cf(
        tmp_path / "kile_changes.nc", tmp_path / "area_changes.nc", tmp_path / "saved.nc"
    )
