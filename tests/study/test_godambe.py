"""G, H and the standard errors, against scores and estimates from simulated data."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from crugp import gp

MODEL = gp.Model(gp.SquaredExponential(), mean="zero")


def simulate(points, variance, parameters, rng, draws):
    moved = points + rng.normal(0, variance**0.5, (draws, len(points)))
    matrices = parameters.tau2 * np.exp(-parameters.beta * (moved[..., None] - moved[:, None]) ** 2)
    roots = np.linalg.cholesky(matrices + parameters.nugget * np.eye(len(points)))
    return (roots @ rng.normal(size=(*moved.shape, 1)))[..., 0]


def scores(points, variance, theta, values):
    """The pseudo-score of each row of `values`, by differences of the paper's formulas."""

    def log_likelihood(tau2, beta, nugget):
        widening, square = 1 + 4 * beta * variance, cdist(points[:, None], points[:, None]) ** 2
        k = tau2 * np.exp(-beta * square / widening) / widening**0.5
        np.fill_diagonal(k, tau2 + nugget)
        return -(np.linalg.slogdet(k)[1] + (values @ np.linalg.inv(k) * values).sum(1)) / 2

    steps = 1e-4 * np.eye(3)
    return np.array([log_likelihood(*theta + h) - log_likelihood(*theta - h) for h in steps]) / 2e-4


def test_g_is_the_variance_of_the_score_and_h_its_expected_slope():
    points, parameters, draws = np.arange(8) / 2, gp.Parameters(1.3, 0.6, 0.05), 100_000
    values, theta = (
        simulate(points, 0.15, parameters, np.random.default_rng(0), draws),
        np.array(parameters),
    )
    data = gp.Observations(gp.Sites.in_plane(points, 0.15), values[0])
    g, h = gp.score_moments(MODEL, data, parameters, draws=20_000)
    sampled, scale = scores(points, 0.15, theta, values), np.sqrt(np.outer(*[g.diagonal()] * 2))
    assert (abs(sampled.mean(1)) < 4 * sampled.std(1) / draws**0.5).all()
    np.testing.assert_allclose(np.cov(sampled) / scale, g / scale, atol=0.04)
    # The mean score sees only the values' second moments, which these eight rows share.
    rows = np.linalg.cholesky(len(points) * values.T @ values / draws).T
    slopes = [
        (scores(points, 0.15, theta - step, rows) - scores(points, 0.15, theta + step, rows))
        for step in 1e-3 * np.eye(3)
    ]
    np.testing.assert_allclose(np.mean(slopes, axis=2) / 2e-3 / scale, h / scale, atol=0.02)
    assert g[2, 2] > 1.3 * h[2, 2]


def test_without_location_error_g_is_h_and_the_errors_are_fishers():
    points, parameters = np.arange(60) / 2, gp.Parameters(1.3, 0.6, 0.05)
    values = simulate(points, 0.0, parameters, np.random.default_rng(0), 1)[0]
    data = gp.Observations(gp.Sites.in_plane(points), values)
    fit = gp.fit_parameters(MODEL, data)
    g, h = gp.score_moments(MODEL, data, fit.parameters)
    np.testing.assert_array_equal(g, h)
    tau2, beta, nugget = fit.parameters
    square = (points - points[:, None]) ** 2
    c = np.exp(-beta * square)
    slopes = np.linalg.solve(tau2 * c + nugget * np.eye(60), [c, -tau2 * square * c, np.eye(60)])
    fisher = np.einsum("aij,bji->ab", slopes, slopes) / 2
    np.testing.assert_allclose(fit.standard_errors, np.linalg.inv(fisher).diagonal() ** 0.5, 1e-6)


def test_godambe_errors_match_the_spread_of_estimates_where_fishers_are_too_small():
    points, parameters = np.arange(160) / 3, gp.Parameters(1.0, 0.5, 0.01)
    model = gp.Model(gp.SquaredExponential(), "zero", fixed={"nugget": 0.01})
    sites = gp.Sites.in_plane(points, 0.1)
    fields = simulate(points, 0.1, parameters, np.random.default_rng(0), 250)
    fits = [
        gp.fit_parameters(model, gp.Observations(sites, values), standard_errors=number < 20)
        for number, values in enumerate(fields)
    ]
    spread = np.log([fit.parameters[:2] for fit in fits]).std(0)
    godambe = np.mean([np.divide(f.standard_errors, f.parameters)[:2] for f in fits[:20]], axis=0)
    fisher = np.mean([np.linalg.inv(f.information[:2, :2]).diagonal() ** 0.5 for f in fits[:20]], 0)
    np.testing.assert_allclose(godambe, spread, rtol=0.12)
    assert fisher[0] < 0.8 * spread[0]


@pytest.mark.parametrize(
    ("priors", "flags"),
    [({}, (False, False, True)), ({"beta": (1.0, 2.0)}, (False, True, True))],
)
def test_a_parameter_on_its_boundary_is_flagged_and_has_no_standard_error(priors, flags):
    points = np.linspace(0, 20, 40)
    data = gp.Observations(gp.Sites.in_plane(points, 0.05), np.sin(points))
    fit = gp.fit_parameters(gp.Model(gp.SquaredExponential(), "zero", priors=priors), data)
    assert fit.parameters.nugget == 0
    assert fit.on_boundary == flags
    assert tuple(np.isnan(fit.standard_errors)) == flags
