"""One chain of NumPyro's NUTS."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np
from numpyro.infer.hmc import hmc

from crugp.errors import InputError
from crugp.inference.fitting import Estimate, fit_parameters
from crugp.inference.hmc.likelihood import PlacedLikelihood
from crugp.inference.hmc.posterior import DRAWS, WARMUP, Chain, check_samplable, priors_of
from crugp.inference.hmc.target import Position, Target
from crugp.inference.problem import Model, Observations
from crugp.model.geometry import Array
from crugp.progress import progress

_DISPERSION = 2.0  # Chains start this many standard deviations apart.
_KEPT_DISPLACEMENTS = 5_000_000


def sample_chain(
    model: Model,
    data: Observations,
    *,
    seed: int | tuple[int, ...] = 0,
    warmup: int = WARMUP,
    draws: int = DRAWS,
    estimate: Estimate | None = None,
    inflation: float = 0.0,
    max_depth: int = 10,
    label: str = "sample",
) -> Chain:
    """Sample the free parameters and the displacements, with `inflation` added to the nugget.

    `estimate` is the kriging fit of the same model, which says where to start and how to step.
    Code is compiled once for each shape of problem and length of warm-up.
    """
    check_samplable(model, data)
    estimate = estimate or fit_parameters(model, data, standard_errors=False)
    likelihood = PlacedLikelihood(model, data, inflation)
    ranges = priors_of(model, data, estimate.parameters)
    target, centre, covariance = Target.build(model, likelihood, estimate, ranges)
    shape = target.points.shape
    if not (len(centre) or shape[0]):
        return Chain.constant(target.fitted, draws, shape)
    target, rng = jax.device_put(target), np.random.default_rng(seed)
    start, step = _compiled(warmup // 2, max_depth)

    def begin(position: Position, mass: Any, step_size: Any) -> Any:
        key = rng.integers(2**32, size=2, dtype=np.uint32)
        return start(
            position, {("theta",): mass[0], ("z",): mass[1]}, float(step_size), key, target
        )

    mass = covariance, np.ones(np.prod(shape))
    for shrink in _DISPERSION / 2.0 ** np.arange(10):
        theta = centre + shrink * np.linalg.cholesky(covariance) @ rng.standard_normal(len(centre))
        state = begin({"theta": theta, "z": rng.standard_normal(shape)}, mass, 0.2)
        if np.isfinite(state.potential_energy):
            break
    else:
        raise InputError("The covariance is singular at every start tried. Allow a larger nugget.")

    with progress(None, label, 2 * (warmup // 2) + draws) as bar:

        def run(count: int, every: int = 1) -> tuple[Array, Array]:
            nonlocal state
            summaries, displacements = [], []
            for draw in range(count):
                state, summary = step(state, target)
                summaries.append(np.asarray(summary))
                if draw % every == 0:
                    displacements.append(np.asarray(state.z["z"], np.float32))
                bar.update()
            return np.array(summaries), np.array(displacements)

        # Each half of the warm-up tunes the step size; the first also revises the mass matrix.
        summaries, z = run(warmup // 2)
        mass = _revised(covariance, summaries[len(z) // 4 :, 8:], z[len(z) // 4 :])
        state = begin(state.z, mass, state.adapt_state.step_size)
        run(warmup // 2)
        every = int(draws * np.prod(shape) // _KEPT_DISPLACEMENTS) + 1
        summaries, z = run(draws, every)
    diverging, steps, energy, log_density = summaries[:, 4:8].T
    return Chain(
        summaries[:, :4], z, every, diverging > 0, steps.astype(np.int32), energy, log_density
    )


@cache
def _compiled(adapting: int, max_depth: int) -> tuple[Callable[..., Any], Callable[..., Any]]:
    initialise, transition = hmc(potential_fn_gen=lambda target: target.potential, algo="NUTS")

    def start(position: Position, mass: Any, step_size: float, key: Any, target: Target) -> Any:
        return initialise(
            position,
            adapting,
            step_size,
            inverse_mass_matrix=mass,
            adapt_mass_matrix=False,
            dense_mass=[("theta",)],
            trajectory_length=None,
            max_tree_depth=max_depth,
            model_args=(target,),
            rng_key=key,
        )

    def step(state: Any, target: Target) -> Any:
        state = transition(state, (target,))
        facts = state.diverging, state.num_steps, state.energy, -state.potential_energy
        theta = state.z["theta"]
        return state, jax.numpy.hstack([target.parameters(theta)[0], *facts, theta])

    # The time goes in the callback, so optimising what surrounds it would only delay the start.
    quick = {"xla_backend_optimization_level": 1}
    return jax.jit(start, compiler_options=quick), jax.jit(step, compiler_options=quick)


def _revised(covariance: Array, theta: Array, z: Array) -> tuple[Array, Array]:
    """An inverse mass matrix from few draws, shrunk towards the one they were made with."""
    count, centred = len(theta), theta - theta.mean(0)
    covariance = (centred.T @ centred + 10 * covariance) / (count + 10)
    log_variance = np.log(z.reshape(count, z[0].size).var(0, dtype=float) + 1e-6)
    if log_variance.size:
        # Displacements mostly keep their prior, so differences within the noise are ignored.
        common, noise = log_variance.mean(), 6 / count
        trust = max(1 - noise / (log_variance.var() + 1e-12), 0)
        log_variance = np.minimum(common + trust * (log_variance - common), 1)
    return covariance, np.exp(log_variance)
