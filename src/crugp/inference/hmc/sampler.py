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
from crugp.inference.hmc.walk import FACTS, Walk
from crugp.inference.linalg import one_blas_thread
from crugp.inference.problem import Model, Observations
from crugp.inference.ranges import prior_ranges
from crugp.progress import progress

_KEPT_DISPLACEMENTS = 5_000_000
_COOLING_DRAWS = 20


@contextmanager
def on_cpu_in_double() -> Iterator[None]:
    """The likelihood reads CPU buffers of doubles. The user's own JAX settings stay as they are."""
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
    options = estimate, inflation, max_depth, target_accept, label
    return run_chain(model, data, seed, warmup, draws, *options)[0]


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
    """`sample_chain`, and where it stopped. From there it can `resume`, with no warm-up."""
    check_samplable(model, data)
    estimate = estimate or fit_parameters(model, data, standard_errors=False)
    likelihood = PlacedLikelihood(model, data, inflation)
    ranges = prior_ranges(model, data, estimate.parameters)
    target, centre, covariance = SamplingTarget.build(model, likelihood, estimate, ranges)
    shape, size = target.points.shape, len(target.fitted)
    if not (len(centre) or shape[0]):
        return Chain.constant(target.fitted, draws, shape), None
    inflations = [*_cooling(model, data, estimate.parameters, inflation), inflation]
    tuning = 0 if resume else (len(inflations) - 1) * _COOLING_DRAWS + 2 * (warmup // 2)
    # At these sizes BLAS threads cost more than they save; chains are what runs in parallel.
    with progress(None, label, tuning + draws) as bar, one_blas_thread():
        walk = Walk(target, np.random.default_rng(seed), max_depth, target_accept, bar.update)
        if resume:
            walk.step_size = resume.step_size
            walk.restart({"theta": resume.theta, "z": resume.z}, resume.mass)
        else:
            likelihood.inflation = inflations[0]
            walk.start_near(centre, covariance)
            for cooler in inflations[1:]:
                walk.run(_COOLING_DRAWS)
                likelihood.inflation, walk.step_size = cooler, walk.step_size / 2
                walk.restart(walk.state.z, walk.mass)
            walk.warm_up(warmup)
        every = resume.every if resume else int(draws * np.prod(shape) // _KEPT_DISPLACEMENTS) + 1
        summaries, z = walk.run(draws, every, tune=False)
    diverging, steps, energy, log_density = summaries[:, :4].T
    parameters = summaries[:, FACTS : FACTS + size]
    chain = Chain(parameters, z, every, diverging > 0, steps.astype(np.int32), energy, log_density)
    theta, last = (np.asarray(walk.state.z[name]) for name in ("theta", "z"))
    return chain, Pause(theta, last, walk.mass, walk.step_size, every)


def _cooling(model: Model, data: Observations, fitted: Named, least: float) -> list[float]:
    """Falling inflations to start with, where a fixed nugget is small beside the location error.

    The posterior is then a thin, folded sheet, and a chain dropped on it stays where it lands.
    """
    if "nugget" not in model.fixed or data.sites.is_exact:
        return []
    sites, covariance = data.sites, model.covariance
    some = np.arange(0, len(data), len(data) // 50 + 1)
    twins = covariance.of_field(Listed(sites, some, some, sites))(fitted)
    lost = np.mean(covariance.variance(sites[some].exact(), fitted) - twins)
    noise = np.median(covariance.nugget(sites, fitted) + data.error_variance)
    inflations = lost / 3.0 ** np.arange(1, 8)
    return inflations[inflations > least + noise].tolist()
