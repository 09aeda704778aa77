"""One chain: its start, warm-up and draws."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax
import numpy as np

from crugp.covariance.pairs import Listed
from crugp.covariance.parameters import Named
from crugp.errors import InputError
from crugp.inference.fitting import Estimate, fit_parameters
from crugp.inference.hmc.placed_likelihood import PlacedLikelihood
from crugp.inference.hmc.posterior import DRAWS, WARMUP, Chain, Pause, check_samplable
from crugp.inference.hmc.target import SamplingTarget
from crugp.inference.hmc.walk import Walk
from crugp.inference.linalg import one_blas_thread
from crugp.inference.problem import Model, Observations
from crugp.inference.ranges import prior_ranges
from crugp.progress import progress

# A chain keeps about this many numbers of its displacements, which is 20 MB, by thinning them.
_KEPT_DISPLACEMENTS = 5_000_000
# While a chain cools, its inflation falls by this factor at a time, gently enough to follow.
_COOLING_FACTOR = 3.0
# It falls at most this many times, to a two-thousandth of the variance that location errors take.
_MOST_COOLINGS = 7
# The chain takes this many draws at each, only to settle before the next.
_COOLING_DRAWS = 20
# About this many sites are enough to judge how much variance the location errors take.
_SITES_PROBED = 50


@contextmanager
def on_cpu_in_double() -> Iterator[None]:
    """Run JAX on the CPU in double precision, since the likelihood reads such buffers.

    Outside the block, the user's own JAX settings stay as they are.
    """
    try:
        cpu = jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        raise InputError("HMC runs on the CPU. Add cpu to JAX_PLATFORMS, as cuda,cpu.") from None
    with jax.default_device(cpu), jax.enable_x64(True):
        yield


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
    target_accept: float = 0.85,
    label: str = "sample",
) -> Chain:
    """Run one chain of NUTS over the free parameters and the displacements.

    Code is compiled once for each shape of problem.

    Parameters
    ----------
    model
        The covariance, the mean and the priors.
    data
        The observations.
    seed
        Give each chain its own.
    warmup
        How many draws tune the chain.
    draws
        How many are then kept.
    estimate
        The kriging fit of the same model, which says where to start and how to step.
    inflation
        Added to the nugget while sampling, to join isolated modes. `Posterior` needs it too.
    max_depth
        A draw takes at most 2 to this power steps.
    target_accept
        The share of proposals to accept. Nearer 1 takes smaller steps, and diverges less.
    label
        Of the progress bar.

    Returns
    -------
    Chain
        For `Posterior`.
    """
    chain, _ = run_chain(
        model,
        data,
        seed=seed,
        warmup=warmup,
        draws=draws,
        estimate=estimate,
        inflation=inflation,
        max_depth=max_depth,
        target_accept=target_accept,
        label=label,
    )
    return chain


@on_cpu_in_double()
def run_chain(
    model: Model,
    data: Observations,
    seed: int | tuple[int, ...],
    warmup: int,
    draws: int,
    estimate: Estimate | None,
    inflation: float = 0.0,
    max_depth: int = 10,
    target_accept: float = 0.85,
    label: str = "sample",
    resume: Pause | None = None,
) -> tuple[Chain, Pause | None]:
    """Do what `sample_chain` does, and also return where the chain stopped.

    Given that as `resume`, a chain goes on from there with no warm-up. A model with nothing
    unknown has nowhere to stop, and gives None.
    """
    check_samplable(model, data)
    estimate = estimate or fit_parameters(model, data, standard_errors=False)
    likelihood = PlacedLikelihood(model, data, inflation)
    ranges = prior_ranges(model, data, estimate.parameters)
    target, centre, covariance = SamplingTarget.build(model, likelihood, estimate, ranges)
    if not (len(centre) or len(target.points)):
        return Chain.constant(target.fitted, draws, target.points.shape), None
    inflations = [*_cooling(model, data, estimate.parameters, inflation), inflation]
    if resume:
        tuning_draws = 0
        every = resume.every
    else:
        tuning_draws = (len(inflations) - 1) * _COOLING_DRAWS + 2 * (warmup // 2)
        every = int(draws * target.points.size // _KEPT_DISPLACEMENTS) + 1

    # At these sizes BLAS threads cost more than they save; chains are what runs in parallel.
    with progress(None, label, tuning_draws + draws) as bar, one_blas_thread():
        walk = Walk(target, np.random.default_rng(seed), max_depth, target_accept, bar.update)
        if resume:
            walk.step_size = resume.step_size
            walk.restart({"theta": resume.theta, "z": resume.z}, resume.mass)
        else:
            likelihood.inflation = inflations[0]
            walk.start_near(centre, covariance)
            for cooler in inflations[1:]:
                walk.run(_COOLING_DRAWS)
                likelihood.inflation = cooler
                walk.step_size /= 2
                walk.restart(walk.position, walk.mass)
            walk.warm_up(warmup)
        kept = walk.run(draws, every, tune=False)

    chain = Chain(
        parameters=kept.parameters,
        z=kept.z,
        every=every,
        diverging=kept.facts.diverging > 0,
        n_steps=kept.facts.n_steps.astype(np.int32),
        energy=kept.facts.energy,
        log_density=kept.facts.log_density,
    )
    pause = Pause(
        theta=np.asarray(walk.position["theta"]),
        z=np.asarray(walk.position["z"]),
        mass=walk.mass,
        step_size=walk.step_size,
        every=every,
    )
    return chain, pause


def _cooling(model: Model, data: Observations, fitted: Named, least: float) -> list[float]:
    """Return falling inflations of the nugget to start a chain with, which may be none.

    They are needed where a fixed nugget is small beside the variance that location errors take.
    The posterior is then a thin, folded sheet, and a chain dropped on it stays where it lands.
    They end above the `least` inflation plus the values' own noise.
    """
    if "nugget" not in model.fixed or data.sites.is_exact:
        return []
    sites = data.sites
    covariance = model.covariance
    probes = np.arange(0, len(data), len(data) // _SITES_PROBED + 1)
    # Twins are recorded at one place, and are displaced independently.
    between_twins = covariance.of_field(Listed(sites, probes, probes, sites))(fitted)
    lost_variance = np.mean(covariance.variance(sites[probes].exact(), fitted) - between_twins)
    noise = np.median(covariance.nugget(sites, fitted) + data.error_variance)
    inflations = lost_variance / _COOLING_FACTOR ** np.arange(1, _MOST_COOLINGS + 1)
    return inflations[inflations > least + noise].tolist()
