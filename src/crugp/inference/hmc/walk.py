"""NumPyro's NUTS, a draw at a time, and its tuning."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np
from numpyro.infer.hmc import hmc

from crugp.errors import InputError
from crugp.inference.hmc.target import Position, SamplingTarget
from crugp.model.geometry import Array

_DISPERSION = 2.0  # Chains start this many standard deviations apart.
_MANY = 1000
FACTS = 5  # Of a draw, before its parameters: see `step`.


class Walk:
    """NUTS's state, and what tunes it."""

    def __init__(
        self,
        target: SamplingTarget,
        rng: np.random.Generator,
        max_depth: int,
        target_accept: float,
        on_draw: Callable[[], object],
    ) -> None:
        self.target, self.rng, self.on_draw = jax.device_put(target), rng, on_draw
        self.step_size, self.target_accept = 0.2, target_accept
        self.max_depth = max_depth

    def restart(self, position: Position, mass: tuple[Array, Array]) -> None:
        key, self.mass = self.rng.integers(2**32, size=2, dtype=np.uint32), mass
        self.depth = self._depth_wanted()
        start, self._step = _compiled(self.depth)
        self.state = start(position, {("theta",): mass[0], ("z",): mass[1]}, key, self.target)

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
            thetas = summaries[half // 4 :, FACTS + len(self.target.fitted) :]
            self.restart(self.state.z, _revised(self.mass[0], thetas, z[half // 4 :]))
            self.run(half)

    def run(self, count: int, every: int = 1, *, tune: bool = True) -> tuple[Array, Array]:
        summaries, displacements, tuner = [], [], _StepTuner(self.step_size, self.target_accept)
        if self.depth != self._depth_wanted():
            self.restart(self.state.z, self.mass)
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

    def _depth_wanted(self) -> int:
        """Many displacements mix in a path of about two sds, and a longer one only costs."""
        size = self.target.points.size
        usual = usual_depth(size)
        is_enough = size > _MANY and (2**usual - 1) * self.step_size > 2
        return min(usual, self.max_depth) if is_enough else self.max_depth


def usual_depth(dimensions: int) -> int:
    """NUTS takes about d^¼ times as many steps in d dimensions, in powers of two."""
    return math.ceil(math.log2(3 * (dimensions + 3) ** 0.25))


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

    def start(position: Position, mass: Any, key: Any, target: SamplingTarget) -> Any:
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
