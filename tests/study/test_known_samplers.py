"""The samplers for known parameters, and their checks, against quadrature and closed forms."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import ndtr, softmax
from scipy.stats import qmc

from crugp.study.design import HEADLINE, Combination, Effort
from crugp.study.known.eigenbasis import Eigenbasis
from crugp.study.known.field_chains import FieldChains
from crugp.study.known.field_likelihood import FieldLikelihood, nodes_needed
from crugp.study.known.place_chains import PlaceChains
from crugp.study.known.target_draws import TargetDraws
from crugp.study.known.until_converged import sample_targets

# No symmetry, so that swapping the axes would show.
POINTS, VALUES = np.array([[1.0, 1], [2, 1], [1, 3]]), np.array([1.6, -0.4, 0.9])
TARGETS = np.array([[2.0, 3], [1, 2]])


def by_quadrature(cell):
    """Kriging from each of 2¹⁶ Sobol displacements, and the likelihood's weights."""
    errors = qmc.MultivariateNormalQMC(np.zeros(6), rng=0).random(2**16).reshape(-1, 3, 1, 2)
    places = POINTS[:, None] + cell.location_variance**0.5 * errors
    among, across = (
        np.exp(-cell.beta * ((places - other) ** 2).sum(-1))
        for other in (places.swapaxes(1, 2), TARGETS)
    )
    among += cell.nugget * np.eye(3)
    inverse = np.linalg.inv(among)
    weights = softmax(-(VALUES @ inverse @ VALUES + np.log(np.linalg.det(among))) / 2)
    gains = inverse @ across
    return weights, VALUES @ gains, 1 + cell.nugget - (gains * across).sum(1)


@pytest.mark.parametrize(
    ("sampler", "cell"),
    [
        (FieldChains, HEADLINE),
        (FieldChains, Combination(0.1, 0.1, 0.01)),
        (PlaceChains, HEADLINE),
        (PlaceChains, Combination(0.5, 0.5, 0.1)),
    ],
)
def test_three_values_have_the_posterior_of_quadrature(sampler, cell):
    chains = sampler(cell, POINTS, VALUES, TARGETS, 8, np.random.default_rng(0))
    chains.warm_up(40)
    draws = chains.sample(400)
    found, (weights, means, variances) = draws.predict(cell.nugget, 0.9), by_quadrature(cell)
    mean = weights @ means
    sd = np.sqrt(weights @ (variances + (means - mean) ** 2))
    assert (draws.mean_errors < 0.04 * sd).all()
    assert (abs(found.estimate - mean) < 4 * draws.mean_errors).all()
    np.testing.assert_allclose(found.sd, sd, rtol=0.06)
    for end, share in ((found.lower, 0.05), (found.upper, 0.95)):
        np.testing.assert_allclose(weights @ ndtr((end - means) / variances**0.5), share, atol=0.02)


@pytest.mark.parametrize(
    "cell", [HEADLINE, Combination(0.1, 1e-4, 1e-4), Combination(0.001, 1, 1e-4)]
)
def test_the_basis_misses_far_less_of_the_kernel_than_the_nugget(cell):
    lattice, sd = np.arange(1.0, 9), cell.location_variance**0.5
    x = np.random.default_rng(0).normal(lattice, sd, (40, 8)).ravel()
    values = Eigenbasis(lattice, cell.beta, sd, cell.nugget)(x)
    missed = np.exp(-cell.beta * np.subtract.outer(x, x) ** 2) - values @ values.T
    assert abs(missed).max() < cell.nugget
    assert np.diag(missed).mean() < cell.nugget / 100


@pytest.fixture(scope="module")
def fields():
    """Draws of the prior, each with a value that it takes near the first point."""
    basis, rng = Eigenbasis(np.arange(1.0, 4), 0.1, 1.0, 1e-4), np.random.default_rng(0)
    coefficients = rng.standard_normal((12, basis.size, basis.size))
    x, y = basis(rng.normal(POINTS[1], 1, (12, 2)).T)
    return basis, coefficients, np.einsum("fa,fab,fb->f", x, coefficients, y)


def test_the_likelihood_is_that_of_a_grid_which_resolves_the_nugget(fields):
    basis, coefficients, values = fields
    offsets, misses = np.linspace(-5, 5, 700), []
    weights, (x, y) = softmax(-(offsets**2) / 2), basis(POINTS[1][:, None] + offsets)
    for field, value in zip(coefficients, values, strict=True):
        squares = np.minimum((x @ field @ y.T - value) ** 2 / 1e-4, 200)
        exact = np.log(weights @ np.exp(-squares / 2) @ weights / 0.01)
        likelihood = FieldLikelihood(basis, POINTS[1:2], [value], 1.0, nodes_needed(HEADLINE))
        misses.append(likelihood(field[None], 1e-4)[0] - exact)
    assert np.abs(misses).max() < 0.05
    assert np.median(np.abs(misses)) < 0.005


def test_the_gradient_is_that_of_differences(fields):
    basis, coefficients, _ = fields
    field, direction = coefficients[:2]
    x, y = basis(POINTS.T)
    likelihood = FieldLikelihood(basis, POINTS, np.vecdot(x @ field, y) + 0.2, 1.0, 16)
    _, gradient = likelihood.with_gradient(field[None], 0.01)
    ahead, behind = likelihood(
        np.array([field + 0.005 * direction, field - 0.005 * direction]), 0.01
    )
    assert (gradient * direction).sum() == pytest.approx((ahead - behind) / 0.01, rel=0.01)


def test_54_places_that_cannot_move_keep_their_kriging_through_every_update():
    points, cell = np.indices((6, 9)).reshape(2, -1).T + 0.0, Combination(0.1, 1e-20, 1e-4)
    values, targets = np.sin(points.sum(1) / 3), TARGETS + 0.5
    draws = PlaceChains(cell, points, values, targets, 1, np.random.default_rng(0)).sample(100)
    among, across = (np.exp(-0.1 * cdist(points, to) ** 2) for to in (points, targets))
    gains = np.linalg.solve(among + 1e-4 * np.eye(54), across)
    np.testing.assert_allclose(draws.means[0, -1], values @ gains, atol=1e-6)
    np.testing.assert_allclose(draws.variances[0, -1], 1 - (gains * across).sum(0), atol=1e-7)


def drawn(values, log_weights=0.0):
    return TargetDraws(values, 0 * values, values, log_weights + 0 * values[..., 0])


def test_the_checks_count_weights_and_see_chains_that_disagree():
    values = np.random.default_rng(0).standard_normal((4, 5000, 1))
    assert drawn(values).check().passed
    assert not drawn(values[:, :50]).check().passed
    assert not drawn(values + np.array([0, 0, 0, 0.5])[:, None, None]).check().rhat_max < 1.01
    # Weights exp(ax) move a standard normal to a. Their mean square is exp(a²).
    tilted = drawn(values, 0.7 * values[..., 0])
    checks, kish = tilted.check(), 20_000 / np.exp(0.49)
    assert checks.weights_ess == pytest.approx(kish, rel=0.05)
    assert checks.ess_min == pytest.approx(kish / 1.49, rel=0.15)
    assert tilted.predict(0.01, 0.95).estimate == pytest.approx(0.7, abs=0.04)


def test_chains_run_on_until_they_pass_or_reach_their_limit():
    def run(stretch):
        effort, rng = Effort(4, 20, 20, stretch=stretch), np.random.default_rng(0)
        return sample_targets(Combination(1, 0.1, 0.1), POINTS, VALUES, TARGETS, effort, rng)

    (short, short_checks), (long, long_checks) = run(2), run(100)
    assert (short.length, short_checks.passed) == (40, False)
    assert long_checks.passed
    assert 100 <= long.length < 500
