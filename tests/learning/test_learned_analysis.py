"""`covariance: learned` through the API and the command line."""

import climate
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fields import assert_cf

import crugp
from crugp.cli import main
from crugp.errors import InputError

EXACT = {"covariance": "learned", "location_variance": 0}
HMC = {"chains": 2, "warmup": 40, "draws": 60}
WEST = (climate.POINTS[:, 0] < 15) | (np.arange(len(climate.POINTS)) % 17 == 0)


def in_the_west(truth, since):
    return truth.where(
        WEST.reshape(truth.shape[1:]) | (truth.time.dt.year < since).values[:, None, None]
    )


def in_every_month(data):
    years = np.unique(data.time.dt.year)
    return data.reindex(time=[pd.Timestamp(y, month, 15) for y in years for month in range(1, 13)])


@pytest.fixture(scope="module")
def truth():
    return climate.record(70, months=(1, 7), first=1941)


@pytest.fixture(scope="module")
def gappy(truth):
    return in_every_month(in_the_west(truth, 1981))


@pytest.fixture(scope="module")
def fitted(gappy):
    return crugp.fit(gappy, years="1981-2010", months=[1, 7], monthly=True, **EXACT)


@pytest.fixture(scope="module")
def maps(fitted):
    return fitted.predict()


@pytest.fixture
def again(fitted):
    """One January, with the covariance that was learned already."""
    step = {"years": 1990, "months": 1, "monthly": True}
    return step | {"covariance": "learned", "learn_from": fitted.covariance}


def test_intervals_hold_in_each_zone_and_season_where_a_stationary_model_fails(truth, gappy, maps):
    plain = crugp.interpolate(
        gappy, "kile", years="1981-2010", months=[1, 7], monthly=True, pooled=True
    )
    hidden = truth[80:].where(gappy.sel(time=truth.time[80:]).isnull()).values

    def coverages(found):
        inside = ((found.lower <= hidden) & (hidden <= found.upper)).values
        parts = [np.s_[month::2, zone] for month in (0, 1) for zone in (np.s_[:4], np.s_[4:])]
        return np.array([inside[part].sum() / np.isfinite(hidden[part]).sum() for part in parts])

    # Each part has about 90 independent errors, so its coverage has a standard error of 0.023.
    assert np.abs(coverages(maps) - 0.95).max() < 0.05 < 0.1 < np.abs(coverages(plain) - 0.95).max()
    assert coverages(maps).mean() == pytest.approx(0.95, abs=0.025)
    errors = [np.nanmean((found.estimate.values - hidden) ** 2) for found in (maps, plain)]
    assert errors[0] < errors[1]  # test_learning.py holds it to the best possible.


def test_area_means_are_honest(truth, fitted):
    means = fitted.area_means().sel(area="region")
    true = truth[80:].weighted(np.cos(np.radians(truth.lat))).mean(("lat", "lon")).values
    assert np.std((means.estimate.values - true) / means.sd.values) == pytest.approx(1, abs=0.25)


def test_a_step_is_the_same_alone_and_from_the_saved_file(gappy, fitted, maps, tmp_path):
    fitted.covariance.to_netcdf(saved := tmp_path / "covariance.nc")
    assert_cf(saved)
    for changes in ({}, {"learn_from": saved}):
        alone = crugp.interpolate(gappy, years=1990, months=7, monthly=True, **EXACT, **changes)
        for name in ("estimate", "sd", "tau2"):
            np.testing.assert_allclose(alone[name], maps[name].sel(time=alone.time), atol=1e-10)


def test_a_trend_is_damped_no_more_than_by_the_stationary_model(truth):
    warming = (np.maximum(truth.time.dt.year - 1960, 0) / 25) * (0.5 + (truth.lat - 30) / 40)
    warm = (truth + warming).rename("anomaly")[::2]
    gappy, period = in_the_west(warm, 1991), {"years": "1991-2010", "location_variance": 0}
    for mean in ("constant", "zero"):
        biases = [
            np.mean(
                crugp.interpolate(gappy, mean=mean, **period, **model).estimate - warm[50:].values
            )
            for model in ({"covariance": "learned"}, {})
        ]
        assert abs(biases[0]) < max(abs(biases[1]), 0.05)


@pytest.mark.parametrize(("sampled", "kriged"), [("hmc", "kale"), ("hmc0", "kile")])
def test_hmc_is_close_to_its_kriging(gappy, again, sampled, kriged):
    first, second = (crugp.interpolate(gappy, m, **again, **HMC) for m in (sampled, kriged))
    tolerance = 0.15 if sampled == "hmc" else 1e-6
    assert np.abs((first.estimate - second.estimate) / second.sd).max() < tolerance
    assert np.abs(first.sd / second.sd - 1).max() < tolerance


@pytest.mark.parametrize("solver", ["dense", "vecchia"])
def test_members_cells_and_area_means_agree(gappy, again, solver):
    fitted = crugp.fit(gappy, location_error="cell", solver=solver, **again)
    points, cells = fitted.predict(), fitted.predict(support="cell", members=1500)
    assert (cells.sd < points.sd).all()
    np.testing.assert_allclose(cells.members.std("member"), cells.sd, rtol=0.1)
    means = cells.members.weighted(np.cos(np.radians(cells.lat))).mean(("lat", "lon"))
    region = fitted.area_means().sel(area="region")
    assert means.std().item() == pytest.approx(region.sd.item(), rel=0.07)
    assert means.mean().item() == pytest.approx(region.estimate.item(), abs=0.02)


def test_two_values_get_a_map_at_any_target(gappy, again):
    sparse = gappy.where((gappy.lon < 5) & (gappy.lat < 40))
    far = pd.DataFrame({"lon": [3.0, 200.0, 0.0], "lat": [33.0, -40.0, 90.0]})
    found = crugp.interpolate(sparse, target=far, **again)
    assert found.n_observations == 2 and np.isfinite(found.estimate).all()
    assert found.sd[0, 0] < found.sd[0, 1] < found.sd[0, 2] < 5


def test_another_dataset_is_learned_from_as_anomalies_and_the_noise_is_fitted(truth):
    model = (truth[:100:2] + 300 - truth.lat / 2).rename("tas").assign_attrs(units="K")
    places = np.random.default_rng(0).uniform([0, 30], [50, 70], (70, 2))
    clean = climate.simulate(places, [1] * 12, seed=7)
    noisy = clean + 0.5 * np.random.default_rng(1).standard_normal(clean.shape)
    table = pd.DataFrame({"lon": np.tile(places[:, 0], 12), "lat": np.tile(places[:, 1], 12)})
    table = table.assign(year=np.repeat(range(2001, 2013), 70), month=1, anomaly=noisy.ravel())
    fitted = crugp.fit(table, years="2001-2012", covariance="learned", learn_from=model)
    assert fitted.covariance.usual_noise == pytest.approx(0.25, rel=0.3)
    assert fitted.scores().coverage.between(0.92, 0.98).all()


def test_nothing_outside_learn_years_is_learned_from(gappy):
    spoiled = gappy.where(gappy.time.dt.year < 1961, 50 * gappy)
    first, second = (
        crugp.fit(data[::12], years=1990, learn_years="1941-1960", **EXACT).covariance
        for data in (gappy, spoiled)
    )
    xr.testing.assert_equal(first, second)


def test_interpolate_saves_what_it_learned(gappy, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gappy[:240:12].to_netcdf("data.nc")
    start = ["interpolate", "data.nc", "--covariance", "learned", "--years", "1950", "-o"]
    main([*start, "first.nc"])
    main([*start, "second.nc", "--learn-from", "first_covariance.nc"])
    xr.testing.assert_equal(*(xr.load_dataset(name) for name in ("first.nc", "second.nc")))
    assert not (tmp_path / "second_covariance.nc").exists()


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (lambda data: data[:9], {}, "too short a record.*it has 9 and 80"),
        (lambda data: data[0].drop_vars("time"), {}, "too short a record"),
        (lambda data: data[:, :1, :5], {}, "too short a record.*and 5"),
        (lambda data: data + data.lat, {}, "how places differ.*Set `baseline`"),
        (lambda data: 0 * data, {}, "constant"),
        (lambda data: data, {"learn_years": "1900-1960"}, "Choose within 1941–2010"),
        (lambda data: data, {"kernel": "matern32"}, "Remove kernel"),
        (lambda data: data, {"covariance": "stationary", "learn_years": 1950}, "needs covariance"),
        (lambda data: data[:20], {"thin": 30, "learn_from": "missing.nc"}, "missing.nc"),
        (lambda data: data[20:45], {"thin": 15, "years": 1985}, "`thin` would draw"),
    ],
)
def test_what_cannot_be_learned_from_is_refused(gappy, change, settings, message):
    with pytest.raises(InputError, match=message):
        crugp.fit(change(gappy[::12]), **EXACT | settings)


def test_a_saved_covariance_must_suit_the_analysis(gappy, again):
    saved, march = again["learn_from"], climate.record(1, months=(3, 4))
    cases = {
        "has the fields 'monthly'": (gappy, {"monthly": False}),
        "is in K, and the data in mm": (gappy.assign_attrs(units="mm"), {}),
        "no values in Mar": (march, {"years": 1971, "months": 3}),
        "Remove `learn_years`": (gappy, {"learn_years": "1950-1980"}),
        "was edited": (gappy, {"learn_from": saved.assign(departure=-3 * saved.departure)}),
        "is damaged": (gappy, {"learn_from": saved.drop_vars("nugget")}),
    }
    for message, (data, changes) in cases.items():
        with pytest.raises(InputError, match=message):
            crugp.fit(data, **again | changes)


def test_more_places_than_anchors_still_give_honest_intervals(truth, gappy, monkeypatch):
    monkeypatch.setattr("crugp.learning.history.MOST_ANCHORS", 30)
    fitted = crugp.fit(gappy[::12], years="1981-2010", **EXACT)
    assert 20 < fitted.covariance.sizes["anchor"] <= 30
    found, hidden = fitted.predict(), truth[80::2].where(gappy[480::12].isnull()).values
    assert np.nanstd((found.estimate.values - hidden) / found.sd) == pytest.approx(1, abs=0.2)


def test_it_is_learned_on_the_transformed_scale(truth):
    rain = ((6 + truth[:40:2]) ** 2).assign_attrs(units="mm").rename("rain")
    settings = {"years": 1950, "transform": "sqrt", **EXACT}
    plain = crugp.fit(in_the_west(rain, 1950), **settings)
    assert float(plain.covariance.sd.median()) == pytest.approx(0.75, rel=0.25)
    found = plain.predict()
    assert ((found.lower < rain[9].values) & (rain[9].values < found.upper)).mean() > 0.85
