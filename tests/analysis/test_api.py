import copy
import json
import logging

import fields
import numpy as np
import oracle
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import crugp
from crugp import gp

SEEN = fields.monthly_field()[0]


def test_the_result_has_the_promised_layout():
    result = crugp.interpolate(SEEN)
    for name in ("estimate", "sd", "lower", "upper", "constraint"):
        assert result[name].dims == ("time", "lat", "lon")
        assert result[name].notnull().all()
    np.testing.assert_array_equal(result.observed, SEEN)
    assert result.n_observations.item() == SEEN.count()
    assert (result.estimate.units, result.tau2.units, result.beta_se.units) == ("K", "K2", "km-1")
    assert result.crugp_format == 1
    assert json.loads(result.settings)["location_variance"] == 7500


def test_kale_without_location_error_is_kile():
    kale, kile = crugp.interpolate(SEEN, location_variance=0), crugp.interpolate(SEEN, "kile")
    xr.testing.assert_equal(kale, kile)


@settings(max_examples=8)
@given(st.integers(0, 71), st.booleans(), st.booleans())
def test_where_the_longitudes_start_and_which_way_axes_run_change_nothing(shift, flip, swap):
    moved = SEEN.assign_coords(lon=(SEEN.lon + 5 * shift) % 360).sortby("lon")
    moved = moved.isel(lat=slice(None, None, -1 if flip else 1))
    places = pd.DataFrame({"lon": [3.0, 31.0, 47.5], "lat": [44.0, 61.0, 72.5]})
    there = crugp.interpolate(
        moved.T if swap else moved,
        target=places.assign(lon=places.lon + 5 * shift),
        intervals="normal",
    )
    here = crugp.interpolate(SEEN, target=places, intervals="normal")
    np.testing.assert_allclose(
        there[["estimate", "sd"]].to_array(), here[["estimate", "sd"]].to_array(), atol=1e-4
    )


def test_the_order_of_a_table_changes_nothing():
    table = SEEN[0].to_dataframe().dropna().reset_index().drop(columns="time")
    table = pd.concat([table, table[:3].assign(anomaly=0.5)])
    first, second = (
        crugp.interpolate(rows, target=5, location_variance=900, members=2)
        for rows in (table, table.sample(frac=1, random_state=0))
    )
    xr.testing.assert_equal(first, second)
    assert first.n_observations.item() == len(table)


def test_errors_and_variances_reach_their_own_observations():
    rng = np.random.default_rng(0)
    points, values, sd = oracle.scatter(rng, 30), rng.standard_normal(30), rng.random(30)
    table = pd.DataFrame({"lon": points[:, 0], "lat": points[:, 1], "value": values, "sd": sd})
    options = {
        "variable": "value",
        "observation_error": "sd",
        "parameters": fields.TRUE,
        "mean": "zero",
    }
    result = crugp.interpolate(table, target=table[["lon", "lat"]], **options)
    signal = oracle.covariance("exponential", points, points, 1.0, 8e-4)
    expected = signal @ np.linalg.solve(signal + np.diag(0.05 + sd**2), values)
    np.testing.assert_allclose(result.estimate[0], expected, atol=1e-7)
    # A value that might be from anywhere says next to nothing of its recorded place.
    table["spread"] = np.where(np.arange(30) == 4, 5000.0**2, 0)
    options |= {"target": table[["lon", "lat"]], "location_error": "isotropic"}
    lost = crugp.interpolate(table, location_variance="spread", **options)
    without = crugp.interpolate(table.drop(index=4), **options)
    np.testing.assert_allclose(lost.sd, without.sd, rtol=0.01)


def test_more_stations_make_a_cell_count_for_more():
    data = xr.Dataset({"anomaly": SEEN, "stations": xr.full_like(SEEN, 25).assign_attrs(units="1")})
    options = {"variable": "anomaly", "location_error": "cell", "parameters": fields.TRUE}
    one, many = (
        crugp.interpolate(data, **options),
        crugp.interpolate(data, counts="stations", **options),
    )
    assert (many.sd < one.sd).all()


def test_masking_follows_the_constraint():
    fitted = crugp.fit(SEEN, mean="zero")
    whole, masked = fitted.predict(), fitted.predict(mask_below=0.65, members=2)
    np.testing.assert_allclose(whole.constraint, 1 - whole.sd**2 / (whole.tau2 + whole.nugget))
    assert 0 < masked.estimate.count() < masked.estimate.size
    xr.testing.assert_equal(masked.estimate, whole.estimate.where(whole.constraint >= 0.65))
    assert masked.members.count() == 2 * masked.estimate.count()


@pytest.mark.parametrize(
    "options",
    [
        {"method": "kale", "members": 4000},
        {
            "method": "kale",
            "members": 4000,
            "location_error": "cell",
            "solver": "vecchia",
            "predict": "latent",
        },
        {"method": "hmc", "members": 1500, "chains": 1, "warmup": 80, "draws": 500},
    ],
)
def test_the_ensemble_agrees_with_the_estimate_the_sd_and_the_area_means(options):
    fitted = crugp.fit(SEEN, support="cell", **options)
    result, region = fitted.predict(), fitted.area_means().sel(area="region")
    noise = options["members"] ** -0.5
    assert np.abs((result.members.mean("member") - result.estimate) / result.sd).max() < 4.5 * noise
    np.testing.assert_allclose(result.members.std("member"), result.sd, rtol=4.5 * noise)
    means = result.members.weighted(np.cos(np.radians(result.lat))).mean(["lat", "lon"])
    assert means.std().item() == pytest.approx(region.sd.item(), rel=3 * noise)


def test_an_area_mean_across_the_dateline_is_the_integral_whatever_the_target():
    moved = SEEN.assign_coords(lon=SEEN.lon + 160)
    fitted = crugp.fit(moved, boxes={"across": [170, -170, 50, 60]}, intervals="normal")
    fine, *others = (fitted.area_means(step).sel(area="across") for step in (0.25, 5, 7))
    field = fitted.predict(0.25).estimate.sel(lon=slice(170, 190), lat=slice(50, 60))
    by_map = field.weighted(np.cos(np.radians(field.lat))).mean().item()
    assert fine.estimate.item() == pytest.approx(by_map, abs=2e-3 * fine.sd.item())
    for other in others:
        xr.testing.assert_allclose(other[["estimate", "sd"]], fine[["estimate", "sd"]])


def test_held_out_scores_are_those_of_the_predictions(tmp_path):
    whole = fields.monthly_field()[1]
    held = whole.where(SEEN.isnull())[0].to_dataframe().dropna().reset_index().drop(columns="time")
    held.to_csv(tmp_path / "held.csv", index=False)
    fitted = crugp.fit(SEEN, holdout=tmp_path / "held.csv")
    scores, at = (
        fitted.scores().set_index("scheme").loc["held-out"],
        fitted.predict(held).isel(time=0),
    )
    assert scores.rmse == pytest.approx(np.sqrt(np.mean((at.estimate.values - held.anomaly) ** 2)))
    assert scores.coverage == pytest.approx(
        held.anomaly.between(at.lower.values, at.upper.values).mean()
    )


def test_short_chains_say_so_and_one_seed_gives_one_result(caplog):
    with caplog.at_level(logging.WARNING):
        first, again, other = (
            crugp.interpolate(SEEN, "hmc", chains=2, warmup=80, draws=20, seed=seed)
            for seed in (1, 1, 2)
        )
    assert "Not converged" in first.warning
    assert "Not converged" in caplog.text
    assert first.status.item() == 4
    xr.testing.assert_identical(first, again)
    assert not first.estimate.equals(other.estimate)


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (SEEN * 0 + 3, {}, "constant"),
        (SEEN.where(np.sort(SEEN.values[SEEN.notnull()])[-4] < SEEN), {}, "only 3 values"),
        (SEEN.isel(lat=[2]).fillna(0.1), {"mean": "latitude"}, "one latitude"),
        (SEEN, {"kernal": "matern32"}, "Did you mean kernel"),
        (SEEN, {"boxes": {"far": [100, 120, 0, 10]}}, "outside the map"),
        (SEEN.values, {}, "DataArray"),
    ],
)
def test_bad_input_is_named(data, options, words):
    with pytest.raises(crugp.InputError, match=words):
        crugp.fit(data, **options).area_means()


def test_using_a_fit_or_a_copy_of_it_never_reads_or_fits_again(monkeypatch):
    keys = {"years": "2001-2002", "months": "Jan-Feb", "region": "0,50,40,75", "priors": "tau2=0,9"}
    fitted = crugp.fit(fields.monthly_field(24)[0], kernel=gp.Matern32(), **keys)
    for stage in ("prepare", "fit"):
        monkeypatch.delattr(f"crugp.analysis.stages.{stage}.run")
    wide = copy.deepcopy(fitted).predict(10, level=0.99)
    assert (wide.upper > fitted.predict(10).upper).all()
