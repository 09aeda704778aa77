"""How long errors last, against kriging each month again without each block."""

import numpy as np
import oracle
import prepared
import pytest
from scipy.optimize import isotonic_regression

from crugp.execution.runner import Runner
from crugp.inference.fitting import unfitted
from crugp.inference.problem import Observations
from crugp.inference.validation import spatial_blocks
from crugp.means.persistence import Persistence, complete_years, estimate_persistence, radius_of
from crugp.model.sites import Sites
from crugp.steps.fits import Status, StepFit

TRUE = {"tau2": 1.0, "beta": 1e-3, "nugget": 0.1}
LON = np.arange(5.0, 90, 10)
LAT = np.arange(32.5, 72, 5)
LAGS = np.arange(1, 12)


def estimated(data, failed=()):
    setup = prepared.setup_for(data, parameters=TRUE)
    estimate = unfitted(setup.model(0), list(TRUE.values()), 0.0)
    statuses = [Status.FIT_FAILED if k in failed else Status.FINE for k in range(len(setup))]
    return estimate_persistence(setup, [StepFit(estimate, each) for each in statuses], Runner())


def errors_without_blocks(points, values, blocks):
    """Each value's error over its sd, by kriging from the other blocks."""
    covariance = oracle.covariance("exponential", points, points, 1.0, 1e-3)
    covariance += 0.1 * np.eye(len(points))
    has_value = np.flatnonzero(np.isfinite(values))
    z = np.full(len(points), np.nan)
    for block in blocks:
        rest = np.setdiff1d(has_value, block)
        parts = covariance[rest][:, rest], covariance[rest][:, block], covariance[block][:, block]
        weights, errors = oracle.krige(*parts, np.ones((len(rest), 1)), np.ones((len(block), 1)))
        z[block] = (values[block] - values[rest] @ weights) / np.sqrt(errors.diagonal())
    return np.clip(z, -6, 6)


def correlations(z, weights, prior):
    """Lagged correlations of `z`, as (month, place), with a prior that is worth ten years."""
    found = []
    for lag, guess in zip(LAGS, prior, strict=True):
        month, place = np.nonzero(np.isfinite(z[lag:] * z[:-lag]) & (weights > 0))
        early, late, weight = z[month, place], z[month + lag, place], weights[place]
        years = weight.sum() / (12 - lag)
        norms = np.sqrt((weight @ early**2) * (weight @ late**2))
        own = weight @ (early * late) / norms if years else 0
        found.append(np.average([own, guess], weights=[years, 10]))
    return np.array(found)


def test_the_correlations_are_those_of_kriging_without_each_block():
    data = prepared.random_months(LON, LAT, months=12, seen=0.8)
    data += prepared.random_months(LON, LAT, seen=1, seed=1).values * (LAT[:, None] / 50) ** 2
    data[3, 2, 2] = 50  # A wild value, and in step 7 a failed fit.
    found = estimated(data, failed=[7])

    lat, lon = np.meshgrid(LAT, LON)
    points = np.column_stack([lon.ravel(), lat.ravel()])
    places = Sites.on_sphere(points)
    blocks = spatial_blocks(Observations(places, np.zeros(len(points))))
    values = data.transpose("time", "lon", "lat").values.reshape(12, -1)
    z = np.array([errors_without_blocks(points, month, blocks) for month in values])
    z[7] = np.nan
    block_z = np.transpose([np.ma.masked_invalid(z[:, b]).mean(1).filled(np.nan) for b in blocks])

    place_weight = 4 * len(blocks) / len(points)
    guess = correlations(block_z, np.ones(len(blocks)), 0.4**LAGS)
    local_overall = correlations(z, np.full(len(points), place_weight), guess)
    large_overall = correlations(block_z, np.ones(len(blocks)), local_overall)
    for zone, is_in in {2: points[:, 1] < 0, 3: points[:, 1] < 55, 4: points[:, 1] > 55}.items():
        local = correlations(z, place_weight * is_in, local_overall)
        shares = np.array([is_in[block].mean() for block in blocks])
        large = correlations(block_z, shares, local + large_overall - local_overall)
        for ours, raw in ((found.local[zone], local), (found.large[zone], large)):
            fading = isotonic_regression(raw, weights=12 - LAGS, increasing=False).x
            np.testing.assert_allclose(ours, np.clip(fading, 0, 1), atol=1e-6)
    radii = [np.sqrt(places.embedded[block].var(0).sum()) for block in blocks]
    assert found.block_radius == pytest.approx(np.mean(radii))


def test_a_record_of_four_places_gets_the_usual_correlations():
    found = estimated(prepared.random_months(LON[:2], LAT[:2], months=12, seen=1))
    np.testing.assert_allclose([found.local, found.large], np.tile(0.4**LAGS, (2, 5, 1)))


def test_correlations_are_interpolated_between_zones_and_between_scales():
    local = np.outer([0.1, 0.2, 0.3, 0.4, 0.6], np.ones(11))
    persistence = Persistence(local, local + 0.2, block_radius=800.0)
    latitudes = np.array([-90, -52, -19, 0, 52, 80])
    expected = np.tile([0.1, 0.15, 0.25, 0.3, 0.5, 0.6], (11, 1))
    np.testing.assert_allclose(persistence.at(latitudes), expected)
    np.testing.assert_allclose(persistence.at(latitudes, radius=200), expected + 0.05)
    np.testing.assert_allclose(persistence.at(latitudes, radius=5000), expected + 0.2)


def test_the_radius_is_the_weighted_root_mean_square_distance_from_the_centre():
    ends = np.array([[0.0, 0, 0], [0, 3, 4]])
    assert radius_of(ends) == pytest.approx(2.5)
    assert radius_of(ends, np.array([1, 4])) == pytest.approx(2)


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
    years = complete_years(prepared.setup_for(data, **keys).observations)
    assert years.tolist() == [list(range(first, first + 12)) for first in januaries]


def test_a_month_with_too_few_values_to_leave_a_block_out_counts_as_a_failed_one():
    data = prepared.random_months(LON[:3], LAT[:3], months=12, seen=1)
    without = estimated(data, failed=[4])
    data[4, 1:] = np.nan
    data[4, 0, 0] = np.nan
    np.testing.assert_array_equal(estimated(data).local, without.local)
