"""k and k* in Euclidean space, against their formulas and against brute force."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import erf

from crugp import gp
from crugp.errors import InputError
from crugp.study.examples import k_by_distance

PARAMETERS = gp.Parameters(tau2=1.7, beta=0.8, nugget=0.2)
FORMULAS = {
    gp.Exponential(): lambda d: np.exp(-0.8 * d),
    gp.Matern32(): lambda d: (1 + (r := 3**0.5 * 0.8 * d)) * np.exp(-r),
    gp.Matern52(): lambda d: (1 + (r := 5**0.5 * 0.8 * d) + r * r / 3) * np.exp(-r),
    gp.SquaredExponential(): lambda d: np.exp(-0.8 * d * d),
}


@pytest.mark.parametrize("dimension", range(1, 6))
def test_the_squared_exponential_has_its_closed_forms(dimension):
    points, targets = np.random.default_rng(0).normal(size=(2, 4, dimension))
    points[1] = points[0]
    sites, kernel = gp.Sites.in_plane(points, 0.3), gp.SquaredExponential()

    def closed_form(others, widening):
        square = cdist(points, others) ** 2
        return 1.7 * widening ** (-dimension / 2) * np.exp(-0.8 * square / widening)

    k, k_star = closed_form(points, 1 + 4 * 0.8 * 0.3), closed_form(targets, 1 + 2 * 0.8 * 0.3)
    np.fill_diagonal(k, 1.7 + 0.2)
    np.testing.assert_allclose(gp.induced_covariance(kernel, sites, PARAMETERS), k)
    np.testing.assert_allclose(gp.induced_covariance(kernel, sites, PARAMETERS, targets), k_star)


@pytest.mark.parametrize("dimension", range(1, 6))
def test_every_kernel_matches_monte_carlo(dimension):
    rng, draws = np.random.default_rng(dimension), 200_000
    points = np.outer([0.0, 0.0, 0.4, 1.5, 3.0], np.ones(dimension)) / dimension**0.5
    variances = np.array([0.04, 0.3, 0.0, 1.0, 0.01])
    sites = gp.Sites.in_plane(points, variances)
    moved = points + np.sqrt(variances)[:, None] * rng.standard_normal((draws, 5, dimension))
    to_first, to_target = (np.linalg.norm(moved - end, axis=2) for end in (moved[:, :1], points[0]))
    for kernel, formula in FORMULAS.items():
        k = gp.induced_covariance(kernel, sites, PARAMETERS._replace(nugget=0.0))[0]
        k_star = gp.induced_covariance(kernel, sites, PARAMETERS, points[:1])[:, 0]
        for ours, distances in ((k, to_first), (k_star, to_target)):
            sampled = 1.7 * formula(distances)
            assert (abs(ours - sampled.mean(0)) <= 4 * sampled.std(0) / draws**0.5 + 1e-9).all()


def test_a_users_uniform_law_matches_its_integral():
    points, kernel = np.linspace(0, 2, 5), gp.SquaredExponential()
    sites = gp.Sites.in_plane(points).sampled(
        lambda points, rng: points + rng.uniform(-0.5, 0.5, points.shape), draws=20_000
    )
    ends = erf(0.8**0.5 * (points + 0.5)) - erf(0.8**0.5 * (points - 0.5))
    exact = 1.7 * np.sqrt(np.pi / 0.8) / 2 * ends
    k_star = gp.induced_covariance(kernel, sites, PARAMETERS, [0.0])[:, 0]
    np.testing.assert_allclose(k_star, exact, atol=0.01)


def test_an_error_that_all_points_share_leaves_k_equal_to_c():
    exact = gp.Sites.in_plane(np.random.default_rng(0).normal(size=(6, 3)))
    shifted = exact.sampled(lambda points, rng: points + rng.normal(size=3), draws=50)
    k, c = (gp.induced_covariance(gp.Matern32(), sites, PARAMETERS) for sites in (shifted, exact))
    np.testing.assert_allclose(k, c)


def test_a_sampled_normal_law_fits_and_predicts_as_the_built_in_one():
    rng, model = np.random.default_rng(1), gp.Model(gp.SquaredExponential(), fixed={"nugget": 0.01})
    points = np.linspace(0, 10, 14)
    values = np.sin(points + rng.normal(0, 0.3, 14)) + rng.normal(0, 0.1, 14)
    built_in = gp.Sites.in_plane(points, 0.09)
    sampled = built_in.sampled(lambda points, rng: rng.normal(points, 0.3), draws=8000)
    results = []
    for sites in (built_in, sampled):
        data = gp.Observations(sites, values)
        fit = gp.fit_parameters(model, data)
        results.append((fit, gp.Kriging(model, data, fit.parameters).predict([2.0, 7.5])))
    (fit, prediction), (sampled_fit, sampled_prediction) = results
    np.testing.assert_allclose(sampled_fit.parameters, fit.parameters, rtol=0.05)
    np.testing.assert_allclose(sampled_prediction, prediction, atol=0.02)
    with pytest.raises(InputError, match="built-in error law"):
        gp.sample_chain(model, data)


def test_the_figure_of_k_jumps_at_zero():
    assert k_by_distance(np.array([0.0]), 0.5, 1.0) == pytest.approx([1 / 3])
