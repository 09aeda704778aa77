"""How long the weather is found to last, in simulations whose truth is no mixture of ours."""

import histories
import numpy as np
import oracle
import pandas as pd
import pytest
import xarray as xr
from histories import LAT, LON, POINTS

import crugp
from crugp.lasting.timescales import TIMESCALES, USUAL_SHARES

ROUGH = oracle.covariance("exponential", POINTS, POINTS, 0.7, 1 / 800)
KNOWN = {"tau2": 0.7, "beta": 1 / 800, "nugget": 1e-3}
APART = np.abs(np.arange(12) - np.arange(12)[:, None])


def fit(values, is_seen, **settings):
    time = pd.date_range("2001", periods=len(values), freq="MS") + pd.Timedelta(days=14)
    coords = {"time": time, "lat": LAT, "lon": LON}
    record = xr.DataArray(values.reshape(-1, len(LAT), len(LON)), coords, name="anomaly")
    keys = {"years": "all", "monthly": True, "domain": "all", "parameters": KNOWN} | settings
    return crugp.fit(record.where(is_seen), "kile", **keys)


def widening(fitted):
    """The first year's sd at each place, over what independent months would give."""
    return fitted.annual_maps().sd[0] / (fitted.predict().sd[:12].mean("time") / 12**0.5)


def test_a_years_area_mean_has_the_exact_sd_when_broad_patterns_last():
    rng = np.random.default_rng(0)
    broad = oracle.covariance("squared_exponential", POINTS, POINTS, 0.3, 2500.0**-2)
    values = histories.lasting_noise(rng, 240, ROUGH, 0.0)
    values += histories.lasting_noise(rng, 240, broad, 0.9)
    parameters = KNOWN | {"tau2_2": 0.3, "beta_2": 2500.0**-2}
    fitted = fit(values, LON < 30, kernel="exponential+squared_exponential", parameters=parameters)

    seen = POINTS[POINTS[:, 0] < 30]
    fine = oracle.grid(0, 60, 20, 70, 2)
    every = np.vstack([seen, fine])
    passing = oracle.covariance("exponential", every, every, 0.7, 1 / 800)
    lasting = oracle.covariance("squared_exponential", every, every, 0.3, 2500.0**-2)
    areas = np.cos(np.radians(fine[:, 1])) / np.cos(np.radians(fine[:, 1])).sum()
    among, cross = np.hsplit((passing + lasting)[: len(seen)], [len(seen)])
    designs = np.ones((len(seen), 1)), np.ones((1, 1))
    weights, _ = oracle.krige(among, (cross @ areas)[:, None], 0, *designs)
    error = np.append(-weights, areas)
    exact = np.sqrt(error @ (passing / 12 + np.mean(0.9**APART) * lasting) @ error)
    assert exact > 1.5 * np.sqrt(error @ (passing + lasting) @ error / 12)
    assert fitted.annual_area_means().sd[0, 0] == pytest.approx(exact, rel=0.15)


def test_errors_last_longer_where_the_weather_does():
    rng = np.random.default_rng(0)
    slow, fast = (histories.lasting_noise(rng, 180, ROUGH, memory) for memory in (0.75, 0.1))
    share_slow = np.clip((55 - POINTS[:, 1]) / 20, 0, 1)
    values = np.sqrt(share_slow) * slow + np.sqrt(1 - share_slow) * fast
    found = widening(fit(values, LON < 40))

    seen = POINTS[:, 0] < 40
    designs = np.ones((seen.sum(), 1)), np.ones((len(POINTS), 1))
    weights, _ = oracle.krige(ROUGH[seen][:, seen], ROUGH[seen], ROUGH, *designs)
    errors = np.eye(len(POINTS))[~seen]
    errors[:, seen] = -weights[:, ~seen].T
    of_parts = [
        np.sum((e @ ROUGH) * e, 1) for e in errors * np.sqrt([[share_slow], [1 - share_slow]])
    ]
    inflations = [np.sum(memory**APART) / 12 for memory in (0.75, 0.1)]
    exact = np.sqrt(np.dot(inflations, of_parts) / np.sum(of_parts, 0)).reshape(len(LAT), -1)
    south, north = (found[rows, LON > 40].mean() for rows in (slice(2), slice(-2, None)))
    assert south == pytest.approx(exact[:2].mean(), rel=0.15)
    # So sharp a contrast is smoothed, and the fast side comes out too wide.
    assert exact[-2:].mean() < north < 0.75 * south


def test_lasting_differences_between_places_do_not_average_out():
    rng = np.random.default_rng(0)
    values = 0.5**0.5 * histories.lasting_noise(rng, 48, ROUGH, 0.0)
    values += 0.5**0.5 * histories.lasting_noise(rng, 1, ROUGH, 0.0)
    assert widening(fit(values, LON < 40)).mean() == pytest.approx((0.5 + 6) ** 0.5, rel=0.1)


def test_a_record_of_four_places_gets_the_usual_persistence():
    values = histories.lasting_noise(np.random.default_rng(0), 12, ROUGH, 0.0)
    found = widening(fit(values, (LON < 10) & (LAT < 30)[:, None]))
    correlations = np.exp(-APART[..., None] / TIMESCALES) @ USUAL_SHARES
    assert correlations[0, 1] == pytest.approx(0.4, abs=0.01)
    np.testing.assert_allclose(found, np.sqrt(correlations.sum() / 12), rtol=0.03)
