"""The paper's propositions and its theorem, checked numerically."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from crugp import gp
from crugp.study import examples

KERNELS = [gp.Exponential(), gp.Matern32(), gp.Matern52(), gp.SquaredExponential()]
SMOOTH = gp.Model(gp.SquaredExponential(), mean="zero")


def blank(sites):
    return gp.Observations(sites, np.zeros(len(sites)))


def kriging_mse(model, truth, assumed, parameters, targets):
    weights = gp.kriging_weights(model, assumed, parameters, targets)
    return gp.linear_mse(model, truth, parameters, targets, weights)


def skewed_and_shared(points, rng):
    return points + rng.exponential(0.3, points.shape) + rng.normal(0, 0.5) * points[::-1]


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("dimension", [1, 2, 4])
@pytest.mark.parametrize("beta", [0.01, 1.0, 10.0])
def test_k_is_a_valid_covariance_whatever_the_errors(kernel, dimension, beta):
    rng = np.random.default_rng(dimension)
    points = np.repeat(rng.uniform(0, 3, (12, dimension)), 2, axis=0)
    normal = gp.Sites.in_plane(points, rng.uniform(0.01, 0.5, len(points)))
    for sites in (normal, normal.sampled(skewed_and_shared, draws=100)):
        matrix = gp.induced_covariance(kernel, sites, gp.Parameters(1.0, beta, 0.0))
        assert np.linalg.eigvalsh(matrix).min() > 0


@pytest.mark.parametrize("dimension", [1, 2, 3, 5])
@pytest.mark.parametrize("share", [0.3, 0.97, 1.03, 3.0])
def test_location_error_can_help_exactly_when_beta_delta_squared_exceeds_half_p(dimension, share):
    parameters = gp.Parameters(2.0, 0.7, 0.0)
    square = share * dimension / 2 / parameters.beta
    target = np.full((1, dimension), np.sqrt(square / dimension))

    def mse(variance):
        data = blank(gp.Sites.in_plane(np.zeros((1, dimension)), variance))
        return gp.Kriging(SMOOTH, data, parameters).predict(target, intervals="normal").sd[0] ** 2

    assert mse(0.0) == pytest.approx(2 * (1 - np.exp(-2 * parameters.beta * square)))
    assert (min(map(mse, np.geomspace(1e-4, 100, 40))) < mse(0.0)) == (share > 1)


@pytest.mark.parametrize("mean", ["zero", "constant"])
@pytest.mark.parametrize("kernel", KERNELS)
def test_kale_is_never_worse_than_kile(kernel, mean):
    model, rng = gp.Model(kernel, mean), np.random.default_rng(0)
    for dimension in (1, 2, 3) * 4:
        beta, nugget, variance = 10 ** rng.uniform([-2, -4, -3], [0.5, 0, 0])
        parameters, targets = gp.Parameters(1.5, beta, nugget), rng.uniform(-1, 6, (5, dimension))
        data = blank(gp.Sites.in_plane(rng.uniform(0, 5, (15, dimension)), variance))
        kale = kriging_mse(model, data, data, parameters, targets)
        kile = kriging_mse(model, data, data.ignoring_location_error(), parameters, targets)
        assert (kale <= kile).all()


def test_kiles_error_grows_without_bound_as_two_observations_meet():
    kale, kile = np.transpose(
        [examples.kale_and_kile_mse([*examples.TWO_SIDED, 4 + gap], 0.04) for gap in (1e-2, 1e-3)]
    )
    assert kile[1] > 1e4
    assert kile[1] / kile[0] == pytest.approx(100, rel=0.05)
    assert kale.max() <= examples.kale_and_kile_mse(examples.TWO_SIDED, 0.04)[0]


def test_one_more_observation_can_harm_kile_even_with_a_large_nugget():
    before = examples.kale_and_kile_mse(examples.TWO_SIDED, 0.04, 1.0)[1]
    after = [
        examples.kale_and_kile_mse([*examples.TWO_SIDED, place], 0.04, 1.0)[1]
        for place in np.linspace(2, 4, 81)
    ]
    assert max(after) > before


def test_kales_interval_inverts_the_mixture_of_normals():
    """With one observation, the expectation over u is a one-dimensional integral."""
    variance, parameters = 0.3, gp.Parameters(1.0, 0.2, 0.0)
    data = blank(gp.Sites.in_plane([0.0], variance))
    half = gp.Kriging(SMOOTH, data, parameters).predict([0.1], level=0.99).upper[0]
    u, mass = np.polynomial.hermite_e.hermegauss(150)
    mass, c = mass / mass.sum(), np.exp(-0.2 * (u * variance**0.5 - 0.1) ** 2)
    gamma = mass @ c
    given_u = 1 + gamma**2 - 2 * gamma * c
    assert mass @ (2 * ndtr(half / np.sqrt(given_u)) - 1) == pytest.approx(0.99, abs=0.002)
    normal = 2.5758 * np.sqrt(mass @ given_u)
    assert mass @ (2 * ndtr(normal / np.sqrt(given_u)) - 1) < 0.98


def test_krigings_risk_is_the_same_for_a_field_that_is_not_gaussian():
    points, rng = np.array([[0.0], [0.7], [2.0], [1.2]]), np.random.default_rng(0)
    root = np.linalg.cholesky(np.exp(-(cdist(points, points) ** 2)))
    fields = (rng.exponential(size=(400_000, 4)) - 1) @ root.T
    data, parameters = blank(gp.Sites.in_plane(points[:3])), gp.Parameters(1.0, 1.0, 0.0)
    weights = gp.kriging_weights(SMOOTH, data, parameters, points[3:])
    errors = (fields[:, 3] - fields[:, :3] @ weights[:, 0]) ** 2
    gaussian_risk = gp.linear_mse(SMOOTH, data, parameters, points[3:], weights)[0]
    assert abs(errors.mean() - gaussian_risk) < 4 * errors.std() / len(errors) ** 0.5
