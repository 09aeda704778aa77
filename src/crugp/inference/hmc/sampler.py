"""One chain of NumPyro's NUTS."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import jax
import numpy as np
from numpyro.infer.hmc import hmc
from threadpoolctl import threadpool_limits

from crugp.covariance.pairs import Listed
from crugp.covariance.parameters import Named
from crugp.errors import InputError
from crugp.inference.fitting import Estimate, fit_parameters
from crugp.inference.hmc.placed_likelihood import PlacedLikelihood
from crugp.inference.hmc.posterior import DRAWS, WARMUP, Chain, Pause, check_samplable
from crugp.inference.hmc.target import Position, Target
from crugp.inference.problem import Model, Observations
from crugp.inference.ranges import prior_ranges
from crugp.model.geometry import Array
from crugp.progress import progress

_DISPERSION = 2.0  # Chains start this many standard deviations apart.
_KEPT_DISPLACEMENTS = 5_000_000
_COOLING_DRAWS = 20
_FACTS = 5  # Of a draw, before its parameters: see `step`.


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
    target, centre, covariance = Target.build(model, likelihood, estimate, ranges)
    shape, size = target.points.shape, len(target.fitted)
    if not (len(centre) or shape[0]):
        return Chain.constant(target.fitted, draws, shape), None
    inflations = [*_cooling(model, data, estimate.parameters, inflation), inflation]
    tuning = 0 if resume else (len(inflations) - 1) * _COOLING_DRAWS + 2 * (warmup // 2)
    # At these sizes BLAS threads cost more than they save; chains are what runs in parallel.
    with progress(None, label, tuning + draws) as bar, threadpool_limits(1):
        walk = _Walk(target, np.random.default_rng(seed), max_depth, target_accept, bar.update)
        if resume:
            walk.restart({"theta": resume.theta, "z": resume.z}, resume.mass)
            walk.step_size = resume.step_size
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
    parameters = summaries[:, _FACTS : _FACTS + size]
    chain = Chain(parameters, z, every, diverging > 0, steps.astype(np.int32), energy, log_density)
    theta, last = (np.asarray(walk.state.z[name]) for name in ("theta", "z"))
    return chain, Pause(theta, last, walk.mass, walk.step_size, every)


class _Walk:
    """NUTS's state, and what tunes it."""

    def __init__(
        self,
        target: Target,
        rng: np.random.Generator,
        max_depth: int,
        target_accept: float,
        on_draw: Callable[[], object],
    ) -> None:
        self.target, self.rng, self.on_draw = jax.device_put(target), rng, on_draw
        self.step_size, self.target_accept = 0.2, target_accept
        self._start, self._step = _compiled(max_depth)

    def restart(self, position: Position, mass: tuple[Array, Array]) -> None:
        key, self.mass = self.rng.integers(2**32, size=2, dtype=np.uint32), mass
        self.state = self._start(position, {("theta",): mass[0], ("z",): mass[1]}, key, self.target)

    def start_near(self, centre: Array, covariance: Array) -> None:
        shape, normal = self.target.points.shape, self.rng.standard_normal
        for shrink in _DISPERSION / 2.0 ** np.arange(10):
            theta = centre + shrink * np.linalg.cholesky(covariance) @ normal(len(centre))
            self.restart(
                {"theta": theta, "z": normal(shape)}, (covariance, np.ones(np.prod(shape)))
            )
            if np.isfinite(self.state.potential_energy):
                return
        raise InputError("The covariance is singular at every start tried. Allow a larger nugget.")

    def warm_up(self, count: int) -> None:
        """Each half tunes the step size; the first also revises the mass matrix."""
        if half := count // 2:
            summaries, z = self.run(half)
            thetas = summaries[half // 4 :, _FACTS + len(self.target.fitted) :]
            self.restart(self.state.z, _revised(self.mass[0], thetas, z[half // 4 :]))
            self.run(half)

    def run(self, count: int, every: int = 1, *, tune: bool = True) -> tuple[Array, Array]:
        summaries, displacements, tuner = [], [], _StepTuner(self.step_size, self.target_accept)
        for draw in range(count):
            self.state, summary = self._step(self.state, tuner.trial, self.target)
            summaries.append(np.asarray(summary))
            if tune:
                tuner.update(acceptance=float(summaries[-1][4]))
            if draw % every == 0:
                displacements.append(np.asarray(self.state.z["z"], np.float32))
            self.on_draw()
        self.step_size = tuner.settled
        return np.array(summaries), np.array(displacements)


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


class _StepTuner:
    """Hoffman and Gelman's dual averaging.

    NumPyro's own starts afresh in the last tenth of a short warm-up, and ends on a wild step.
    """

    def __init__(self, step_size: float, aim: float) -> None:
        self.aim = aim
        self.trial = self.settled = self.first = step_size
        self.count, self.shortfall = 0, 0.0

    def update(self, acceptance: float) -> None:
        self.count += 1
        self.shortfall += (self.aim - acceptance - self.shortfall) / (self.count + 10)
        self.trial = self.first * math.exp(-20 * math.sqrt(self.count) * self.shortfall)
        self.settled *= (self.trial / self.settled) ** self.count**-0.75


@cache
def _compiled(max_depth: int) -> tuple[Callable[..., Any], Callable[..., Any]]:
    initialise, transition = hmc(potential_fn_gen=lambda target: target.potential, algo="NUTS")

    def start(position: Position, mass: Any, key: Any, target: Target) -> Any:
        return initialise(
            position,
            num_warmup=0,
            inverse_mass_matrix=mass,
            adapt_step_size=False,
            adapt_mass_matrix=False,
            dense_mass=[("theta",)],
            trajectory_length=None,
            max_tree_depth=max_depth,
            model_args=(target,),
            rng_key=key,
        )

    def step(state: Any, step_size: Any, target: Target) -> Any:
        adapted = state.adapt_state._replace(step_size=jax.numpy.float64(step_size))
        state = transition(state._replace(adapt_state=adapted), (target,))
        facts = state.diverging, state.num_steps, state.energy, -state.potential_energy
        theta = state.z["theta"]
        summary = [*facts, state.accept_prob, target.parameters(theta)[0], theta]
        return state, jax.numpy.hstack(summary)

    quick = _quick_compiling()
    return jax.jit(start, compiler_options=quick), jax.jit(step, compiler_options=quick)


def _quick_compiling() -> dict[str, Any]:
    """The time goes in the callback, so optimising what surrounds it would only delay the start."""
    options = {"xla_backend_optimization_level": 1}
    # This halves the wait. XLA refuses an option that it has retired.
    older = options | {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda x: x, compiler_options=older)(0.0)
    except jax.errors.JaxRuntimeError:
        return options
    return older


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
