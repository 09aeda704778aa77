"""Kriging, its intervals, members and cross-validation, against the oracle and PyKrige."""

import numpy as np
import oracle
import pytest
from pykrige import OrdinaryKriging
from scipy.special import ndtr
from scipy.stats import multivariate_normal

from crugp.covariance.parameters import Parameters
from crugp.inference import intervals, patch, validation
from crugp.inference.averages import Average
from crugp.inference.ensembles import simulate
from crugp.inference.kriging import Kriging
from crugp.inference.mixtures import mixture_quantile
from crugp.inference.problem import Model, Observations
from crugp.inference.validation import Errors, cross_validate, spatial_blocks
from crugp.model.kernels import KERNELS
from crugp.model.sites import Sites

TRUE = Parameters(1.3, 8e-4, 0.1)


def problem(count=60, variance=0.0, seed=0):
    """Return simulated observations with this location `variance`, and twelve targets."""
    rng = np.random.default_rng(seed)
    points = oracle.scatter(rng, count)
    values = 3 + oracle.simulate("exponential", points, *TRUE, rng)
    return Observations(Sites.on_sphere(points, variance), values), oracle.scatter(rng, 12)


def by_oracle(kernel, mean, data, targets, parameters=TRUE):
    """Return the oracle's estimates at the targets, and the covariance of their errors."""
    points = data.sites.points
    (tau2, beta, nugget) = parameters
    blocks = [
        oracle.covariance(kernel, a, b, tau2, beta)
        for a, b in ((points, points), (points, targets), (targets, targets))
    ]
    blocks[0] += np.diag(nugget + data.error_variance)
    weights, errors = oracle.krige(*blocks, oracle.trend(mean, points), oracle.trend(mean, targets))
    offset = data.values.mean() if mean == "sample" else 0
    return offset + (data.values - offset) @ weights, errors


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("mean", ["zero", "sample", "constant", "latitude"])
def test_kile_matches_the_oracle(kernel, mean):
    data, targets = problem(150)
    data = Observations(data.sites, data.values, np.linspace(0, 0.3, 150))
    parameters = TRUE._replace(beta=TRUE.beta ** KERNELS[kernel].power)
    kriging = Kriging(Model(KERNELS[kernel], mean), data, parameters)
    estimate, errors = by_oracle(kernel, mean, data, targets, parameters)
    latent = kriging.predict(targets, latent=True)
    observable = kriging.predict(targets, 0.9)
    np.testing.assert_allclose(latent.estimate, estimate, atol=1e-7)
    np.testing.assert_allclose(latent.sd**2, errors.diagonal(), atol=1e-8)
    np.testing.assert_allclose(observable.sd**2, errors.diagonal() + 0.1, atol=1e-8)
    np.testing.assert_allclose(ndtr((observable.upper - estimate) / observable.sd), 0.95)


def test_kile_matches_pykrige():
    data, targets = problem()
    # PyKrige's range is in degrees of arc, and its exponent is 3 h / range.
    shape = {"psill": TRUE.tau2, "range": np.degrees(3 / TRUE.beta / 6371), "nugget": TRUE.nugget}
    peer = OrdinaryKriging(
        *data.sites.points.T, data.values, "exponential", shape, coordinates_type="geographic"
    )
    estimate, variance = peer.execute("points", *targets.T)
    ours = Kriging(Model(), data, TRUE).predict(targets)
    np.testing.assert_allclose(ours.estimate, estimate, atol=1e-8)
    np.testing.assert_allclose(ours.sd**2, variance, atol=1e-8)


@pytest.mark.parametrize(("variance", "tolerance"), [(0.0, 0.0), (1e-8, 1e-6)])
def test_kale_becomes_kile_as_the_location_error_vanishes(variance, tolerance):
    data, targets = problem(variance=variance)
    kale, kile = (Kriging(Model(), d, TRUE).predict(targets) for d in (data, problem()[0]))
    np.testing.assert_allclose(kale, kile, rtol=0, atol=tolerance)


def test_two_values_at_one_place_are_averaged_even_without_a_nugget():
    data = Observations(Sites.on_sphere([[0, 0], [0, 0], [50, 50]]), [1.0, 3.0, 0.0])
    at_place = Kriging(Model(mean="zero"), data, Parameters(1, 1e-3, 0)).predict([[0, 0]])
    assert at_place.estimate[0] == pytest.approx(2, abs=1e-4)


@pytest.mark.parametrize(
    ("kernel", "count", "beta"),
    [("squared_exponential", 20, 1e-6), ("exponential", 100, 1e-3), ("matern52", 100, 1e-3)],
)
def test_exact_intervals_cover_as_the_papers_mixture_says(kernel, count, beta):
    rng = np.random.default_rng(1)
    sd = 150.0
    level = 0.99
    points = oracle.scatter(rng, count)
    targets = oracle.scatter(rng, 12)
    data = Observations(Sites.on_sphere(points, sd**2), np.zeros(count))
    kriging = Kriging(Model(KERNELS[kernel], "zero"), data, Parameters(1.0, beta, 1e-4))
    weights = next(kriging.patches(data.sites.exact(targets))).weights()
    spread = []
    for _ in range(1500):
        moved = oracle.displace("latitude_scaled", points, sd, rng.standard_normal((count, 2)))
        among = oracle.covariance(kernel, moved, moved, 1, beta) + 1e-4 * np.eye(count)
        cross = oracle.covariance(kernel, moved, targets, 1, beta)
        spread.append(np.sqrt(1.0001 + (weights * (among @ weights - 2 * cross)).sum(0)))
    exact, normal = (
        kriging.predict(targets, level, intervals=kind) for kind in ("exact", "normal")
    )
    np.testing.assert_allclose(np.mean(np.square(spread), 0), exact.sd**2, rtol=0.08)
    coverage = [(2 * ndtr(each.upper / spread) - 1).mean() for each in (exact, normal)]
    assert coverage[0] == pytest.approx(level, abs=1.5e-3)
    assert abs(coverage[0] - level) < abs(coverage[1] - level)


@pytest.mark.parametrize("law", ["latitude_scaled", "cell"])
def test_kale_covers_95_percent_of_simulated_truth(law):
    rng = np.random.default_rng(2)
    centres = oracle.grid(0, 40, 40, 70)[::2]
    targets = oracle.scatter(rng, 10, (0, 40, 40, 70))
    counts = rng.integers(1, 5, len(centres)) if law == "cell" else np.ones(len(centres), int)
    sites = (
        Sites.in_cells(centres, 5, counts) if law == "cell" else Sites.on_sphere(centres, 200**2)
    )
    owner = np.repeat(np.arange(len(centres)), counts)
    parameters = TRUE._replace(nugget=0.02)
    inside = []
    kriging = Kriging(Model(), Observations(sites, np.zeros(len(sites))), parameters)
    weights = next(kriging.patches(sites.exact(targets))).weights()
    half = kriging.predict(targets).upper
    for _ in range(2000):
        z = rng.standard_normal((len(owner), 2))
        moved = oracle.displace(law, centres[owner], 5.0 if law == "cell" else 200.0, z)
        field = oracle.simulate("exponential", np.vstack([moved, targets]), *parameters, rng)
        values = np.bincount(owner, field[:-10]) / counts
        inside.append(np.abs(field[-10:] - values @ weights) < half)
    assert np.mean(inside) == pytest.approx(0.95, abs=0.006)


def test_mixture_quantiles_invert_the_distribution_function():
    rng = np.random.default_rng(0)
    means = 5 * rng.standard_normal((7, 200))
    sds = np.exp(3 * rng.standard_normal((7, 200)))
    weights = rng.dirichlet(np.ones(7))
    quantile = mixture_quantile(means, sds, weights, 0.025)
    np.testing.assert_allclose(weights @ ndtr((quantile - means) / sds), 0.025, atol=1e-5)


@pytest.mark.parametrize("solver", ["dense", "vecchia"])
def test_members_have_the_joint_law_of_the_errors(solver):
    data, targets = problem()
    targets[1] = targets[0] + 0.5
    kriging = Kriging(Model(solver=solver, neighbours=80), data, TRUE)
    members = simulate(
        kriging, data.sites.exact(targets), 40_000, np.random.default_rng(0), latent=False
    )
    estimate, errors = by_oracle("exponential", "constant", data, targets)
    np.testing.assert_allclose(members.mean(0), estimate, atol=0.02)
    np.testing.assert_allclose(np.cov(members.T), errors + 0.1 * np.eye(12), atol=0.025)


@pytest.mark.parametrize("solver", ["dense", "vecchia"])
@pytest.mark.parametrize("mean", ["zero", "latitude"])
def test_area_means_use_the_joint_covariance(solver, mean):
    data, _ = problem()
    targets = oracle.grid(-40, 40, 20, 70, 10)
    weights = np.random.default_rng(0).dirichlet(np.ones(len(targets)), 3).T
    kriging = Kriging(Model(mean=mean, solver=solver, neighbours=100), data, TRUE)
    found = (Average(Sites.on_sphere(targets), column).moments(kriging) for column in weights.T)
    ours, variance = zip(*found, strict=True)
    estimate, errors = by_oracle("exponential", mean, data, targets)
    np.testing.assert_allclose(ours, estimate @ weights, atol=1e-8)
    np.testing.assert_allclose(variance, (weights.T @ errors @ weights).diagonal(), rtol=1e-5)


@pytest.mark.parametrize("solver", ["dense", "vecchia"])
@pytest.mark.parametrize("in_blocks", [False, True])
def test_cross_validation_equals_kriging_again_without_the_values(solver, in_blocks, monkeypatch):
    # The blocks have two sizes, and those of each size then fill several batches.
    monkeypatch.setattr(validation, "_ENTRIES_A_BATCH", 20)
    data, _ = problem(40)
    blocks = spatial_blocks(data) if in_blocks else None
    ours = cross_validate(Kriging(Model(solver=solver, neighbours=40), data, TRUE), blocks)
    for rows in blocks or np.arange(40)[:, None]:
        rest = data[np.setdiff1d(np.arange(40), rows)]
        estimate, errors = by_oracle("exponential", "constant", rest, data.sites.points[rows])
        np.testing.assert_allclose(ours.error[rows], data.values[rows] - estimate, atol=1e-8)
        np.testing.assert_allclose(ours.sd[rows] ** 2, errors.diagonal() + 0.1, atol=1e-8)
        law = multivariate_normal(estimate, errors + 0.1 * np.eye(len(rows)))
        np.testing.assert_allclose(ours.log_density[rows], law.logpdf(data.values[rows]), atol=1e-7)


def test_scores_match_their_definitions():
    scores = Errors(np.array([0.7]), np.array([0.4])).scores()
    x = np.linspace(-5, 5, 1_000_001)
    assert scores["crps"][0] == pytest.approx(
        np.trapezoid((ndtr(x / 0.4) - (x >= 0.7)) ** 2, x), abs=1e-4
    )
    density = (ndtr(0.700001 / 0.4) - ndtr(0.699999 / 0.4)) / 2e-6
    assert scores["log_score"][0] == pytest.approx(-np.log(density))


@pytest.mark.parametrize(("extent", "sd"), [(10.0, 0.1), (1e7, 0.1)])
def test_single_precision_does_not_show_in_exact_intervals(monkeypatch, extent, sd):
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 10, (100, 2)) + extent * (np.arange(100) % 2)[:, None]
    data = Observations(Sites.in_plane(points, sd**2), rng.standard_normal(100))
    kriging = Kriging(Model(KERNELS["matern52"]), data, Parameters(1.0, 1.0, 1e-6))
    found = kriging.predict(points)
    monkeypatch.setattr(intervals, "_ROUNDING_SHOWS", np.inf)
    expected = kriging.predict(points)
    np.testing.assert_allclose(found.upper - found.lower, expected.upper - expected.lower, 1e-4)


@pytest.mark.parametrize("nugget", [0.0, 0.1])
def test_the_sd_at_a_value_s_own_place_is_the_plain_formula_s(monkeypatch, nugget):
    monkeypatch.setattr(patch, "_CLOSED_FORM_FROM", 0)
    rng = np.random.default_rng(0)
    points = oracle.scatter(rng, 40)
    errors = rng.random(40) * (np.arange(40) % 2)
    targets = np.vstack([points[:20], oracle.scatter(rng, 5)])
    points[1] = points[3]
    data = Observations(Sites.on_sphere(points), rng.standard_normal(40), errors)
    found = Kriging(Model(mean="zero"), data, (1.3, 8e-4, nugget)).predict(targets, latent=True)
    among, cross = (
        oracle.covariance("exponential", points, to, 1.3, 8e-4) for to in (points, targets)
    )
    expected = 1.3 - (cross * np.linalg.solve(among + np.diag(nugget + errors), cross)).sum(0)
    np.testing.assert_allclose(found.sd**2, expected, atol=1e-8)


def test_a_value_with_a_vast_error_leaves_the_sd_at_its_place_as_without_it(monkeypatch):
    monkeypatch.setattr(patch, "_CLOSED_FORM_FROM", 0)
    rng = np.random.default_rng(0)
    points = oracle.scatter(rng, 40)
    errors = np.append([1e14, 1e20], np.zeros(38))
    data = Observations(Sites.on_sphere(points), rng.standard_normal(40), errors)
    found, expected = (Kriging(Model(), d, TRUE).predict(points[:2]).sd for d in (data, data[2:]))
    np.testing.assert_allclose(found, expected, rtol=1e-8)
