"""HMC beside the model that one would write in NumPyro."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from arviz_stats.base import array_stats
from numpyro.infer.util import potential_energy
from scipy.linalg import lapack

import crugp
from benchmarks.common import (
    PRIORS,
    Rows,
    check,
    convergence,
    duration,
    faster,
    race,
    reference,
    within,
)
from crugp.inference.fitting import fit_parameters
from crugp.inference.hmc.placed_likelihood import PlacedLikelihood
from crugp.inference.hmc.sampler import sample_chain
from crugp.inference.hmc.target import SamplingTarget
from crugp.inference.problem import Model, Observations
from crugp.inference.ranges import prior_ranges
from crugp.model.sites import Sites

jax.config.update("jax_enable_x64", True)

MODEL = Model(mean="zero", priors=PRIORS)


def plain_model(points: np.ndarray, values: np.ndarray) -> None:
    tau2, beta, nugget = (numpyro.sample(k, dist.Uniform(*ends)) for k, ends in PRIORS.items())
    shift = numpyro.sample("z", dist.Normal().expand(points.shape)) * 7500**0.5 / 6371
    lon, lat = np.radians(points).T
    lon, lat, eye = lon + shift[:, 0] / np.cos(lat), lat + shift[:, 1], jnp.eye(len(values))
    across = jnp.outer(jnp.cos(lat), jnp.cos(lat)) * jnp.sin((lon[:, None] - lon) / 2) ** 2
    haversine = jnp.sin((lat[:, None] - lat) / 2) ** 2 + across
    distance = 2 * 6371 * jnp.arcsin(jnp.sqrt(haversine + eye / 2)) * (1 - eye)
    covariance = tau2 * jnp.exp(-beta * distance) + nugget * eye
    numpyro.sample("y", dist.MultivariateNormal(0.0, covariance), obs=values)


def paper_data() -> Observations:
    table = pd.read_csv(reference("paper/summer2011.csv"))
    return Observations(Sites.on_sphere(table[["lon", "lat"]], 7500), table["anomaly"])


def gradient() -> Rows:
    rng = np.random.default_rng(0)
    points = rng.uniform([-180, 0], [180, 80], (650, 2))
    larger = Observations(Sites.on_sphere(points, 7500), rng.standard_normal(650))
    ours, plain, floor = _time_gradients(larger)
    yield within("HMC value and gradient, n = 650", "LAPACK potrf + potri", ours, floor)
    yield faster("HMC value and gradient, n = 650", "plain NumPyro", ours, plain)
    ours, plain, _ = _time_gradients(paper_data())
    yield faster("HMC value and gradient, the paper's data", "plain NumPyro", ours, plain)


def _time_gradients(data: Observations) -> list[float]:
    """Seconds a call inside a compiled loop, as NUTS makes them; and LAPACK's alone."""
    estimate, likelihood = fit_parameters(MODEL, data), PlacedLikelihood(MODEL, data)
    ranges = prior_ranges(MODEL, data, estimate.parameters)
    target, theta, _ = SamplingTarget.build(MODEL, likelihood, estimate, ranges)
    rng, calls = np.random.default_rng(0), 10
    z = rng.standard_normal(data.sites.points.shape)
    values = zip(PRIORS.items(), target.parameters(theta)[0], strict=False)
    logits = {
        name: jnp.log((value - low) / (high - value)) for (name, (low, high)), value in values
    }

    def looped(potential: Any, position: dict[str, Any]) -> Any:
        def leap(at: Any, _: Any) -> Any:
            value, slope = jax.value_and_grad(potential)(at)
            return jax.tree.map(lambda x, g: x - 1e-12 * g, at, slope), (value, slope["z"])

        loop = jax.jit(lambda at: jax.lax.scan(leap, at, length=calls))
        return lambda: jax.block_until_ready(loop(position))[1][1][0]

    def plain(at: Any) -> Any:
        return potential_energy(plain_model, (data.sites.points, data.values), {}, at)

    matrix = np.asfortranarray(np.cov(rng.standard_normal((len(data), 2 * len(data)))))
    (ours, slope), (theirs, their_slope), (floor, _) = race(
        looped(target.potential, {"theta": theta, "z": z}),
        looped(plain, logits | {"z": z}),
        lambda: [lapack.dpotri(lapack.dpotrf(matrix, 1, 0)[0], 1, 1)[1] for _ in range(calls)],
        rounds=12,
    )
    check(np.allclose(slope, their_slope, atol=1e-6), "the gradients in the displacements")
    return [ours / calls, theirs / calls, floor / calls]


def sampling() -> Rows:
    """Two chains each, with their own defaults, from a cold start: compiling and warm-up count."""
    data = paper_data()

    def ours() -> np.ndarray:
        return np.array([sample_chain(MODEL, data, seed=k).parameters[:, :3] for k in range(2)])

    def plain() -> np.ndarray:
        options = {"num_chains": 2, "chain_method": "sequential", "progress_bar": False}
        run = numpyro.infer.MCMC(
            numpyro.infer.NUTS(plain_model), num_warmup=1000, num_samples=1000, **options
        )
        run.run(jax.random.key(0), data.sites.points, data.values)
        return np.stack([run.get_samples(group_by_chain=True)[name] for name in PRIORS], -1)

    rates, means, errors = [], [], []
    for seconds, draws in race(ours, plain):
        ess = array_stats.ess(draws, chain_axis=0, draw_axis=1, method="bulk")
        rates.append(ess.min() / seconds)
        means.append(draws.mean((0, 1)))
        errors.append(draws.var((0, 1)) / ess)
    check((np.abs(means[0] - means[1]) < 4 * np.sqrt(sum(errors))).all(), "the posterior means")
    row = faster("HMC, least ESS a second, the paper's data", "plain NumPyro", *1 / np.array(rates))
    yield (*row[:2], *(f"{rate:.3g}" for rate in rates), *row[4:])


def global_hmc() -> Rows:
    """With the defaults, from reading the file to the map. Both fields are of July 1956."""
    cells = {"grid": 5, "location_error": "cell"}
    sources = {"crutem3_rebuilt.nc": {}, "crutem3_stations.tar.gz": cells}
    for name, settings in sources.items():
        start = time.perf_counter()
        source = reference(f"crutem/{name}")
        fitted = crugp.fit(source, "hmc", years=1956, months=7, domain="all", cores=2, **settings)
        result, seconds = fitted.predict(), time.perf_counter() - start
        steps = fitted.posterior["sample_stats"]["n_steps"]
        size = int(result["n_observations"].item())
        matrix = np.asfortranarray(np.eye(size) + 1)
        ((floor, _),) = race(lambda m=matrix: lapack.dpotri(lapack.dpotrf(m, 1)[0], 1), rounds=20)
        floor *= steps.sum().item() / 2
        outcome = f"{convergence(result)}; {steps.sizes['draw']} draws a chain; "
        outcome += f"{seconds / floor:.2f}× dense LAPACK's time for those alone"
        law = "`cell`, with counts" if settings else "the defaults"
        yield "One global month of CRUTEM3", law, duration(seconds), outcome
