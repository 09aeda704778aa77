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
from crugp.inference.hmc.posterior import Posterior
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
    rng = np.random.default_rng(0)
    counts = rng.integers(1, 8, 24) if law == "cell" else np.ones(24)
    sites = (
        Sites.in_cells(CENTRES, 5, counts) if law == "cell" else Sites.on_sphere(CENTRES, 7500, law)
    )
    data = Observations(sites, rng.standard_normal(24), np.linspace(0, 0.1, 24))
    likelihood = PlacedLikelihood(Model(KERNELS[kernel], mean, solver=solver), data)
    stations = likelihood.stations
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
    for ours, expected in zip(likelihood(parameters, positions), (value, *gradients), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("law", ["latitude_scaled", "isotropic", "cell"])
def test_the_potential_has_the_gradient_of_its_values(law):
    rng, points = np.random.default_rng(0), oracle.grid(0, 40, 75, 90)
    sites = Sites.in_cells(points, 5, 2) if law == "cell" else Sites.on_sphere(points, 7500, law)
    model, data = Model(priors=PRIORS), Observations(sites, rng.standard_normal(24))
    estimate, likelihood = fit_parameters(model, data), PlacedLikelihood(model, data)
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
    sites, rng = (
        Sites.in_cells(CENTRES[:8], 5, [1, 2, 3, 4, 5, 8, 20, 100]),
        np.random.default_rng(0),
    )
    stations, kernel = Stations(sites), KERNELS["exponential"]
    draws = rng.standard_normal((800, len(stations.moving), 2))
    unit = Parameters(1.0, 1e-3, 0.0)
    mean = np.mean([Model().covariance.matrix(stations.placed(z), unit) for z in draws], axis=0)
    np.testing.assert_allclose(mean, CorrelationMatrix(kernel, sites)(1e-3), atol=0.012)


def test_the_posterior_of_the_parameters_matches_quadrature():
    values = oracle.simulate("exponential", CENTRES, 1.0, 1e-3, 0.05, np.random.default_rng(3))
    model, data = Model(priors=PRIORS), Observations(Sites.on_sphere(CENTRES), values)
    posterior = Posterior(
        model, data, [sample_chain(model, data, seed=k, draws=1500) for k in range(2)]
    )
    axes = [low + (high - low) * (np.arange(22) + 0.5) / 22 for low, high in PRIORS.values()]
    nodes = np.stack(np.meshgrid(*axes), -1).reshape(-1, 3)
    arcs, ones = oracle.haversine(CENTRES[:, None], CENTRES), np.ones((24, 1))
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
    rng, inside, scores = np.random.default_rng(0), [], []
    model, sites = Model(mean="zero", priors=PRIORS), Sites.on_sphere(CENTRES, 150**2)
    for replicate in range(50):
        parameters = [rng.uniform(*ends) for ends in PRIORS.values()]
        moved = oracle.displace("latitude_scaled", CENTRES, 150, rng.standard_normal((24, 2)))
        targets = oracle.scatter(rng, 60, (0, 30, 50, 70))
        field = oracle.simulate("exponential", np.vstack([moved, targets]), *parameters, rng)
        data, truth = Observations(sites, field[:24]), field[24:]
        chain = sample_chain(model, data, seed=replicate, warmup=80, draws=100)
        found = Posterior(model, data, [chain]).predict(targets)
        inside.append((found.lower < truth) & (truth < found.upper))
        scores.append((truth - found.estimate) / found.sd)
    assert np.mean(inside) == pytest.approx(0.95, abs=0.02)
    assert np.std(scores) == pytest.approx(1, abs=0.07)


def test_with_nothing_unknown_it_is_kriging():
    fixed = Parameters(1.0, 1e-3, 0.1)
    model, data = (
        Model(fixed=fixed._asdict()),
        Observations(Sites.on_sphere(CENTRES), np.arange(24.0)),
    )
    posterior = Posterior(model, data, [sample_chain(model, data)])
    np.testing.assert_allclose(
        posterior.predict(CENTRES + 1), Kriging(model, data, fixed).predict(CENTRES + 1)
    )
