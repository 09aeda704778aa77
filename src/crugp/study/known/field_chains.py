"""HMC over the field's coefficients, for a smooth field with a tiny nugget.

There the posterior of the displacements is a thin sheet, but the field's own posterior is wide. The
chains follow a cheap likelihood, with a coarse quadrature and an inflated nugget. Importance
weights then correct their draws to a fine quadrature and the true nugget.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from crugp.model.geometry import Array
from crugp.study.design import Combination
from crugp.study.known.eigenbasis import Eigenbasis
from crugp.study.known.field_likelihood import FieldLikelihood, curvature_variance, nodes_needed
from crugp.study.known.target_draws import TargetDraws

# The share of trajectories that tuning aims to accept. A higher one needs more, shorter steps.
_ACCEPTANCE = 0.75
# In sds of the normal approximation. Tuning starts from the first, and the second caps the cost of
# a trajectory.
_FIRST_STEP = 0.5
_SHORTEST_STEP = 0.04
# Each trajectory's step is scaled by a random factor in this range, so that no length of trajectory
# can keep returning to where it began.
_STEP_JITTER = (0.6, 1.4)
# How many of the warm-up's draws the first approximation is worth when it is refitted. It keeps the
# covariance invertible when there are fewer draws than coefficients.
_PRIOR_DRAWS = 20
# Rounds of the normal approximation. It only starts the chains, so it need not converge.
_APPROXIMATION_ROUNDS = 3
# Above this βσ²ᵤ the field bends within a displacement, and its posterior is far from normal.
_BENDS_ABOVE = 0.02


class _Pace(NamedTuple):
    """How finely the chains integrate over a displacement, and how far a trajectory goes."""

    nodes: int  # The coarse quadrature has this many along each axis.
    duration: float  # Under the normal approximation, an orbit takes 2π.


# Under a normal posterior, a quarter of an orbit gives independent draws.
_NEAR_NORMAL = _Pace(nodes=8, duration=np.pi / 2)
_BENDING = _Pace(nodes=16, duration=3.0)


class _ChainState(NamedTuple):
    """What is known at the chains' positions, with one row for each chain."""

    log_likelihood: Array
    log_posterior: Array
    force: Array  # The gradient of the log posterior, less that of the normal approximation.


class _TuningDraws(NamedTuple):
    """The positions that tuning visited, and the log posterior's gradient at each, a row each."""

    positions: Array
    gradients: Array


class FieldChains:
    """Chains of HMC over the field's coefficients, which all move at once.

    A chain's position is in coordinates where a normal approximation to the posterior is standard:
    the coefficients are `centre + position @ root`. `points` and `targets` have the shape (n, 2).
    """

    name = "field"

    def __init__(
        self,
        cell: Combination,
        points: Array,
        values: Array,
        targets: Array,
        chains: int,
        rng: np.random.Generator,
    ) -> None:
        self._cell = cell
        self._rng = rng
        sd = cell.location_variance**0.5
        coordinates = np.unique(np.vstack([points, targets]))
        basis = Eigenbasis(coordinates, cell.beta, sd, cell.nugget)
        self._shape = (-1, basis.size, basis.size)
        self._at_targets = _products(*basis(targets.T))

        bends = cell.beta * cell.location_variance > _BENDS_ABOVE
        pace = _BENDING if bends else _NEAR_NORMAL
        self._duration = pace.duration
        self._coarse = FieldLikelihood(basis, points, values, sd, pace.nodes)
        self._fine = FieldLikelihood(basis, points, values, sd, nodes_needed(cell))
        # The inflation covers the curvature that the coarse quadrature misses.
        self._inflated_nugget = cell.nugget + curvature_variance(cell, pace.nodes) / 2

        self._centre, self._root = normal_approximation(basis, cell, points, values)
        self._position = rng.standard_normal((chains, basis.size**2))
        self._step = _FIRST_STEP

    def warm_up(self, draws: int) -> None:
        """Settle the chains and tune them, in `draws` draws that are not kept.

        A starting field may not reach the most extreme values, so the first fifth lowers the nugget
        from a large one. The next three fifths refit the approximation, and the last tunes
        the step again.
        """
        fifth = draws // 5
        largest = self._inflated_nugget + self._cell.beta * self._cell.location_variance
        for nugget in np.geomspace(largest, self._inflated_nugget, fifth):
            self._nugget = nugget
            self._tune(1)
        self._refit_approximation(self._tune(draws - 2 * fifth))
        self._tune(fifth)

    def sample(self, draws: int) -> TargetDraws:
        """Move each chain `draws` times, and return the field at the targets, with its weights."""
        chains, size = self._position.shape
        positions = np.empty((chains, draws, size))
        coarse_logs = np.empty((chains, draws))
        for draw in range(draws):
            self._move()
            positions[:, draw] = self._position
            coarse_logs[:, draw] = self._state.log_likelihood
        fields = self._centre + positions @ self._root

        # A rejected move repeats a draw, so the costly fine likelihood is needed only for new ones.
        is_new = np.diff(positions, axis=1, prepend=np.nan).any(2)
        new_logs = self._fine(fields[is_new].reshape(self._shape), self._cell.nugget)
        fine_logs = new_logs[is_new.cumsum() - 1].reshape(chains, draws)

        # A draw fixes the whole field, so it leaves no variance at the targets.
        values = fields @ self._at_targets.T
        return TargetDraws(
            means=values,
            variances=np.zeros_like(values),
            values=values,
            log_weights=fine_logs - coarse_logs,
        )

    def _tune(self, draws: int) -> _TuningDraws:
        """Move `draws` times while adapting the step towards the wanted acceptance."""
        self._state = self._evaluate(self._position)
        positions = []
        gradients = []
        for draw in range(draws):
            acceptance = self._move()
            change = np.exp((acceptance - _ACCEPTANCE) / np.sqrt(draw + 2))
            self._step = np.clip(self._step * change, _SHORTEST_STEP, self._duration)
            positions.append(self._position)
            gradients.append(self._state.force - self._position)
        return _TuningDraws(np.concatenate(positions), np.concatenate(gradients))

    def _refit_approximation(self, visited: _TuningDraws) -> None:
        """Refit the normal approximation to the draws, and move the chains into its coordinates.

        The covariance of the positions and the inverse covariance of the gradients both estimate
        the posterior's covariance. Their errors are opposite, so this takes their geometric mean.
        """
        positions, gradients = visited
        count = len(positions) + _PRIOR_DRAWS
        prior = _PRIOR_DRAWS * np.eye(positions.shape[1])
        mean = positions.mean(0)
        scatter = (positions - mean).T @ (positions - mean) + prior
        gradient_covariance = (gradients.T @ gradients + prior) / count
        position_precision = count * np.linalg.inv(scatter)
        ratios, axes = eigh(gradient_covariance, position_precision)
        root = axes * ratios**-0.25

        self._position = np.linalg.solve(root, (self._position - mean).T).T
        self._centre = self._centre + mean @ self._root
        self._root = root.T @ self._root

    def _evaluate(self, position: Array) -> _ChainState:
        """Return the coarse likelihood, the posterior and the force at each chain's position."""
        fields = self._centre + position @ self._root
        logs, gradient = self._coarse.with_gradient(fields.reshape(self._shape), self._nugget)
        # The coefficients' prior is standard normal, and so is the approximation's in `position`.
        force = (gradient.reshape(fields.shape) - fields) @ self._root.T + position
        log_posterior = logs - np.vecdot(fields, fields) / 2
        return _ChainState(log_likelihood=logs, log_posterior=log_posterior, force=force)

    def _move(self) -> float:
        """Run one trajectory of each chain, and return the mean chance of acceptance.

        Motion under the normal approximation alone is a rotation of position and momentum, which
        is made exactly. Only the remaining force is integrated by leapfrog, and so adds error.
        """
        position = self._position
        state = self._state
        steps = int(np.ceil(self._duration / self._step))
        jitter = self._rng.uniform(*_STEP_JITTER, size=(len(position), 1))
        step = self._duration / steps * jitter
        cos = np.cos(step)
        sin = np.sin(step)
        momentum = self._rng.standard_normal(position.shape)
        first_energy = np.vecdot(momentum, momentum) / 2 - state.log_posterior

        for _ in range(steps):
            momentum += step / 2 * state.force
            rotated = cos * position + sin * momentum
            momentum = cos * momentum - sin * position
            position = rotated
            state = self._evaluate(position)
            momentum += step / 2 * state.force

        energy_lost = first_energy + state.log_posterior - np.vecdot(momentum, momentum) / 2
        # A trajectory that overflowed gives NaN, and is rejected.
        chance = np.nan_to_num(np.exp(np.minimum(energy_lost, 0)))
        is_rejected = self._rng.random(len(chance)) >= chance
        position[is_rejected] = self._position[is_rejected]
        for proposed, current in zip(state, self._state, strict=True):
            proposed[is_rejected] = current[is_rejected]
        self._position = position
        self._state = state
        return chance.mean()


def normal_approximation(
    basis: Eigenbasis, cell: Combination, points: Array, values: Array
) -> tuple[Array, Array]:
    """Return the coefficients' approximate posterior mean, and R such that their covariance is R′R.

    Each round is a linear regression of the values on the basis, averaged over the displacements.
    Location error enters as noise, with the variance of the field within a displacement. The first
    round takes that variance from the prior, and is KALE. The later ones take it from the round
    before, and so give more noise to a value where the field is steep than where it is flat.
    """
    sd = cell.location_variance**0.5
    size = basis.size
    mean_basis, _ = basis.linearised(points.T, sd)
    design = _products(*mean_basis)
    along_x, along_y = basis.second_moments(points.T, sd).reshape(2, len(points), -1)
    moments = np.eye(size**2)  # E cc′ for the coefficients c, starting from their prior.
    for _ in range(_APPROXIMATION_ROUNDS):
        # Reorder E cc′, so that its rows pair two functions of x and its columns two of y.
        by_axis = moments.reshape(size, size, size, size).swapaxes(1, 2).reshape(moments.shape)
        mean_of_square = np.vecdot(along_x @ by_axis, along_y)
        square_of_mean = np.vecdot(design @ moments, design)
        noise = mean_of_square - square_of_mean
        weighted = design.T / (noise + cell.nugget)
        covariance = np.linalg.inv(np.eye(size**2) + weighted @ design)
        mean = covariance @ weighted @ values
        moments = covariance + np.outer(mean, mean)
    return mean, np.linalg.cholesky(covariance).T


def _products(along_x: Array, along_y: Array) -> Array:
    """Return every product φᵢ(x) φⱼ(y), with a row for each place and a column a coefficient."""
    return (along_x[:, :, None] * along_y[:, None]).reshape(len(along_x), -1)
