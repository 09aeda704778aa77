"""Sums, anisotropy and users' own kernels and terms, against brute force and peers."""

import pickle

import numpy as np
import oracle
import pytest
from pykrige import OrdinaryKriging
from scipy.special import ndtri
from scipy.stats import qmc

from crugp import InputError, gp
from crugp.inference.hmc.placed_likelihood import PlacedLikelihood
from crugp.inference.solvers import likelihood_of

CENTRES = oracle.grid(0, 30, 50, 70)
Z = ndtri(qmc.Sobol(4, seed=0).random(2**14))


class Cauchy(gp.Kernel):
    def correlation(self, r):
        return 1 / (1 + r**2)


class Tilt(gp.Term):
    parameters = (gp.Parameter("steepness", start=1e-3),)

    def covariance(self, first, second, steepness):
        return steepness * (first[:, 1] - 60) * (second[:, 1] - 60)


PLAIN = {"tau2": 0.9, "beta": 8e-4, "nugget": 0.05}
SECOND, SHAPE = {"tau2_2": 0.3, "beta_2": 3e-3}, {"angle": 35.0, "ratio": 2.2}
MODELS = {
    "sum": (gp.Matern32() + gp.Exponential(), PLAIN | SECOND),
    "anisotropic": (gp.Anisotropic(gp.Exponential()), PLAIN | SHAPE),
    "anisotropic sum": (
        gp.Anisotropic(gp.SquaredExponential()) + gp.Anisotropic(gp.Matern32()),
        PLAIN | SECOND | SHAPE | {"beta": 5e-7},
    ),
    "own": (Cauchy() + Tilt(), PLAIN | {"steepness": 0.004}),
}


def observations(law):
    rng = np.random.default_rng(0)
    counts = rng.integers(1, 8, len(CENTRES))
    sites = (
        gp.Sites.in_cells(CENTRES, 5, counts)
        if law == "cell"
        else gp.Sites.on_sphere(CENTRES, 7500)
    )
    return gp.Observations(sites.with_covariates(rng.random(24)), rng.standard_normal(24), 0.01)


@pytest.mark.parametrize(("solver", "law"), [("dense", "cell"), ("vecchia", "latitude_scaled")])
@pytest.mark.parametrize("name", MODELS)
def test_both_likelihoods_have_the_gradients_of_their_values(name, solver, law):
    kernel, values = MODELS[name]
    model, data = gp.Model(kernel, solver=solver, neighbours=8), observations(law)
    at = np.array(model.covariance.named(values))
    steps = 1e-5 * np.diag(at)
    kale = likelihood_of(model, data, restricted=True)

    def score(x):
        return kale.score(model.covariance.named(x))

    numeric = np.array([score(at + h).value - score(at - h).value for h in steps]) / 2e-5
    scale = np.where(model.covariance.is_log, 1, at)
    np.testing.assert_allclose(score(at).gradient * scale, numeric, rtol=1e-5, atol=1e-7)

    hmc, rng = PlacedLikelihood(model, data), np.random.default_rng(1)
    places = hmc.stations.positions(rng.standard_normal((len(hmc.stations.moving), 2)))
    _, by_parameter, by_position = hmc(at, places)
    numeric = np.array([hmc(at + h, places)[0] - hmc(at - h, places)[0] for h in steps]) / 2e-5
    np.testing.assert_allclose(by_parameter * at, numeric, rtol=1e-5, atol=1e-7)
    way = 1e-3 * rng.standard_normal(places.shape)
    numeric = (hmc(at, places + way)[0] - hmc(at, places - way)[0]) / 2
    assert np.vdot(by_position, way) == pytest.approx(numeric, rel=1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_hmc_and_kriging_see_one_covariance_at_known_places(name):
    kernel, values = MODELS[name]
    model, data = gp.Model(kernel), observations("normal").ignoring_location_error()
    matrix = gp.induced_covariance(kernel, data.sites, values) + 0.01 * np.eye(24)
    design = np.column_stack([np.ones(24), data.sites.layers["covariates"]])
    expected = oracle.log_likelihood(matrix, data.values, design, integrated=True)
    at = model.covariance.named(values)
    assert PlacedLikelihood(model, data)(np.array(at), data.sites.embedded)[0] == pytest.approx(
        expected
    )
    for solver in ("dense", "vecchia"):
        restricted = likelihood_of(gp.Model(kernel, solver=solver), data, restricted=True)
        assert restricted.score(at).value == pytest.approx(expected)


def test_a_sum_and_a_users_terms_are_the_formulas_averaged_over_the_errors():
    sites = gp.Sites.in_cells(CENTRES[:8], 5, 3)
    first, second = (oracle.displace("cell", CENTRES[:8, None], 5.0, z) for z in np.hsplit(Z, 2))

    def formulas(a, b):
        arcs = oracle.haversine(a, b)
        summed = 0.9 * oracle.correlation("matern32", arcs, 8e-4) + 0.3 * np.exp(-3e-3 * arcs)
        own = 0.9 / (1 + (8e-4 * 2 * 6371 * np.sin(arcs / 2 / 6371)) ** 2)
        return np.mean([summed, own + 0.004 * (a[..., 1] - 60) * (b[..., 1] - 60)], axis=-1)

    between, alone = formulas(first[:, None], second), formulas(first, first)
    for name, expected, variances in zip(("sum", "own"), between, alone, strict=True):
        np.fill_diagonal(expected, (variances + 0.05) / 3 + expected.diagonal() * 2 / 3)
        ours = gp.induced_covariance(MODELS[name][0], sites, MODELS[name][1])
        np.testing.assert_allclose(ours, expected, atol=5e-4)


def stretched(vectors, angle, ratio):
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    return np.hypot(vectors @ [cos, sin], ratio * (vectors @ [-sin, cos]))


@pytest.mark.parametrize("on_sphere", [False, True])
def test_anisotropy_matches_pykrige(on_sphere):
    rng = np.random.default_rng(0)
    points, targets, values = (
        rng.uniform(0, 100, (50, 2)),
        rng.uniform(0, 100, (9, 2)),
        rng.random(50),
    )
    shape = {"psill": 0.9, "range": 3 / 0.02, "nugget": 0.05}
    peer = OrdinaryKriging(
        *points.T, values, "exponential", shape, anisotropy_angle=35, anisotropy_scaling=2.2
    )
    estimate, variance = peer.execute("points", *targets.T)
    sites = gp.Sites.in_plane(points)
    if on_sphere:  # A hundred km from the equator are as good as flat.
        sites, targets = gp.Sites.on_sphere(np.degrees(points / 6371)), np.degrees(targets / 6371)
    model, parameters = gp.Model(MODELS["anisotropic"][0]), PLAIN | SHAPE | {"beta": 0.02}
    ours = gp.Kriging(model, gp.Observations(sites, values), parameters).predict(targets)
    np.testing.assert_allclose(ours.estimate, estimate, atol=1e-4 if on_sphere else 1e-8)
    np.testing.assert_allclose(ours.sd**2, variance, atol=1e-4 if on_sphere else 1e-8)


def test_anisotropy_is_averaged_over_the_location_errors():
    points = np.array([[0.0, 0.0], [0.0, 0.0], [60, 20], [-150, 200], [500, 400], [0, 900]])
    sites, (kernel, values) = gp.Sites.in_plane(points, 80**2), MODELS["anisotropic"]
    gaps = points[1:, None] - points[0] + 80 * Z[:, :2]
    for targets, moved in ((None, gaps - 80 * Z[:, 2:]), (points, gaps)):
        expected = 0.9 * np.exp(-8e-4 * stretched(moved, **SHAPE)).mean(1)
        ours = gp.induced_covariance(kernel, sites, values, targets)[0, 1:]
        np.testing.assert_allclose(ours, expected, atol=1e-3)


@pytest.mark.parametrize("beta", [2e-5, 1e-3])
def test_anisotropy_is_valid_on_the_whole_globe(beta):
    sites = gp.Sites.on_sphere(oracle.grid(-180, 180, -90, 90, 15))
    values = {"tau2": 1, "beta": beta, "nugget": 0, "angle": 20, "ratio": 6}
    matrix = gp.induced_covariance(gp.Anisotropic(gp.Matern52()), sites, values)
    assert np.linalg.eigvalsh(matrix).min() > -1e-12


@pytest.mark.parametrize("angle", [5.0, 70.0, 160.0])
def test_a_fit_finds_the_direction_and_the_ratio(angle):
    rng = np.random.default_rng(1)
    points = rng.uniform(0, 10, (200, 2))
    matrix = np.exp(-0.3 * stretched(points[:, None] - points, angle, 3.0)) + 0.01 * np.eye(200)
    data = gp.Observations(
        gp.Sites.in_plane(points), np.linalg.cholesky(matrix) @ rng.normal(size=200)
    )
    found, errors, *_ = gp.fit_parameters(gp.Model(gp.Anisotropic(gp.Exponential())), data)
    assert 0 <= found.angle < 180
    assert abs((found.angle - angle + 90) % 180 - 90) < 3 * errors.angle < 20
    assert abs(found.ratio - 3) < 3 * errors.ratio
    assert pickle.loads(pickle.dumps(found))._asdict() == found._asdict()


def test_a_fit_tells_two_ranges_apart():
    rng, steps = np.random.default_rng(0), []
    for _ in range(12):
        points = oracle.scatter(rng, 120, (0, 40, 30, 60))
        broad = oracle.simulate("matern32", points, 1.0, 8e-4, 0.0, rng)
        values = broad + oracle.simulate("exponential", points, 0.4, 6e-3, 0.0, rng)
        steps.append(gp.Observations(gp.Sites.on_sphere(points), values))
    fit = gp.fit_parameters(gp.Model(MODELS["sum"][0], fixed={"nugget": 0}), steps)
    misses = np.subtract(fit.parameters, [1.0, 8e-4, 0.0, 0.4, 6e-3])
    assert (np.abs(misses) <= 3 * np.array(fit.standard_errors)).all()
    assert fit.standard_errors.beta_2 < 2e-3


def test_a_model_names_its_parameters_when_one_is_wrong():
    with pytest.raises(InputError, match="tau2, beta, nugget, tau2_2, beta_2"):
        gp.Model(MODELS["sum"][0], fixed={"angle": 3})
    with pytest.raises(InputError, match="each of tau2, beta, nugget, angle, ratio"):
        gp.Kriging(gp.Model(MODELS["anisotropic"][0]), observations("cell"), gp.Parameters(1, 1, 1))


def test_kernels_terms_and_sums_add_in_any_grouping():
    a, b, c, d = gp.Matern32(), Tilt(), Cauchy(), gp.Anisotropic(gp.Exponential())
    for total in (a + b + c + d, (a + b) + (c + d), a + (b + (c + d))):
        assert total.parts == (a, b, c, d)
