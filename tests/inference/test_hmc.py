"""HMC's likelihood, gradients and draws, against autodiff, quadrature and simulated truth."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from scipy.special import softmax

from crugp.covariance.parameters import Parameters
from crugp.inference.fitting import fit_parameters
from crugp.inference.hmc.diagnostics import diagnose
from crugp.inference.hmc.placed_likelihood import PlacedLikelihood
from crugp.inference.hmc.posterior import Chain, Posterior
from crugp.inference.hmc.sampler import sample_chain
from crugp.inference.hmc.target import SamplingTarget
from crugp.inference.kriging import Kriging
from crugp.inference.problem import Model, Observations
from crugp.inference.ranges import prior_ranges
from crugp.model.correlation import CorrelationMatrix
from crugp.model.kernels import KERNELS
from crugp.model.sites import Sites
from crugp.model.stations import Stations

jax.config.update("jax_enable_x64", True)

CENTRES = oracle.grid(0, 30, 50, 70)
PRIORS = {"tau2": (0.2, 3.0), "beta": (2e-4, 3e-3), "nugget": (0.0, 0.3)}


@cache
def by_autodiff(kernel, mean, law):
    """Return some data, parameters and positions, and JAX's value and gradients there.

    JAX's compiling takes most of the time, so both solvers share it.
    """
    rng = np.random.default_rng(0)
    if law == "cell":
        counts = rng.integers(1, 8, 24)
        sites = Sites.in_cells(CENTRES, 5, counts)
    else:
        counts = np.ones(24)
        sites = Sites.on_sphere(CENTRES, 7500, law)
    data = Observations(sites, rng.standard_normal(24), np.linspace(0, 0.1, 24))
    stations = Stations(sites)
    positions = stations.positions(rng.standard_normal((len(stations.moving), 2)))
    mix = (stations.owner == np.arange(24)[:, None]) * stations.weight

    def plain(parameters, positions):
        squares = ((positions[:, None] - positions) ** 2).sum(-1)
        arcs = 2 * 6371 * jnp.arcsin(jnp.sqrt(jnp.maximum(squares, 1e-30)) / (2 * 6371))
        matrix = parameters[0] * mix @ oracle.correlation(kernel, arcs, parameters[1], jnp) @ mix.T
        matrix += jnp.diag(parameters[2] / counts + data.error_variance)
        return oracle.log_likelihood(matrix, data.values, oracle.trend(mean, CENTRES), jnp, True)

    parameters = Parameters(1.4, 1.2e-3 ** KERNELS[kernel].power, 0.07)
    value, gradients = jax.jit(jax.value_and_grad(plain, (0, 1)))(jnp.array(parameters), positions)
    return data, parameters, positions, (value, *gradients)


@pytest.mark.parametrize("solver", ["dense", "vecchia"])
@pytest.mark.parametrize(
    ("kernel", "mean", "law"),
    [
        ("exponential", "zero", "latitude_scaled"),
        ("matern32", "constant", "isotropic"),
        ("squared_exponential", "latitude", "latitude_scaled"),
        ("exponential", "constant", "cell"),
    ],
)
def test_the_likelihood_and_its_gradients_match_autodiff(solver, kernel, mean, law):
    data, parameters, positions, expected = by_autodiff(kernel, mean, law)
    likelihood = PlacedLikelihood(Model(KERNELS[kernel], mean, solver=solver), data)
    for ours, theirs in zip(likelihood(parameters, positions), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("law", ["latitude_scaled", "isotropic", "cell"])
def test_the_potential_has_the_gradient_of_its_values(law):
    rng = np.random.default_rng(0)
    points = oracle.grid(0, 40, 75, 90)
    sites = Sites.in_cells(points, 5, 2) if law == "cell" else Sites.on_sphere(points, 7500, law)
    model = Model(priors=PRIORS)
    data = Observations(sites, rng.standard_normal(24))
    estimate = fit_parameters(model, data)
    likelihood = PlacedLikelihood(model, data)
    target, theta, _ = SamplingTarget.build(
        model, likelihood, estimate, prior_ranges(model, data, estimate.parameters)
    )
    at = {"theta": theta, "z": rng.standard_normal(target.points.shape)}
    way = {name: rng.standard_normal(value.shape) for name, value in at.items()}
    potential = jax.jit(jax.value_and_grad(target.potential))
    ahead, behind = (potential({k: at[k] + h * way[k] for k in at})[0] for h in (1e-6, -1e-6))
    slope = sum(np.vdot(potential(at)[1][name], way[name]) for name in at)
    assert slope == pytest.approx(float(ahead - behind) / 2e-6, rel=1e-6)


def test_placed_stations_have_kales_covariance_on_average():
    rng = np.random.default_rng(0)
    sites = Sites.in_cells(CENTRES[:8], 5, [1, 2, 3, 4, 5, 8, 20, 100])
    stations = Stations(sites)
    kernel = KERNELS["exponential"]
    draws = rng.standard_normal((800, len(stations.moving), 2))
    unit = Parameters(1.0, 1e-3, 0.0)
    covariance = Model().covariance
    mean = np.mean([covariance.matrix(stations.placed(z), unit) for z in draws], axis=0)
    np.testing.assert_allclose(mean, CorrelationMatrix(kernel, sites)(1e-3), atol=0.012)


def test_the_posterior_of_the_parameters_matches_quadrature():
    values = oracle.simulate("exponential", CENTRES, 1.0, 1e-3, 0.05, np.random.default_rng(3))
    model = Model(priors=PRIORS)
    data = Observations(Sites.on_sphere(CENTRES), values)
    posterior = Posterior(
        model, data, [sample_chain(model, data, seed=k, draws=1500) for k in range(2)]
    )
    axes = [low + (high - low) * (np.arange(22) + 0.5) / 22 for low, high in PRIORS.values()]
    nodes = np.stack(np.meshgrid(*axes), -1).reshape(-1, 3)
    arcs = oracle.haversine(CENTRES[:, None], CENTRES)
    ones = np.ones((24, 1))
    weights = softmax(
        [
            oracle.log_likelihood(
                t * np.exp(-b * arcs) + n * np.eye(24), values, ones, integrated=True
            )
            for t, b, n in nodes
        ]
    )
    mean = weights @ nodes
    sd = np.sqrt(weights @ (nodes - mean) ** 2)
    np.testing.assert_allclose((posterior.parameters[:, :3].mean(0) - mean) / sd, 0, atol=0.12)
    np.testing.assert_allclose(posterior.parameters[:, :3].std(0), sd, rtol=0.1)
    assert diagnose(posterior).problems == ()


@pytest.mark.slow
def test_hmc_covers_95_percent_of_truth_simulated_from_its_prior():
    rng = np.random.default_rng(0)
    inside = []
    scores = []
    model = Model(mean="zero", priors=PRIORS)
    sites = Sites.on_sphere(CENTRES, 150**2)
    for replicate in range(50):
        parameters = [rng.uniform(*ends) for ends in PRIORS.values()]
        moved = oracle.displace("latitude_scaled", CENTRES, 150, rng.standard_normal((24, 2)))
        targets = oracle.scatter(rng, 60, (0, 30, 50, 70))
        field = oracle.simulate("exponential", np.vstack([moved, targets]), *parameters, rng)
        data = Observations(sites, field[:24])
        truth = field[24:]
        chain = sample_chain(model, data, seed=replicate, warmup=80, draws=100)
        found = Posterior(model, data, [chain]).predict(targets)
        inside.append((found.lower < truth) & (truth < found.upper))
        scores.append((truth - found.estimate) / found.sd)
    assert np.mean(inside) == pytest.approx(0.95, abs=0.02)
    assert np.std(scores) == pytest.approx(1, abs=0.07)


def test_with_nothing_unknown_it_is_kriging():
    fixed = Parameters(1.0, 1e-3, 0.1)
    model = Model(fixed=fixed._asdict())
    data = Observations(Sites.on_sphere(CENTRES), np.arange(24.0))
    posterior = Posterior(model, data, [sample_chain(model, data)])
    np.testing.assert_allclose(
        posterior.predict(CENTRES + 1), Kriging(model, data, fixed).predict(CENTRES + 1)
    )


def test_draws_that_move_no_station_each_krige_with_their_own_parameters():
    rng = np.random.default_rng(0)
    values = rng.standard_normal(24)
    targets = oracle.scatter(rng, 5, (0, 30, 50, 70))
    draws = np.array([[1.0, 1e-3, 0.1, 0.0], [2.0, 3e-4, 0.02, 0.0], [0.5, 2e-3, 0.2, 0.0]])
    chain = Chain.constant(draws[0], 3, (0, 2))._replace(parameters=draws)
    posterior = Posterior(Model(), Observations(Sites.on_sphere(CENTRES), values), [chain])
    means = []
    variances = []
    for tau2, beta, nugget, _ in draws:
        among, cross, own = (
            oracle.covariance("exponential", a, b, tau2, beta)
            for a, b in ((CENTRES, CENTRES), (CENTRES, targets), (targets, targets))
        )
        among += nugget * np.eye(24)
        weights, errors = oracle.krige(among, cross, own, np.ones((24, 1)), np.ones((5, 1)))
        means.append(values @ weights)
        variances.append(errors.diagonal() + nugget)
    found = posterior.predict(targets)
    np.testing.assert_allclose(found.estimate, np.mean(means, 0), atol=1e-8)
    np.testing.assert_allclose(found.sd**2, np.mean(variances, 0) + np.var(means, 0), atol=1e-8)
