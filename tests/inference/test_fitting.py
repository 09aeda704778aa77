"""The likelihood, its gradient and its maximum, against autodiff and a general optimiser."""

from functools import cache
from pathlib import Path

import iris_sample_data
import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
import xarray as xr
from scipy.optimize import minimize

from crugp.covariance.parameters import Parameters
from crugp.covariance.total import JITTER
from crugp.inference.fitting import fit_parameters
from crugp.inference.problem import Model, Observations
from crugp.inference.solvers import likelihood_of
from crugp.inference.vecchia.likelihood import VecchiaLikelihood
from crugp.model.kernels import KERNELS
from crugp.model.sites import Sites

jax.config.update("jax_enable_x64", True)


def field(seed, count=80, nugget=0.1, kernel="exponential"):
    """Return scattered points, and values simulated at them with τ² = 1."""
    rng = np.random.default_rng(seed)
    points = oracle.scatter(rng, count)
    beta = 1e-3 ** KERNELS[kernel].power
    return points, oracle.simulate(kernel, points, 1.0, beta, nugget, rng)


def plain(kernel, mean, points, values, error_variance, x, xp=np):
    """Return the oracle's log likelihood at x = (log τ², log β, σ²ₓ)."""
    matrix = oracle.covariance(kernel, points, points, xp.exp(x[0]), xp.exp(x[1]), xp)
    matrix += xp.diag(x[2] + error_variance + JITTER * xp.exp(x[0]) * xp.ones(len(points)))
    return oracle.log_likelihood(matrix, values, oracle.trend(mean, points), xp)


@cache
def by_autodiff(kernel, mean):
    """Return some data and parameters, and JAX's value and gradient there.

    JAX's compiling takes most of the time, so both solvers share it.
    """
    points, values = field(0)
    errors = np.linspace(0, 0.2, 80)
    parameters = Parameters(0.8, 1.4e-3 ** KERNELS[kernel].power, 0.05)
    x = jnp.array([*np.log(parameters[:2]), parameters.nugget])
    differentiated = jax.value_and_grad(
        lambda x: plain(kernel, mean, points, values, errors, x, jnp)
    )
    value, gradient = jax.jit(differentiated)(x)
    return Observations(Sites.on_sphere(points), values, errors), parameters, value, gradient


@pytest.mark.parametrize("solver", ["dense", "vecchia"])
@pytest.mark.parametrize(
    ("kernel", "mean"),
    list(zip(KERNELS, ["constant", "zero", "latitude", "constant"], strict=True)),
)
def test_the_gradient_matches_autodiff(solver, kernel, mean):
    data, parameters, value, gradient = by_autodiff(kernel, mean)
    model = Model(KERNELS[kernel], mean, solver=solver, neighbours=79)
    score = likelihood_of(model, data).score(parameters)
    assert score.value == pytest.approx(float(value), abs=1e-6)
    np.testing.assert_allclose(score.gradient, gradient, rtol=1e-6)


@pytest.mark.parametrize("solver", ["dense", "vecchia"])
@pytest.mark.parametrize("law", ["latitude_scaled", "cell"])
def test_kales_gradient_matches_finite_differences(solver, law):
    points = oracle.grid(0, 60, 65, 90)
    rng = np.random.default_rng(0)
    counts = rng.integers(1, 6, len(points))
    sites = Sites.in_cells(points, 5, counts) if law == "cell" else Sites.on_sphere(points, 7500)
    data = Observations(sites, rng.standard_normal(len(points)))
    likelihood = likelihood_of(Model(solver=solver, neighbours=8), data)

    def score(x):
        return likelihood.score(Parameters(np.exp(x[0]), np.exp(x[1]), x[2]))

    x = np.array([0.2, -6.5, 0.3])
    numeric = [(score(x + h).value - score(x - h).value) / 2e-5 for h in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(score(x).gradient, numeric, rtol=1e-6)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("kernel", "nugget"), [("exponential", 0.0), ("exponential", 0.2), ("matern52", 0.01)]
)
def test_no_general_optimiser_finds_a_higher_likelihood(seed, kernel, nugget):
    points, values = field(seed, 50, nugget, kernel)
    fit = fit_parameters(Model(KERNELS[kernel]), Observations(Sites.on_sphere(points), values))
    best = minimize(
        lambda x: -plain(kernel, "constant", points, values, 0, [x[0], x[1], x[2] ** 2]),
        [0, np.log(1e-3), 0.3],
        method="Nelder-Mead",
        options={"fatol": 1e-8},
    )
    assert fit.log_likelihood + 25 * np.log(2 * np.pi) > -best.fun - 1e-5


@pytest.mark.parametrize("unit", [1e-9, 1e7])
def test_a_change_of_units_only_rescales_the_fit(unit):
    points, values = field(1)
    sites = Sites.on_sphere(points, 7500)
    usual, scaled = (
        fit_parameters(Model(), Observations(sites, v)) for v in (values, unit * (values + 280))
    )
    factor = np.array([unit**2, 1, unit**2])
    np.testing.assert_allclose(scaled.parameters / factor, usual.parameters, rtol=2e-3)
    np.testing.assert_allclose(scaled.standard_errors / factor, usual.standard_errors, rtol=5e-3)


def test_a_nugget_at_zero_is_exact_and_flagged():
    points, values = field(0, nugget=0, kernel="matern52")
    fit = fit_parameters(Model(), Observations(Sites.on_sphere(points), values))
    assert fit.parameters.nugget == 0
    assert fit.on_boundary == (False, False, True)
    assert np.isnan(fit.standard_errors).tolist() == [False, False, True]


def test_pooling_recovers_what_single_sparse_fields_cannot():
    steps = [
        Observations(Sites.on_sphere(p), v) for p, v in (field(seed, 25) for seed in range(150))
    ]
    fit = fit_parameters(Model(mean="zero"), steps)
    misses = (np.array(fit.parameters) - [1.0, 1e-3, 0.1]) / fit.standard_errors
    assert np.abs(misses).max() < 3
    assert fit.standard_errors.beta < 1e-4


def test_a_model_that_fits_ill_still_takes_few_evaluations(monkeypatch):
    rng = np.random.default_rng(0)
    calls = []
    score = VecchiaLikelihood.score
    monkeypatch.setattr(VecchiaLikelihood, "score", lambda *a: calls.append(1) or score(*a))
    path = Path(iris_sample_data.path, "NEMO/nemo_1m_20150101-20150201_grid-T.nc")
    ocean = xr.load_dataset(path, decode_times=False).tos[0].to_dataframe().dropna()
    values = ocean.tos + 0.2 * rng.standard_normal(len(ocean))
    data = Observations(Sites.on_sphere(ocean[["nav_lon", "nav_lat"]]), values)
    fit_parameters(Model(neighbours=20), data)
    assert len(calls) < 30
