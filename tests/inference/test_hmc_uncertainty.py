"""HMC's cross-validation, crowded cells and advice, against importance sampling from the prior."""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import oracle
import pytest
from scipy.special import softmax

from crugp import gp
from crugp.inference.hmc.leave_out import cross_validate_draws

FIXED = gp.Parameters(1.0, 2e-3, 0.02)
CENTRES = oracle.grid(0, 15, 50, 60)


def by_weighting(matrices, values, wanted):
    """Return the mean and sd of the values `wanted` given the rest, by importance sampling.

    `matrices` has the covariance of all the values in each draw of their places from the prior.
    """
    seen = np.setdiff1d(np.arange(len(values)), wanted)
    among = matrices[:, seen[:, None], seen]
    cross = matrices[:, seen[:, None], wanted]
    alpha = np.linalg.solve(among, values[seen])
    weights = np.linalg.solve(among, cross)
    chances = softmax(-(np.linalg.slogdet(among)[1] + alpha @ values[seen]) / 2)
    means = values[seen] @ weights
    variances = 1 + FIXED.nugget - (weights * cross).sum(1)
    mean = chances @ means
    return mean, np.sqrt(chances @ (variances + (means - mean) ** 2))


def test_cross_validation_agrees_with_the_posterior_without_the_values():
    rng = np.random.default_rng(0)
    values = np.array([0.9, -0.4, 0.3, 1.5, 0.2, -0.8])
    model = gp.Model(gp.Matern32(), "zero", FIXED._asdict())
    data = gp.Observations(gp.Sites.on_sphere(CENTRES, 120**2), values)
    chains = [gp.sample_chain(model, data, warmup=150, draws=1200)]
    blocks = np.split(np.arange(6), 3)
    by_solver = [
        cross_validate_draws(gp.Posterior(replace(model, solver=solver), data, chains), blocks, 400)
        for solver in ("dense", "vecchia")
    ]
    places = oracle.displace("latitude_scaled", CENTRES, 120.0, rng.standard_normal((30_000, 6, 2)))
    arcs = oracle.haversine(places[:, :, None], places[:, None])
    matrices = oracle.correlation("matern32", arcs, FIXED.beta) + FIXED.nugget * np.eye(6)
    for number, scheme in enumerate([np.arange(6)[:, None], blocks]):
        for rows in scheme:
            mean, sd = by_weighting(matrices, values, rows)
            for found in by_solver:
                ours = found[number]
                miss = values[rows] - ours.error[rows] - mean
                np.testing.assert_allclose(miss / sd, 0, atol=0.1)
                np.testing.assert_allclose(ours.sd[rows], sd, rtol=0.06)


@pytest.mark.parametrize("count", [13, 100])
def test_the_sd_at_the_centre_of_a_crowded_cell_is_that_of_its_stations(count):
    rng = np.random.default_rng(0)
    counts = [count, 1]
    model = gp.Model(mean="zero", fixed=FIXED._asdict())
    data = gp.Observations(gp.Sites.in_cells(CENTRES[[0, 2]], 5, counts), [0.3, 0.1])
    posterior = gp.Posterior(model, data, [gp.sample_chain(model, data, warmup=50, draws=100)])
    owner = np.repeat([0, 1], counts)
    variances = []
    mix = (owner == np.arange(2)[:, None]) / np.array(counts)[:, None]
    for _ in range(300):
        places = oracle.displace("cell", CENTRES[2 * owner], 5.0, rng.normal(size=(count + 1, 2)))
        among = oracle.covariance("exponential", places, places, *FIXED[:2])
        among = mix @ (among + FIXED.nugget * np.eye(count + 1)) @ mix.T
        cross = mix @ oracle.covariance("exponential", places, CENTRES[:1], *FIXED[:2])[:, 0]
        variances.append(1 + FIXED.nugget - cross @ np.linalg.solve(among, cross))
    assert posterior.predict(CENTRES[:1]).sd[0] == pytest.approx(
        np.mean(variances) ** 0.5, rel=0.02
    )


def test_constraint_is_krigings_and_advice_follows_the_problem():
    points = oracle.grid(0, 30, 50, 70)
    far = [[15.0, 23.0], [15.0, 60.0]]
    values = oracle.simulate("exponential", points, 1.0, 1e-3, 0.05, np.random.default_rng(3))
    model = gp.Model()
    data = gp.Observations(gp.Sites.on_sphere(points), values)
    chain = gp.sample_chain(model, data, warmup=40, draws=40, target_accept=0.6)
    kriged = gp.Kriging(model, data, gp.fit_parameters(model, data).parameters).predict(far)
    np.testing.assert_allclose(
        gp.Posterior(model, data, [chain]).predict(far).constraint, kriged.constraint
    )
    short, diverging = (
        gp.diagnose(gp.Posterior(model, data, [chain._replace(diverging=np.arange(40) < count)]))
        for count in (0, 5)
    )
    assert "`draws`" in short.advice
    assert "`draws`" not in diverging.advice
    assert "target_accept" in diverging.advice
    cautious = gp.sample_chain(model, data, warmup=40, draws=40, target_accept=0.99)
    assert cautious.n_steps.mean() > 1.5 * chain.n_steps.mean()


def test_sampling_stays_on_the_first_cpu_and_leaves_jax_as_it_was():
    script = """
import jax
from crugp import gp
from crugp.inference.hmc.target import SamplingTarget
other, devices, parameters = jax.devices()[1], set(), SamplingTarget.parameters
jax.config.update("jax_default_device", other)
SamplingTarget.parameters = lambda *a: devices.add(jax.config.jax_default_device) or parameters(*a)
data = gp.Observations(gp.Sites.in_plane([0.0, 1.0], 0.1), [0.5, -0.5])
chain = gp.sample_chain(gp.Model(fixed=dict(tau2=1, beta=1, nugget=0.1)), data, warmup=4, draws=8)
after = jax.numpy.ones(1)
print(devices == {jax.devices()[0]}, after.device == other, after.dtype, chain.energy.dtype)
"""
    flags = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=flags, text=True)
    assert printed.split() == ["True", "True", "float32", "float64"]
