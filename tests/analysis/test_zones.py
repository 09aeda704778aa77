"""Scores by zone and season, and when they call for a warning."""

import climate
import fields
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import crugp
from crugp.cli import main
from crugp.skill.zone_tables import coverage_interval


@pytest.mark.parametrize("correlation", [0.0, 0.3, 0.8])
def test_correlated_values_rarely_raise_a_false_alarm(correlation):
    rng, alarms = np.random.default_rng(0), 0
    for _ in range(500):
        z = np.sqrt(correlation) * rng.standard_normal((10, 1))
        z = np.abs(z + np.sqrt(1 - correlation) * rng.standard_normal((10, 200)))
        low, high = coverage_interval(np.full(10, 200), (z < 1.96).sum(1), (z < 0.6745).sum(1))
        alarms += not low <= 0.95 <= high
    assert alarms <= 5


def test_independent_values_get_clopper_and_pearsons_interval():
    n, inside = np.full(4000, 1.0), 1.0 * (np.arange(4000) < 3600)
    exact = stats.binomtest(3600, 4000).proportion_ci(0.999)
    assert coverage_interval(n, inside, np.arange(4000) % 2) == pytest.approx(exact, abs=1e-4)


def test_zones_and_seasons_add_up_and_a_right_model_gets_no_verdict(caplog):
    seen = fields.monthly_field(24)[0]
    fitted = crugp.fit(seen, "kile", years="2001-2002", monthly=True, parameters=fields.TRUE)
    zones, whole = fitted.zone_scores(), fitted.scores()
    overall = zones.query("zone == 'all' and season == 'all'").reset_index(drop=True)
    pd.testing.assert_frame_equal(overall[whole.columns], whole)
    counts = zones.query("scheme == 'blocks'").set_index(["zone", "season"]).n
    winter = seen.sel(time=seen.time.dt.season == "DJF")
    assert counts["north of 55N", "DJF"] == winter.sel(lat=slice(55, 90)).count()
    assert not zones.verdict.any() and "intervals are" not in caplog.text


def test_one_variance_for_unlike_zones_is_reported_and_learning_mends_it(caplog):
    record, years = climate.record(40), "1971-2010"
    zones = crugp.fit(record, "kile", years=years, pooled=True).zone_scores()
    verdicts = zones.query("scheme == 'blocks'").set_index("zone").verdict
    assert verdicts.to_dict() == {
        "all": "",
        "north of 55N": "too narrow",
        "23.5N to 55N": "too wide",
    }
    assert "north of 55N" in caplog.text and "`covariance: learned`" in caplog.text
    learned = crugp.fit(record, "kile", years=years, covariance="learned", location_variance=0)
    assert not learned.zone_scores().verdict.any()


def test_an_absurd_log_score_is_explained(tmp_path, caplog):
    seen = fields.monthly_field()[0]
    seen.to_netcdf(tmp_path / "in.nc")
    held = seen[0].to_dataframe().dropna().reset_index()[["lon", "lat", "anomaly"]][:6]
    held.loc[1:, "lon"] += 2
    held.loc[0, "anomaly"] += 0.3
    held.to_csv(tmp_path / "held.csv", index=False)
    options = ["--method", "kile", "--parameters", "nugget=0", "--holdout", tmp_path / "held.csv"]
    files = [tmp_path / "in.nc", "-o", tmp_path / "out.nc", "--tables", tmp_path]
    main(["interpolate", *map(str, files + options)])
    (miss,) = pd.read_csv(tmp_path / "far_misses.csv").itertuples()
    assert (miss.far_misses, miss.lon, miss.lat) == (1, held.lon[0], held.lat[0])
    assert miss.value - miss.estimate == pytest.approx(0.3)
    assert miss.log_score > 1e5 and miss.log_score_without < 3
    assert "KILE misses 1 of 6 values" in caplog.text and "sd of nearly 0" in caplog.text
