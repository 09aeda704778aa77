"""Exact MSE and KILE's true coverage, against fields simulated at displaced places."""

import numpy as np
import pytest

from crugp import gp
from crugp.errors import InputError

POINTS, TARGETS = np.array([0.0, 0.6, 1.5, 2.0, 3.5]), np.array([1.0, 4.0])
PARAMETERS, ERROR_VARIANCE = gp.Parameters(1.5, 0.4, 0.02), np.array([0, 0, 0.1, 0, 0.3])
DATA = gp.Observations(gp.Sites.in_plane(POINTS, 0.2), [1.0, 0.5, -1, 0, 2], ERROR_VARIANCE)
MODEL = gp.Model(gp.SquaredExponential(), mean="zero")


@pytest.fixture(scope="module")
def simulated():
    """Observed values, and new readings at the targets."""
    rng, draws = np.random.default_rng(0), 100_000
    places = np.append(POINTS, TARGETS) + rng.normal(size=(draws, 7)) * ([0.2**0.5] * 5 + [0, 0])
    matrices = 1.5 * np.exp(-0.4 * (places[:, :, None] - places[:, None]) ** 2)
    matrices += np.diag(0.02 + np.append(ERROR_VARIANCE, [0, 0]))
    fields = (np.linalg.cholesky(matrices) @ rng.normal(size=(draws, 7, 1)))[..., 0]
    return fields[:, :5], fields[:, 5:]


def assert_is_mean_of(samples, value):
    assert (abs(samples.mean(0) - value) < 4 * samples.std(0) / len(samples) ** 0.5).all()


def test_the_mse_of_arbitrary_weights_matches_simulation(simulated):
    (values, truth), weights = simulated, np.random.default_rng(1).normal(0.2, 0.5, (5, 2))
    mse = gp.linear_mse(MODEL, DATA, PARAMETERS, TARGETS, weights)
    assert_is_mean_of((values @ weights - truth) ** 2, mse)
    latent = gp.linear_mse(MODEL, DATA, PARAMETERS, TARGETS, weights, latent=True)
    np.testing.assert_allclose(mse - latent, 0.02)


@pytest.mark.parametrize("mean", ["zero", "constant", "sample"])
def test_kiles_true_mse_and_coverage_match_simulation(simulated, mean):
    (values, truth), naive = simulated, DATA.ignoring_location_error()
    model = gp.Model(gp.SquaredExponential(), mean)
    weights = gp.kriging_weights(model, naive, PARAMETERS, TARGETS)
    claim = gp.Kriging(model, naive, PARAMETERS).predict(TARGETS)
    np.testing.assert_allclose(DATA.values @ weights, claim.estimate)
    errors = values @ weights - truth
    ours = gp.kile_error(model, DATA, PARAMETERS, TARGETS, draws=10_000)
    assert_is_mean_of(errors**2, ours.mse)
    assert_is_mean_of(abs(errors) < claim.upper - claim.estimate, ours.coverage)


@pytest.mark.parametrize("mean", ["zero", "constant"])
def test_kale_reports_its_true_mse(mean):
    model = gp.Model(gp.Matern32(), mean)
    weights = gp.kriging_weights(model, DATA, PARAMETERS, TARGETS)
    reported = gp.Kriging(model, DATA, PARAMETERS).predict(TARGETS).sd ** 2
    np.testing.assert_allclose(gp.linear_mse(model, DATA, PARAMETERS, TARGETS, weights), reported)


@pytest.mark.parametrize("latent", [False, True])
def test_without_location_error_kile_is_as_good_as_it_claims(latent):
    data = gp.Observations(gp.Sites.on_sphere([[0, 50], [5, 55], [10, 50]]), np.zeros(3))
    parameters = gp.Parameters(1.0, 1e-3, 0.1)
    error = gp.kile_error(gp.Model(), data, parameters, [[4, 52]], 0.9, latent=latent, draws=2)
    np.testing.assert_allclose(error.mse, error.claimed_mse)
    np.testing.assert_allclose(error.coverage, 0.9)


def test_weights_of_the_wrong_shape_are_refused():
    with pytest.raises(InputError, match=r"shape \(5, 2\)"):
        gp.linear_mse(MODEL, DATA, PARAMETERS, TARGETS, np.ones((2, 5)))
