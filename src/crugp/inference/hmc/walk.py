"""NumPyro's No-U-Turn sampler (Hoffman and Gelman, 2014), a draw at a time, and its tuning."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro.infer.hmc import hmc

from crugp.errors import InputError
from crugp.inference.hmc.posterior import InverseMass
from crugp.inference.hmc.target import Position, SamplingTarget
from crugp.model.geometry import Array

# Chains start this many standard deviations apart, so that R-hat can tell if they never meet.
_DISPERSION = 2.0
# Where the covariance is singular, a start is tried this many times, each half as far out.
_STARTS_TRIED = 10
# The coordinates have sds near one, so this is a cautious step for the tuning to begin from.
_FIRST_STEP_SIZE = 0.2
# With more coordinates of displacement than this, a draw is costly enough to have its path cut.
_MANY_COORDINATES = 1000
# They mix in a path of about this many prior sds, and a longer one only costs.
_PATH_LENGTH = 2
# The mass matrix that a chain started with counts as this many draws when it is revised.
_DRAWS_OF_TRUST = 10
# The log of a variance from n independent draws has a variance of 2 / n. A warm-up's draws are
# correlated, so it is taken as this over n.
_LOG_VARIANCE_NOISE = 6


class DrawFacts(NamedTuple):
    """What NUTS reports of one draw, or of each of several."""

    diverging: Any
    n_steps: Any
    energy: Any
    log_density: Any
    acceptance: Any


_FACT_COUNT = len(DrawFacts._fields)


class Stretch(NamedTuple):
    """Some consecutive draws, as arrays with a row for each."""

    facts: DrawFacts
    parameters: Array  # The model's, and then σ²ᵤ.
    theta: Array  # The coordinates of those that are free.
    z: Array  # The displacements, of only the draws that keep them.


class Walk:
    """NUTS's state, and what tunes it. Begin with `start_near` or `restart`.

    `on_draw` is called after every draw, to show progress.
    """

    def __init__(
        self,
        target: SamplingTarget,
        rng: np.random.Generator,
        max_depth: int,
        target_accept: float,
        on_draw: Callable[[], object],
    ) -> None:
        self.target = jax.device_put(target)
        self.rng = rng
        self.max_depth = max_depth
        self.target_accept = target_accept
        self.on_draw = on_draw
        self.step_size = _FIRST_STEP_SIZE

    @property
    def position(self) -> Position:
        """Where the walk is now. NumPyro calls all of that `z`."""
        return self.state.z

    def restart(self, position: Position, mass: InverseMass) -> None:
        """Start afresh from a position, as is needed whenever the density or the mass changes."""
        key = self.rng.integers(2**32, size=2, dtype=np.uint32)
        self.mass = mass
        self.depth = self._depth_wanted()
        start, self._step = _compiled(self.depth)
        blocks = {("theta",): mass.theta, ("z",): mass.z}
        self.state = start(position, blocks, key, self.target)

    def start_near(self, centre: Array, covariance: Array) -> None:
        """Start from a dispersed draw of `theta` about `centre`, and of `z` from its prior."""
        shape = self.target.points.shape
        mass = InverseMass(theta=covariance, z=np.ones(math.prod(shape)))
        root = np.linalg.cholesky(covariance)
        for dispersion in _DISPERSION / 2.0 ** np.arange(_STARTS_TRIED):
            theta = centre + dispersion * root @ self.rng.standard_normal(len(centre))
            self.restart({"theta": theta, "z": self.rng.standard_normal(shape)}, mass)
            if np.isfinite(self.state.potential_energy):
                return
        raise InputError("The covariance is singular at every start tried. Allow a larger nugget.")

    def warm_up(self, count: int) -> None:
        """Tune the step size in both halves of `count` draws, and revise the mass between them."""
        half = count // 2
        if not half:
            return
        first = self.run(half)
        settled = slice(half // 4, None)  # The first quarter is still coming in from the start.
        mass = _revised_mass(self.mass, first.theta[settled], first.z[settled])
        self.restart(self.position, mass)
        self.run(half)

    def run(self, count: int, every: int = 1, *, tune: bool = True) -> Stretch:
        """Take `count` draws, and keep the displacements of one in `every`."""
        tuner = _StepTuner(self.step_size, self.target_accept)
        if self.depth != self._depth_wanted():
            self.restart(self.position, self.mass)
        summaries = []
        displacements = []
        for draw in range(count):
            self.state, summary = self._step(self.state, tuner.trial, self.target)
            summary = np.asarray(summary)
            summaries.append(summary)
            if tune:
                tuner.update(float(DrawFacts(*summary[:_FACT_COUNT]).acceptance))
            if draw % every == 0:
                displacements.append(np.asarray(self.position["z"], np.float32))
            self.on_draw()
        self.step_size = tuner.settled
        ends = [_FACT_COUNT, _FACT_COUNT + len(self.target.fitted)]
        facts, parameters, theta = np.split(np.array(summaries), ends, axis=1)
        return Stretch(DrawFacts(*facts.T), parameters, theta, z=np.array(displacements))

    def _depth_wanted(self) -> int:
        """Return the depth at which to cut a draw's path: at 2 to this power steps, less one."""
        coordinates = self.target.points.size
        usual = usual_depth(coordinates)
        goes_far_enough = (2**usual - 1) * self.step_size > _PATH_LENGTH
        if coordinates > _MANY_COORDINATES and goes_far_enough:
            return min(usual, self.max_depth)
        return self.max_depth


def usual_depth(dimensions: int) -> int:
    """Return the usual depth of NUTS's tree, given the number of coordinates of displacement.

    The steps in a draw grow as the fourth root of all the coordinates (Beskos and others, 2013),
    which include about three parameters, and come in powers of two.
    """
    return math.ceil(math.log2(3 * (dimensions + 3) ** 0.25))


class _StepTuner:
    """Dual averaging of the step size, with the constants of Hoffman and Gelman (2014).

    `trial` is the size to try next, and `settled` the average to keep when tuning ends. NumPyro's
    own tuner starts afresh in the last tenth of a short warm-up, and ends on a wild step.
    """

    _GAIN = 20  # Their 1/γ: how hard a shortfall in acceptance shrinks the step.
    _DELAY = 10  # Their t₀, which damps the first draws.
    _FORGETTING = 0.75  # Their κ: how soon the average forgets early sizes.

    def __init__(self, step_size: float, aim: float) -> None:
        self.aim = aim
        self.first = step_size
        self.trial = step_size
        self.settled = step_size
        self.count = 0
        self.shortfall = 0.0

    def update(self, acceptance: float) -> None:
        """Revise both sizes after a draw whose proposals had this mean chance of acceptance."""
        self.count += 1
        self.shortfall += (self.aim - acceptance - self.shortfall) / (self.count + self._DELAY)
        self.trial = self.first * math.exp(-self._GAIN * math.sqrt(self.count) * self.shortfall)
        weight = self.count**-self._FORGETTING
        self.settled *= (self.trial / self.settled) ** weight


@cache
def _compiled(max_depth: int) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Return the functions that start a walk and take one draw, each compiled when first called.

    A draw gives the new state and one vector, which is quicker to fetch than several: its
    `DrawFacts`, its parameters and its `theta`.
    """
    initialise, transition = hmc(potential_fn_gen=lambda target: target.potential, algo="NUTS")

    def start(position: Position, mass: Any, key: Any, target: SamplingTarget) -> Any:
        """Return NumPyro's state at a position, with its own tuning turned off."""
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

    def step(state: Any, step_size: Any, target: SamplingTarget) -> Any:
        """Take one draw with this step size."""
        adapted = state.adapt_state._replace(step_size=jax.numpy.float64(step_size))
        state = transition(state._replace(adapt_state=adapted), (target,))
        facts = DrawFacts(
            diverging=state.diverging,
            n_steps=state.num_steps,
            energy=state.energy,
            log_density=-state.potential_energy,
            acceptance=state.accept_prob,
        )
        theta = state.z["theta"]
        parameters, _ = target.parameters(theta)
        return state, jax.numpy.hstack([*facts, parameters, theta])

    options = _quick_compiling()
    return jax.jit(start, compiler_options=options), jax.jit(step, compiler_options=options)


def _quick_compiling() -> dict[str, Any]:
    """Return options under which XLA compiles quickly.

    A chain's time goes in the callback, so optimising what surrounds it would only delay the start.
    """
    options = {"xla_backend_optimization_level": 1}
    # The older emitters halve the wait. XLA refuses an option that it has retired.
    with_older_emitters = options | {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda x: x, compiler_options=with_older_emitters)(0.0)
    except jax.errors.JaxRuntimeError:
        return options
    return with_older_emitters


def _revised_mass(mass: InverseMass, theta: Array, z: Array) -> InverseMass:
    """Estimate the posterior's covariance from a few draws, which were made with `mass`.

    That of `theta` is shrunk towards the one in `mass`. The log variances of `z` are shrunk towards
    their mean, and kept at 1 or less.
    """
    count = len(theta)
    centred = theta - theta.mean(0)
    covariance = (centred.T @ centred + _DRAWS_OF_TRUST * mass.theta) / (count + _DRAWS_OF_TRUST)
    log_variance = np.log(z.reshape(count, z[0].size).var(axis=0, dtype=float) + 1e-6)
    if log_variance.size:
        # Displacements mostly keep their prior, so differences within the noise are ignored.
        common = log_variance.mean()
        noise = _LOG_VARIANCE_NOISE / count
        trust = max(1 - noise / (log_variance.var() + 1e-12), 0)
        log_variance = np.minimum(common + trust * (log_variance - common), 1)
    return InverseMass(theta=covariance, z=np.exp(log_variance))
